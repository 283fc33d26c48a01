"""What Gaussian and Student-t processes share: a kernel, white noise and a trend."""

import warnings
from collections import OrderedDict
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.branching import either
from ssmjax.core.checks import is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.linalg import ldl
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.core.spacing import may_be_regular
from ssmjax.kalman import chandrasekhar
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.system import System
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.state_space import has_own_process_covariance
from ssmjax.models.kalman_model import KalmanModel, Merged


class Polynomial(Parameterized):
    r"""A parametric trend: $\sum_n c_n \, ((t - t_0) / s)^n$.

    Args:
        coefficients: The $c_n$, from the constant up. `fit` learns them.
        origin: $t_0$.
        scale: $s$.
    """

    coefficients: Float[Array, " power"] = parameter()
    origin: Float[Array, ""] = parameter(learned=False, scalar=True, default=0.0)
    scale: Float[Array, ""] = parameter(constraints.positive, learned=False, scalar=True, default=1.0)

    def __call__(self, t: Float[Array, "*time"]) -> Float[Array, "*time"]:
        return jnp.polyval(self.coefficients.ravel()[::-1], (t - self.origin) / self.scale)


def check_kernel_and_trend(kernel: object, trend: object) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be an ssmjax kernel, such as Matern(order=1); got {kernel!r}.")
    if trend is not None and (isinstance(trend, Kernel) or not callable(trend)):
        raise TypeError(
            "trend must be a function of time, such as a Polynomial. Add a LocalTrend to the kernel."
        )


def warn_of_blurred_inputs(kernel: Kernel, y: Values | None, x: Inputs) -> None:
    """Not an error, since a filter that resumes may see a short and flat stretch of a sound input."""
    if y is None or x is None or x.dtype != jnp.float32 or len(x) < 10 or not is_concrete(x):
        return
    spread, size = np.ptp(np.asarray(x), axis=0), np.abs(np.asarray(x)).max(0)
    blurred = np.flatnonzero((spread > 0) & (spread < 1e-4 * size))
    if len(blurred) and kernel.layout().diffuse.sum() > 1:
        i = blurred[0]
        warnings.warn(
            f"Column {i} of x varies by only {spread[i]:.3g} around {size[i]:.6g}, so float32 may take it "
            'for a constant. Subtract its mean, or call jax.config.update("jax_enable_x64", True).',
            stacklevel=6,
        )


