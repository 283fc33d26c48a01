"""A Gaussian process that learns its parameters one observation at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.checks import check_whole
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, StudentT, gaussian_log_density
from ssmjax.core.distributions.improper import made_finite
from ssmjax.core.model import Inputs, Model, Paths, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameters
from ssmjax.core.record_model import RecordModel
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.kernels.base import Kernel, Sum
from ssmjax.kernels.matern import Matern, SpectralMatern
from ssmjax.kernels.structural import LocalLevel, LocalSeason, LocalTrend, Regression
from ssmjax.learning.free.patterns import Fixed, as_patterns
from ssmjax.learning.free.unconstrained import FreeParameters
from ssmjax.learning.online import gauss_newton, passive_aggressive
from ssmjax.learning.optimize.descent import check_optimizer, optax_update
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.models.kalman_model import KalmanState
from ssmjax.models.process.base import Polynomial
from ssmjax.models.process.gaussian import GaussianProcess
from ssmjax.models.process.p_markov import PMarkovFilter

_MOST_HARMONICS = 8
_SCALE_DISCOUNT = 0.97
_LEAST_SCALE = 1e-6  # Relative to an error bar's variance.
# One observation's loss has no minimum, so a line search also pays this, as if for that many earlier ones.
_STEP_PENALTY = 20.0


class OnlineState(NamedTuple):
    position: Float[Array, " free"]
    """The parameters, unconstrained."""
    optimizer: optax.OptState
    filtered: AugmentedState
    sensitivity: AugmentedState | None
    """The derivative of `filtered` in each entry of `position`, on a leading axis."""
    terms: LikelihoodTerms
    time: Float[Array, ""]


def wide_start(periods: Sequence[float], time_step: float, inputs: int = 0) -> GaussianProcess:
    """A level, a damped trend, seasons and short-term noise. Only the ratios of the variances matter."""
    if not (time_step > 0 and all(period >= 2 * time_step for period in periods)):
        raise ValueError(
            f"time_step must be positive, and each period at least two steps; got {time_step} and {periods}."
        )
    terms: list[Kernel] = [LocalLevel(0.1 / time_step), LocalTrend(0.003 / time_step**3, 50 * time_step)]
    for period in periods:
        harmonics = np.arange(1, min(int(period / time_step / 2 + 1e-6), _MOST_HARMONICS) + 1)
        terms.append(LocalSeason(period, len(harmonics), 0.03 / period, 30 / harmonics**2))
    terms += [Regression(inputs)] if inputs else []
    return GaussianProcess(Sum((*terms, Matern(0, 0.5, 2 * time_step))), 0.3)  # type: ignore[arg-type]


def held_in(start: GaussianProcess) -> tuple[str, ...]:
    """The parameters of a `wide_start` that are not learned."""
    return tuple(name for name in parameters(start) if name.endswith(("period", "initial_variance")))


def _check_optimizer(optimizer: optax.GradientTransformation, like: jax.ShapeDtypeStruct) -> None:
    """Trace one update, so that an optimiser that needs more than a step can give is refused at once."""
    check_optimizer(optimizer)
    rule = optax.with_extra_args_support(optimizer)

    def loss(position: Array, jacobian: Array | None = None) -> Array:
        return position.sum()

    def attempt(position: Array) -> tuple:
        here = Point(position, position.sum(), position)
        return optax_update(rule, rule.init(position), here, loss, jacobian=jnp.stack([position] * 2))

    try:
        jax.eval_shape(attempt, like)
    except (AttributeError, TypeError, ValueError) as error:
        name = getattr(optimizer.update, "__qualname__", "this optimiser").partition(".<locals>")[0]
        raise ValueError(
            f"OnlineGP cannot use optimizer={name}: {error}. An update is given the gradient, the parameters "
            "as one vector, and value, grad, value_fn and jacobian. Choose an optimiser that needs no more."
        ) from error


def _without_secants(state: optax.OptState) -> optax.OptState:
    """Clear any L-BFGS memory: gradients of different observations' losses say nothing of curvature."""

    def is_memory(node: object) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    return jax.tree.map(
        lambda node: optax.tree.zeros_like(node) if is_memory(node) else node, state, is_leaf=is_memory
    )


