"""What Gaussian and Student-t processes share: a kernel, white noise and a trend."""

import math
import warnings
from collections import OrderedDict
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.checks import is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.linalg import ldl
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.series import LinearSeries
from ssmjax.kalman.solvers.base import Solver
from ssmjax.kalman.solvers.choice import stated_solver
from ssmjax.kalman.system import System
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.kernels.base import Kernel
from ssmjax.models.kalman_model import KalmanModel, Merged, rounded_level, warn_of_rounded_level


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


def _warn_of_rounded_inputs(kernel: Kernel, y: Values | None, x: Inputs) -> None:
    """Warn of an input that float32 takes for a constant. A resumed filter may see a flat stretch of any."""
    if y is None or x is None or x.dtype != jnp.float32 or len(x) < 10 or not is_concrete(x):
        return
    spread, size = np.ptp(np.asarray(x), axis=0), np.abs(np.asarray(x)).max(0)
    rounded = np.flatnonzero((spread > 0) & (spread < 1e-4 * size))
    if len(rounded) and kernel.layout().diffuse.sum() > 1:
        i = rounded[0]
        warnings.warn(
            f"Column {i} of x varies by only {spread[i]:.3g} around {size[i]:.6g}, so float32 may take it "
            'for a constant. Subtract its mean, or call jax.config.update("jax_enable_x64", True).',
            stacklevel=6,
        )


class KernelModel(KalmanModel):
    """A model whose signal is a trend plus a draw from a kernel."""

    kernel: Kernel
    noise_variance: Float[Array, "*output"] = parameter(constraints.nonnegative, role="variance", ndim=0)
    trend: Callable[[Array], Array] | None = eqx.field(default=None, kw_only=True)
    parallel: bool = eqx.field(static=True, default=False, kw_only=True)
    solver: Solver | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.solver = stated_solver(self.solver, self.parallel)

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be an ssmjax kernel, such as Matern(order=1); got {self.kernel!r}.")
        if self.trend is not None and (isinstance(self.trend, Kernel) or not callable(self.trend)):
            raise TypeError(
                "trend must be a function of time, such as a Polynomial. Add a LocalTrend to the kernel."
            )
        if (shape := jnp.shape(0 if self.noise_variance is None else self.noise_variance)) not in (
            (),
            self.output_shape,
        ):
            raise ValueError(
                f"noise_variance must be a single "
                f"number{', or one for each output' * bool(self.output_shape)}, "
                f"got shape {shape}. SeriesDistribution takes a batch of models: build them inside jax.vmap."
            )

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.kernel.output_shape

    @property
    def _outputs(self) -> int:
        return math.prod(self.output_shape)

    @property
    def _gaussian_noise(self) -> Array:
        return self.noise_variance

    @property
    def input_size(self) -> int:
        return self.kernel.input_size

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.kernel.check(t)
        _warn_of_rounded_inputs(self.kernel, y, x)
        size = 0 if self.kernel.stationary or self.trend is not None else rounded_level(y)
        if size and self._level() is None:
            warn_of_rounded_level(size)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self.kernel.check(np.concatenate([t, t_new]))

    def _trend_at(self, t: Times) -> Float[Array, "time output"]:
        found = jnp.zeros_like(t) if self.trend is None else jax.vmap(self.trend)(t).astype(t.dtype)
        return jnp.broadcast_to(found.reshape(len(t), -1), (len(t), self._outputs))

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

    def _level(self) -> Array | None:
        level = None if self.kernel.stationary else self.kernel.layout().level
        return None if level is None or not level.any() else jnp.asarray(level, dtype=float)

    def _offset(self, data: Observations) -> Float[Array, "time output"]:
        return self._trend_at(data.t)

    def _dynamics(self, previous: Times, data: Observations) -> System:
        t, rounding = data.t, None
        matrices = jax.vmap(self.kernel.packed().matrices)(t - previous, data.x)
        if not self.kernel.stationary:
            frequencies = self.kernel.angular_frequencies()[self.kernel.layout().diffuse]
            rounding = 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)[:, None] * frequencies
        return System(
            matrices.transition,
            matrices.process_covariance,
            matrices.observation.reshape(len(t), self._outputs, -1),
            jnp.full((len(t), self._outputs), self._gaussian_noise)[..., None],
            jnp.zeros((len(t), self._outputs)),
            rounding=rounding,
        )

    def _terms(self, start: AugmentedState, series: LinearSeries) -> LikelihoodTerms:
        if self._outputs == 1:
            return self._solver.likelihood(start, series)
        # A light curve has one band at each time, and an update on each other band would be wasted.
        return jax.lax.cond(
            for_whole_batch(((~jnp.isnan(series.y)).sum(1) <= 1).all()),
            lambda: self._solver.likelihood(start, series.only_seen()),
            jax.checkpoint(lambda: self._solver.likelihood(start, series)),
        )

    def _merge(self, data: Observations, new: Observations) -> Merged:
        """The merged series, in which a wandering term's prior holds at the data's first time.

        Earlier times may be asked for. So the term starts flat, and its prior is observations of zero.
        """
        anchored = self.kernel.layout().anchored
        if not (count := int(anchored.sum())):
            return super()._merge(data, new)
        data = jax.tree.map(lambda rows: jnp.concatenate([jnp.repeat(rows[:1], count, 0), rows]), data)
        merged = super()._merge(data, new)
        covariance = self._initial_covariance()[np.ix_(anchored, anchored)]
        _, variances, rows = ldl(covariance, jnp.eye(len(anchored))[anchored])
        at, start, systems = merged.data[:count], merged.initial.start, merged.systems
        nothing = jnp.zeros_like(start.mean)
        return merged._replace(
            initial=merged.initial._replace(start=start._replace(variance=nothing, identified=nothing)),
            systems=systems._replace(
                observation=systems.observation.at[at, 0].set(rows),
                noise_covariance=systems.noise_covariance.at[at, 0, 0].set(variances),
                offset=systems.offset.at[at].set(0),
            ),
            y=merged.y.at[at].set(jnp.nan).at[at, 0].set(0),
            data=merged.data[count:],
        )

    def _in_written_order(self, states: States) -> States:
        order, masks = (layout := self.kernel.layout()).written_order, layout.components.items()
        return states.reordered(
            order, Terms({name: tuple(np.flatnonzero(mask[order]).tolist()) for name, mask in masks})
        )

    def _smooth_states(self, data: Observations) -> States:
        return self._in_written_order(super()._smooth_states(data))

    def filter_states(self, data: Observations) -> States:
        return self._in_written_order(super().filter_states(data))

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        return super().sample_states(data, key, count)[..., self.kernel.layout().written_order]

    def _components(self, data: Observations, new: Observations) -> dict[str, Prediction]:
        masks, merged = self.kernel.layout().components, self._merge(data, new)
        rows = jnp.concatenate([merged.systems.observation * mask for mask in masks.values()], axis=1)
        mean, covariance, _, terms = self._smooth(merged, rows, merged.new)
        # An OrderedDict, since jit would sort a plain one by name.
        found: dict[str, Prediction] = OrderedDict()
        if self.trend is not None:
            found["parametric_trend"] = Gaussian(
                trend := self._trend_at(new.t).reshape(-1, *self.output_shape), jnp.zeros_like(trend)
            )
        for i, name in enumerate(masks):
            own = slice(i * self._outputs, (i + 1) * self._outputs)
            found[name] = self._distribution(Moments(mean[:, own], covariance[:, own, own]), terms)
        return found