class Process(KalmanModel):
    """A Gaussian process with Gaussian noise, for which the engine is exact."""

    kernel: Kernel
    noise_variance: Float[Array, ""] = parameter(constraints.nonnegative, role="variance", scalar=True)
    trend: Callable[[Array], Array] | None = eqx.field(default=None, kw_only=True)
    parallel: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_kernel_and_trend(self.kernel, self.trend)

    @property
    def input_size(self) -> int:
        return self.kernel.input_size

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.kernel.check(t)
        warn_of_blurred_inputs(self.kernel, y, x)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self.kernel.check(np.concatenate([t, t_new]))

    def _trend_at(self, t: Times) -> Float[Array, " time"]:
        return jnp.zeros_like(t) if self.trend is None else jax.vmap(self.trend)(t).astype(t.dtype)

    def _initial_covariance(self) -> Float[Array, "state state"]:
        matrices = self.kernel.packed().matrices(jnp.zeros(()), jnp.zeros(self.input_size))
        return matrices.initial_covariance.dense()

    def _prior(self, vague: bool) -> AugmentedState:
        covariance = self._initial_covariance()
        if self.kernel.stationary:
            return AugmentedState.initial(jnp.zeros(len(covariance)), covariance)
        layout = self.kernel.layout()
        prior = AugmentedState.initial(jnp.zeros(len(covariance)), covariance, layout.diffuse)
        return prior.in_information_form(layout.anchored) if vague else prior

    def _dynamics(self, previous: Times, t: Times, x: Inputs) -> System:
        matrices = jax.vmap(self.kernel.packed().matrices)(t - previous, x)
        blur = None
        if not self.kernel.stationary:
            frequencies = self.kernel.angular_frequencies()[self.kernel.layout().diffuse]
            blur = 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)[:, None] * frequencies
        return System(
            matrices.transition,
            matrices.process_covariance,
            matrices.observation[:, None],
            jnp.full((len(t), 1, 1), self.noise_variance),
            self._trend_at(t)[:, None],
            blur=blur,
        )

    def _on_a_grid(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        transition, _, covariance, observation = self.kernel.matrices((t[-1] - t[0]) / (len(t) - 1), None)
        system = transition, covariance.dense(), observation, self.noise_variance
        return chandrasekhar.log_density(*system, y - self._trend_at(t), Process._of_a_whole_series, self)

    def _of_a_whole_series(self, terms: LikelihoodTerms) -> Float[Array, ""]:
        return self._log_density(terms, LikelihoodTerms.none())

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        packed = eqx.tree_at(lambda model: model.kernel, self, self.kernel.packed())
        # With a stationary kernel, `x` can only hold error bars.
        suits = self.kernel.stationary and x is None and not self.parallel
        suits = suits and not has_own_process_covariance(self.kernel)
        if not (suits and len(t) > 1 and t.dtype == jnp.float64 and may_be_regular()):
            return KalmanModel.log_likelihood(packed, t, y, x)
        is_grid = chandrasekhar.applies(t, y, packed.kernel(0.0), self.noise_variance)
        return either((packed, t, y, x), is_grid, Process._on_a_grid, KalmanModel.log_likelihood)

    def _merge(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs) -> Merged:
        """A wandering term's prior holds at the data's first time, whatever earlier times are asked for.

        So it starts flat, and its prior is a row of observations of zero at that time.
        """
        anchored = self.kernel.layout().anchored
        if not (count := int(anchored.sum())):
            return super()._merge(t, y, x, t_new, x_new)
        t, y, x = jax.tree.map(
            lambda rows: jnp.concatenate([jnp.repeat(rows[:1], count, 0), rows]), (t, y, x)
        )
        initial, systems, values, data, new, times = super()._merge(t, y, x, t_new, x_new)
        covariance = self._initial_covariance()[np.ix_(anchored, anchored)]
        _, variances, rows = ldl(covariance, jnp.eye(len(anchored))[anchored])
        at, nothing = data[:count], jnp.zeros_like(initial.start.mean)
        return Merged(
            initial._replace(start=initial.start._replace(variance=nothing, identified=nothing)),
            systems._replace(
                observation=systems.observation.at[at, 0].set(rows),
                noise_covariance=systems.noise_covariance.at[at, 0, 0].set(variances),
                offset=systems.offset.at[at].set(0),
            ),
            values.at[at].set(0),
            data[count:],
            new,
            times,
        )

    def smooth_states(self, t: Times, y: Values, x: Inputs) -> States:
        (mean, covariance, _), layout = super().smooth_states(t, y, x), self.kernel.layout()
        order = layout.written_order
        places = {
            name: tuple(np.flatnonzero(mask[order]).tolist()) for name, mask in layout.components.items()
        }
        return States(mean[:, order], covariance[:, order[:, None], order], Terms(places))

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        masks, merged = self.kernel.layout().components, self._merge(t, y, x, t_new, x_new)
        rows = merged.systems.observation * np.array([*masks.values()])
        (mean, covariance), terms = self._smooth(merged, rows, merged.new)
        # An OrderedDict, since jit would sort a plain one by name.
        found: dict[str, Prediction] = OrderedDict()
        if self.trend is not None:
            found["parametric_trend"] = Gaussian(self._trend_at(t_new), jnp.zeros_like(t_new))
        for i, name in enumerate(masks):
            own = slice(i, i + 1)
            found[name] = self._distribution(Moments(mean[:, own], covariance[:, own, own]), terms)
        return found
