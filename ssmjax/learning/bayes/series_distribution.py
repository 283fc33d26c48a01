"""A model as a NumPyro distribution over a whole series."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints

from ssmjax.core import verbs
from ssmjax.core.arguments import Data
from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import batch_shape
from ssmjax.particles.seeded import independent_copy


class _RealOrMissing(constraints.Constraint):
    def __call__(self, value: Array) -> Array:
        return ~jnp.isinf(value)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


def _member(models: Model, shape: tuple[int, ...], index: Any) -> Model:
    """The model at a flat index of a batch of this shape."""

    def one(leaf: Any) -> Any:
        return (
            jnp.reshape(leaf, (math.prod(shape), *leaf.shape[len(shape) :]))[index]
            if eqx.is_array(leaf)
            else leaf
        )

    return jax.tree.map(one, models) if shape else models


class SeriesDistribution(Distribution):
    """The distribution of a whole series `y` at the times `t`, for `numpyro.sample("y", ..., obs=y)`.

    The states are integrated out, and so is a missing value (NaN). Leading axes of `y` are independent
    series. For a particle model the density is an estimate, so sample the program with `PMMH`.

    Args:
        model: Any model, whose parameters may be NumPyro's draws. Models built under `jax.vmap` are a batch,
            with one series for each, as in a plate.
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
        shape = batch_shape(model)
        outputs = (
            eqx.filter_eval_shape(lambda batch: _member(batch, shape, 0).output_shape, model)
            if shape
            else model.output_shape
        )
        super().__init__(shape, (len(t), *outputs), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_RealOrMissing(), self.event_dim)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def of(index: Any, key: Any) -> Array:
            model, count = _member(self.model, self.batch_shape, index), math.prod(sample_shape)
            return verbs.sample(model, self.t, self.x, key=key, num_samples=count, y_variance=self.y_variance)

        size = math.prod(self.batch_shape)
        paths = (
            jax.vmap(of, out_axes=1)(jnp.arange(size), jax.random.split(key, size))
            if self.batch_shape
            else of(0, key)
        )
        return paths.reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        def of(model: Model, y: Data) -> Array:
            return verbs.log_likelihood(model, self.t, y, self.x, y_variance=self.y_variance)

        def of_member(index: Array, member: Array, y: Array) -> Array:
            return of(independent_copy(_member(self.model, self.batch_shape, member), index), y)

        event = np.shape(value)[-self.event_dim :]
        shape = np.broadcast_shapes(np.shape(value)[: -self.event_dim], self.batch_shape)
        if not shape:
            return of(self.model, value)
        series = jnp.broadcast_to(jnp.asarray(value), shape + event).reshape(-1, *event)
        members = np.broadcast_to(np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape), shape)
        return jax.vmap(of_member)(jnp.arange(len(series)), members.ravel(), series).reshape(shape)  # type: ignore[arg-type]


class TrialsDistribution(Distribution):
    """The density alone of many series, which `infer` observes."""

    pytree_data_fields = ("loss", "model", "series")

    def __init__(self, loss: Callable[..., Array], model: Model, series: Observations) -> None:
        self.loss, self.model, self.series = loss, model, series
        super().__init__(event_shape=series.y.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_RealOrMissing(), self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return -self.loss(self.model, self.series._replace(y=value))
