"""A model as a NumPyro distribution over a whole series."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints

from ssmjax.core import verbs
from ssmjax.core.arguments import Data
from ssmjax.core.model import Model
from ssmjax.particles.seeded import independent_copy


class _RealOrMissing(constraints.Constraint):
    def __call__(self, value: Array) -> Array:
        return ~jnp.isinf(value)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


class SeriesDistribution(Distribution):
    """The distribution of a whole series `y` at the times `t`, for `numpyro.sample("y", ..., obs=y)`.

    The states are integrated out, and so is a missing value (NaN). Leading axes of `y` are independent
    series. For a particle model the density is an estimate, so sample the program with `PMMH`.

    Args:
        model: Any model, whose parameters may be NumPyro's draws.
        t: The times, in order.
        x: The inputs, if the model takes any.
        y_variance: Known error bars, squared, as in `log_likelihood`.
        validate_args: As for NumPyro's own distributions.

    Example:
        ```python
        def program(t, y=None):
            lengthscale = numpyro.sample("lengthscale", dist.LogNormal(2.0, 1.0))
            model = sj.GaussianProcess(sj.Matern(0, 1.0, lengthscale), 0.1)
            numpyro.sample("y", sj.SeriesDistribution(model, t), obs=y)
        ```
    """

    pytree_data_fields = ("model", "t", "x", "y_variance")

    def __init__(
        self,
        model: Model,
        t: Data,
        x: Data = None,
        *,
        y_variance: Data = None,
        validate_args: bool | None = None,
    ) -> None:
        self.model, self.t, self.x, self.y_variance = model, t, x, y_variance
        super().__init__(event_shape=(len(t), *model.output_shape), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_RealOrMissing(), self.event_dim)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        paths = verbs.sample(
            self.model,
            self.t,
            self.x,
            key=key,
            num_samples=math.prod(sample_shape),
            y_variance=self.y_variance,
        )
        return paths.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        def of(model: Model, y: Data) -> Array:
            return verbs.log_likelihood(model, self.t, y, self.x, y_variance=self.y_variance)

        if np.ndim(value) == self.event_dim:
            return of(self.model, value)
        series = jnp.reshape(jnp.asarray(value), (-1, *np.shape(value)[-self.event_dim :]))
        found = jax.vmap(lambda index, y: of(independent_copy(self.model, index), y))(
            jnp.arange(len(series)), series
        )
        return found.reshape(np.shape(value)[: -self.event_dim])


class TrialsDistribution(Distribution):
    """The density alone of many series, which `infer` observes."""

    pytree_data_fields = ("loss", "model", "t", "x")

    def __init__(self, loss: Callable[..., Array], model: Model, t: Array, y: Array, x: Any) -> None:
        self.loss, self.model, self.t, self.x = loss, model, t, x
        super().__init__(event_shape=y.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_RealOrMissing(), self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return -self.loss(self.model, self.t, value, self.x)
