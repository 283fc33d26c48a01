"""What Gaussian and Student-t processes share: a kernel, white noise and a trend."""

from collections import OrderedDict
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.branching import either
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.kalman import chandrasekhar
from ssmjax.kalman.diffuse import LikelihoodTerms
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.system import System
from ssmjax.kernels.base import Kernel
from ssmjax.models.kalman_model import KalmanModel


class Polynomial(Parameterized):
    """A parametric trend: the sum of `coefficients[n] * ((t - origin) / scale) ** n`."""

    coefficients: Float[Array, " power"] = parameter()
    origin: Float[Array, ""] = parameter(learned=False, scalar=True, default=0.0)
    scale: Float[Array, ""] = parameter(constraints.positive, learned=False, scalar=True, default=1.0)

    def __call__(self, t: Float[Array, "*time"]) -> Float[Array, "*time"]:
        return jnp.polyval(self.coefficients.ravel()[::-1], (t - self.origin) / self.scale)


class Process(KalmanModel):
    kernel: Kernel
    noise_variance: Float[Array, ""] = parameter(constraints.positive, scalar=True)
    trend: Callable[[Array], Array] | None = eqx.field(default=None, kw_only=True)
    parallel: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be an ssmjax kernel, such as Matern(order=1); got {self.kernel!r}.")
        if self.trend is not None and (isinstance(self.trend, Kernel) or not callable(self.trend)):
            raise TypeError(
                "trend must be a function of time, such as a Polynomial. Add a LocalTrend to the kernel."
            )

    @property
    def input_size(self) -> int:
        return self.kernel.input_size

    def _trend_at(self, t: Times) -> Float[Array, " time"]:
        return jnp.zeros_like(t) if self.trend is None else jax.vmap(self.trend)(t).astype(t.dtype)

    def _initial_knowledge(self) -> AugmentedState:
        covariance = (
            self.kernel.packed()
            .matrices(jnp.zeros(()), jnp.zeros(self.input_size))
            .initial_covariance.dense()
        )
        diffuse = None if self.kernel.stationary else self.kernel.layout().diffuse
        return AugmentedState.initial(jnp.zeros(len(covariance)), covariance, diffuse)

    def _systems(self, previous: Times, t: Times, x: Inputs) -> System:
        transition, process_covariance, _, observation = jax.vmap(self.kernel.packed().matrices)(
            t - previous, x
        )
        noise_covariance = jnp.full((len(t), 1, 1), self.noise_variance)
        return System(
            transition, process_covariance, observation[:, None], noise_covariance, self._trend_at(t)[:, None]
        )

    def _score(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        return super().log_likelihood(t, y, x)

    def _score_on_a_grid(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        transition, _, covariance, observation = self.kernel.matrices((t[-1] - t[0]) / (len(t) - 1), None)
        centered = y - self._trend_at(t)
        evidence = chandrasekhar.evidence(
            transition, covariance.dense(), observation, self.noise_variance, centered
        )
        return self._log_density(evidence, LikelihoodTerms.none())

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        packed = eqx.tree_at(lambda model: model.kernel, self, self.kernel.packed())
        if self.parallel or not self.kernel.stationary or len(t) < 2 or t.dtype != jnp.float64:
            return packed._score(t, y, x)
        is_grid = chandrasekhar.applies(t, y, packed.kernel(0.0), self.noise_variance)
        return either((packed, t, y, x), is_grid, Process._score_on_a_grid, Process._score)

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        masks, merged = self.kernel.layout().components, self._merge(t, y, x, t_new, x_new)
        (mean, covariance), evidence = self._smooth(
            merged, merged.systems.observation * np.array([*masks.values()])
        )
        # An OrderedDict, since jit would sort a plain one by name.
        found: dict[str, Prediction] = OrderedDict()
        if self.trend is not None:
            found["parametric_trend"] = Gaussian(self._trend_at(t_new), jnp.zeros_like(t_new))
        for i, name in enumerate(masks):
            own = slice(i, i + 1)
            found[name] = self._distribution(Moments(mean[:, own], covariance[:, own, own]), evidence)
        return found