class OnlineGP(RecordModel):
    """A Gaussian process whose parameters take one optimiser step after each observation.

    Time and memory per observation are constant, and each prediction is made before its value is seen.

    Args:
        process: The `GaussianProcess` to start from. By default, a level, a damped trend, short-term noise
            and a season for each `period`, for observations about `time_step` apart.
        period: The length of each season of the default start, in the units of `t`.
        time_step: The usual time between observations, for the default start.
        optimizer: Any optax optimiser; `gauss_newton()` by default. Only that and `passive_aggressive()`
            can be saved, since the others are code.
        fixed: Parameters to leave alone, as in `fit`. The default start holds its periods.
        recursive: Whether the gradient follows the parameters through the filter's whole past. If not, the
            previous state is held still, which is cheaper and learns far less.
        rescale: Whether the process is known only up to a scale, which a running average of the errors
            supplies. The data's units then make no difference, and predictions are Student-t.

    Example:
        ```python
        model = sj.OnlineGP(period=12)
        run = sj.filter(model, t, y)
        learned = model.current(run.state)
        ```
    """

    process: GaussianProcess | PMarkovFilter
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    fixed: tuple[str, ...] = eqx.field(static=True)
    recursive: bool = eqx.field(static=True)
    rescale: bool = eqx.field(static=True)

    def __init__(
        self,
        process: GaussianProcess | PMarkovFilter | None = None,
        *,
        period: float | Sequence[float] = (),
        time_step: float = 1.0,
        optimizer: optax.GradientTransformation | None = None,
        fixed: Fixed = (),
        recursive: bool = True,
        rescale: bool = True,
    ) -> None:
        held: tuple[str, ...] = ()
        if process is None:
            process = wide_start(np.ravel(period).tolist(), time_step)
            held = held_in(process)
        elif np.size(period):
            raise ValueError("period shapes the default start. Give either it or a process, not both.")
        if not isinstance(process, GaussianProcess | PMarkovFilter) or not getattr(process, "is_exact", True):
            raise TypeError(
                f"process must be a GaussianProcess with Gaussian noise, got {type(process).__name__}."
            )
        if process.output_shape:
            raise ValueError("OnlineGP takes a kernel of one output. Fit a GaussianProcess to several.")
        fixed = as_patterns(process, fixed) + held
        free = FreeParameters.of(process, fixed)
        free.check_start()
        if optimizer is not None:
            _check_optimizer(optimizer, eqx.filter_eval_shape(FreeParameters.start, free))
        self.process, self.optimizer, self.fixed = process, optimizer, fixed
        self.recursive, self.rescale = recursive, rescale

    @classmethod
    def paper(
        cls,
        components: int = 6,
        *,
        sampling_frequency: float = 1.0,
        order: int = 2,
        aggressiveness: float = 100.0,
        tolerance: float = 0.0,
        trend_degree: int = 1,
    ) -> "OnlineGP":
        """Algorithm 1 of Kom Samo and Roberts (2015), exactly. It is chaotic: use it to study the paper.

        Args:
            components: The number of terms in the spectral Matérn kernel.
            sampling_frequency: Observations per unit of time, which spreads the first frequencies.
            order: Each term's smoothness, less 1/2.
            aggressiveness: As in `passive_aggressive`.
            tolerance: As in `passive_aggressive`.
            trend_degree: The degree of the polynomial trend.
        """
        check_whole(components, "components", 1)
        check_whole(trend_degree, "trend_degree", 0)
        ones = np.ones(components)
        kernel = SpectralMatern(order, ones, ones, np.pi * sampling_frequency * ones.cumsum() / components)
        start = PMarkovFilter(Polynomial(np.zeros(trend_degree + 1)), 1.0, kernel)  # type: ignore[arg-type]
        return cls(
            start, optimizer=passive_aggressive(aggressiveness, tolerance), recursive=False, rescale=False
        )

    @property
    def input_size(self) -> int:
        return self.process.input_size

    @property
    def takes_error_bars(self) -> bool:
        return isinstance(self.process, GaussianProcess)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.process.check(t, y, x)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self.process.check_reach(t, t_new)

    @property
    def _rule(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.optimizer or gauss_newton())

    def current(self, state: OnlineState) -> GaussianProcess | PMarkovFilter:
        """The process with the parameters learned so far. With `rescale`, its variances lack their scale."""
        return FreeParameters.of(self.process, self.fixed).model_at(state.position)

    def initial_state(self) -> OnlineState:
        position, first = FreeParameters.of(self.process, self.fixed).start(), self.process.initial_state()
        zeros = jax.tree.map(lambda leaf: jnp.zeros((len(position), *leaf.shape)), first.filtered)
        return OnlineState(
            position,
            self._rule.init(position),
            first.filtered,
            zeros if self.recursive else None,
            first.terms,
            first.time,
        )

    def _resume(self, state: OnlineState) -> tuple[Model, KalmanState]:
        """The process and its own state. Before any data that is its prior, at the current parameters."""
        process = self.current(state)
        filtered = optax.tree.where(jnp.isinf(state.time), process.initial_state().filtered, state.filtered)
        return process, KalmanState(filtered, LikelihoodTerms.none(), state.time)

    def _scale(self, terms: LikelihoodTerms, mean: Array) -> Array:
        """The factor on every variance, kept above the rounding error of a perfect prediction."""
        if not self.rescale:
            return jnp.ones(())
        limits = jnp.finfo(mean.dtype)
        floor = (100 * limits.eps * mean) ** 2 + limits.tiny**0.25
        return terms.squared_distance / jnp.maximum(terms.count, 1) + floor

    def _relative(self, state: OnlineState, data: Observations) -> tuple[OnlineState, Observations]:
        """The data with any error bars in the units of the process. The first gives a scale to begin with."""
        variance, terms = data.y_variance, state.terms
        if variance is None or not self.rescale:
            return state, data
        least = jnp.where(terms.squared_distance > 0, _LEAST_SCALE, 1) * variance.min()
        terms = terms._replace(
            squared_distance=jnp.maximum(terms.squared_distance, least * jnp.maximum(terms.count, 1))
        )
        return state._replace(terms=terms), data._replace(
            y_variance=variance / self._scale(terms, jnp.zeros(()))
        )

    def _widen(self, prediction: Prediction, terms: LikelihoodTerms) -> Prediction:
        if not self.rescale:
            return prediction
        mean, variance, df = prediction.mean, prediction.variance, 2 + jnp.maximum(terms.count, 1)
        known = (terms.count > 0) & jnp.isfinite(variance)
        variance = jnp.where(known, variance, 1) * self._scale(terms, mean) * df / (df - 2)
        return StudentT(mean, jnp.where(known, variance, jnp.inf), df * jnp.ones_like(mean))

    def _step(self, state: OnlineState, row: Observations) -> tuple[OnlineState, Prediction, Array]:
        (state, row), t, y = self._relative(state, row), row.t, row.y

        def advance(position: Array, filtered: AugmentedState) -> tuple[tuple, LikelihoodTerms]:
            process, own = self._resume(state._replace(position=position, filtered=filtered))
            after, prediction, _ = row.passed_to(process.step, own)
            return (after.filtered, prediction.mean, prediction.variance), after.terms

        def along(direction: Array, sensitivity: AugmentedState | None) -> tuple:
            if sensitivity is None:
                return jax.jvp(
                    lambda moved: advance(moved, state.filtered),
                    (state.position,),
                    (direction,),
                    has_aux=True,
                )
            return jax.jvp(advance, (state.position, state.filtered), (direction, sensitivity), has_aux=True)

        (_, mean, variance), (sensitivity, mean_slope, variance_slope), new = jax.vmap(
            along, out_axes=(None, 0, None)
        )(jnp.eye(len(state.position)), state.sensitivity)
        prediction = self._widen(Gaussian(mean, variance), state.terms)

        # A missing value, or one spent on a diffuse start, teaches nothing.
        teaches = new.count > 0
        terms = LikelihoodTerms(
            *(jnp.where(teaches, _SCALE_DISCOUNT, 1) * each for each in state.terms)
        ).plus(new)
        variance, error = jnp.where(teaches, variance, 1), jnp.where(teaches, y - mean, 0)
        scaled = variance * self._scale(terms, mean)
        jacobian = jnp.stack([mean_slope / jnp.sqrt(scaled), variance_slope / (variance * 2**0.5)])
        gradient = -error / scaled * mean_slope + (1 - error**2 / scaled) / (2 * variance) * variance_slope

        def loss_at(position: Array, jacobian: Array | None = None) -> Array:
            """With the mean and log variance linear in the position. A line search passes on `jacobian`."""
            shift = position - state.position
            moved = error - mean_slope @ shift, scaled * jnp.exp(variance_slope @ shift / variance)
            return _STEP_PENALTY / 2 * shift @ shift - gaussian_log_density(*moved)

        here = Point(state.position, -gaussian_log_density(error, scaled), gradient)
        updates, optimizer = optax_update(
            self._rule, _without_secants(state.optimizer), here, loss_at, jacobian=jacobian
        )
        position, optimizer = optax.tree.where(
            teaches & jnp.isfinite(updates).all(),
            (state.position + updates, optimizer),
            (state.position, state.optimizer),
        )

        (filtered, _, _), _ = advance(position, state.filtered)
        after = OnlineState(
            position,
            optimizer,
            filtered,
            sensitivity if self.recursive else None,
            terms,
            jnp.asarray(t, dtype=float),
        )
        # The first values, which set the level and the scale, have no density. Any other lack is a failure.
        starting = ~teaches | (self.rescale & (state.terms.count == 0))
        log_density = jnp.where(starting, 0, made_finite(prediction).log_prob(y))
        sound = jnp.isfinite(new.gaussian_log_density() + mean + log_density)
        sound &= starting | jnp.isfinite(prediction.variance)
        return after, prediction, jnp.where(sound | jnp.isnan(y), log_density, -jnp.inf)

    def _forecast(self, state: OnlineState, new: Observations) -> Prediction:
        state, new = self._relative(state, new)
        process, own = self._resume(state)
        return self._widen(new.passed_to(process.forecast, own), state.terms)

    def _sample(self, state: OnlineState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        """Joint paths, with the parameters held where they are."""
        state, new = self._relative(state, new)
        (process, own), (path_key, scale_key) = self._resume(state), jax.random.split(key)
        paths = new.passed_to(process.sample, own, after=(path_key, count))
        if not self.rescale:
            return paths
        mean, df = new.passed_to(process.forecast, own).mean, 2 + jnp.maximum(state.terms.count, 1)
        scale = jnp.where(state.terms.count > 0, self._scale(state.terms, mean), 1)
        return mean + (paths - mean) * jnp.sqrt(scale * df / jax.random.chisquare(scale_key, df, (count, 1)))
