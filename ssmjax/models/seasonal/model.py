"""The model: a baseline for each column, and a Gaussian window over the residuals of all of them."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, Times, Values
from ssmjax.core.parameters import parameter
from ssmjax.learning.fit import FitResult
from ssmjax.models.seasonal import windows
from ssmjax.models.seasonal.baseline import Baseline
from ssmjax.models.seasonal.kernels import ResidualKernel
from ssmjax.models.seasonal.learn import learn
from ssmjax.models.seasonal.settings import as_periods, check_terms, frozen
from ssmjax.models.seasonal.windows import Evidence, Fitted


class SeasonalState(NamedTuple):
    """The `past` steps up to `last_seen`, the time of the last row that held any value."""

    time: Float[Array, ""]
    last_seen: Float[Array, ""]
    values: Float[Array, "past column"]
    seen: Bool[Array, "past column"]

    def window(self, end_if_empty: Array | float = 0.0) -> Evidence:
        end = jnp.where(self.seen.any(), self.last_seen, end_if_empty)
        return Evidence(end - np.arange(len(self.seen))[::-1], self.values, self.seen)


def _setting(converter: Callable = frozen, **field: Any) -> Any:
    return eqx.field(static=True, converter=converter, **field)


class SeasonalAutoregression(Model):
    """Many related series on one grid of whole time steps, with any pattern of gaps (Busseti, 2019).

    Give it to `ssmjax.fit`, which searches every hyperparameter left as None and fills in the rest.

    Args:
        past: How many steps a forecast looks back.
        future: How many steps past the last observation the kernel reaches. After that, the baseline.
        periods: The seasons in steps, such as `(24, 168, 8766)` for hourly data.
        harmonics: One count for all periods, one for each period, or such a tuple for each column.
        trend: Whether the baseline has a slope, for all columns or for each.
        rank: How many factors the columns share, or "full".
        regularization: The paper's lambda, on residuals of unit variance.
        estimator: "positive" always gives a valid covariance. "paper" is equations 7 and 9 as printed.
    """

    takes_shape_from_data: ClassVar[bool] = True

    past: int = _setting()
    future: int = _setting()
    periods: tuple[float, ...] = _setting(as_periods, default=())
    harmonics: Any = _setting(default=None)
    trend: Any = _setting(default=None)
    rank: int | Literal["full"] | None = _setting(default=None)
    regularization: Float[Array, ""] | None = parameter(constraints.nonnegative, scalar=True, default=None)
    estimator: Literal["positive", "paper"] = _setting(default="positive")
    baseline: Baseline | None = None
    kernel: ResidualKernel | None = None
    scale: Float[Array, "*output"] | None = parameter(constraints.positive, learned=False, default=None)
    """The root mean square of each column's residuals."""
    calibration: Float[Array, "2 column"] | None = parameter(
        constraints.positive, learned=False, default=None
    )
    """Factors on the standard deviations, from held-out errors: within the kernel's horizon, and past it."""

    def __check_init__(self) -> None:
        check_whole(self.past, "past", 1)
        check_whole(self.future, "future", 1)
        check_terms(self.trend, self.harmonics, len(self.periods))
        if self.rank not in (None, "full"):
            check_whole(self.rank, 'rank, unless it is "full" or None,', 0)
        if self.estimator not in ("positive", "paper"):
            raise ValueError(f'estimator must be "positive" or "paper", got {self.estimator!r}.')

    def learn(self, t: Any, y: Any, x: Any = None, **options: Any) -> FitResult:
        """The whole fit, as `ssmjax.fit` calls it.

        Options: `train_fraction`, `width`, `baseline_width`, `known_ahead`, `refine` and `progress`.
        """
        return learn(self, t, y, x, **options)

    @property
    def _fitted(self) -> Fitted:
        if (
            self.baseline is None
            or self.kernel is None
            or self.scale is None
            or self.regularization is None
            or self.calibration is None
        ):
            raise ValueError("This SeasonalAutoregression is not fitted. Use ssmjax.fit(model, t, y).model.")
        scale, ridge = self.scale.ravel(), jnp.maximum(self.regularization - self.kernel.lift, 0)
        return Fitted(
            self.past, self.future, self.baseline, self.kernel, ridge, scale, *self.calibration * scale
        )

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self._fitted if self.scale is None else self).scale.shape  # type: ignore[union-attr]

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        if not is_concrete(t):
            return
        times = np.asarray(t)
        if (fractional := times != np.round(times)).any():
            raise ValueError(
                f"t must count whole steps, but holds {times[fractional][0]:.10g}. "
                "Divide the times by their spacing, or use GaussianProcess for irregular times."
            )
        if y is not None and is_concrete(y):
            repeated = (np.diff(times) == 0) & ~np.isnan(np.asarray(y)).reshape(len(t), -1).all(1)[1:]
            if repeated.any():
                raise ValueError(f"t holds {times[1:][repeated][0]:.10g} twice. Merge those rows into one.")

    def initial_state(self) -> SeasonalState:
        never, shape = jnp.array(-jnp.inf, float), (self.past, len(self._fitted.scale))
        return SeasonalState(never, never, jnp.zeros(shape), jnp.zeros(shape, bool))

    def _absorb(self, state: SeasonalState, t: Array, y: Array) -> SeasonalState:
        """A row with no values leaves the window where it is, so that it loses nothing."""
        _, values, seen = Evidence.of(t[None], y)
        shift = jnp.where(seen.any(), jnp.minimum(t - state.last_seen, self.past), 0).astype(int)

        def advance(rows: Array, new: Array) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(jnp.pad(rows, ((0, self.past), (0, 0))), shift, self.past)
            return jnp.vstack([rows[:-1], jnp.where(seen, new, rows[-1:])])

        values, last_seen = advance(state.values, values), jnp.where(seen.any(), t, state.last_seen)
        return SeasonalState(t, last_seen, values * _nan_off_grid(t), advance(state.seen, seen))

    def _targets(self, state: SeasonalState, t: Array) -> tuple[Array, Array]:
        """The rows of the window at the times `t`, and which times lie beyond it."""
        lead = t - state.last_seen
        return jnp.minimum(lead, self.future).astype(int) + self.past - 1, lead > self.future

    def _step(
        self, state: SeasonalState, t: Array, y: Array, usual: Any
    ) -> tuple[SeasonalState, Prediction, Array]:
        fitted, (row, beyond) = self._fitted, self._targets(state, t)
        residuals = fitted.residuals(state.window())

        def afresh() -> tuple[Array, Array]:
            conditional = fitted.kernel.condition(state.seen & ~beyond, row[None], fitted.ridge)
            return conditional.mean(residuals * ~beyond)[0], conditional.covariance()[0]

        if usual is None:
            mean, covariance = afresh()
        else:
            is_usual = state.seen.all() & (t == state.last_seen + 1)
            mean, covariance = jax.lax.cond(is_usual, lambda: (usual[0].mean(residuals)[0], usual[1]), afresh)
        spread = fitted.spread(beyond) * jnp.where(beyond, jnp.diagonal(covariance), 1) ** -0.5
        mean = (fitted.baseline(t[None])[0] + fitted.scale * mean) * _nan_off_grid(t)
        covariance = spread[:, None] * covariance * spread
        prediction = (
            MultivariateGaussian(mean, covariance)
            if self.output_shape
            else Gaussian(mean[0], covariance[0, 0])
        )
        return self._absorb(state, t, y), prediction, prediction.log_prob(y)

    def step(
        self, state: SeasonalState, t: Array, y: Array, x: Any
    ) -> tuple[SeasonalState, Prediction, Array]:
        return self._step(state, t, y, None)

    def filter(self, state: SeasonalState, t: Times, y: Values, x: Inputs) -> FilterResult:
        """Windows without gaps share one factorisation. Under jit, the state alone needs none."""
        fitted = self._fitted
        usual = fitted.kernel.condition(jnp.ones_like(state.seen), np.array([self.past]), fitted.ridge)
        shared = usual, usual.covariance()[0]

        @jax.checkpoint
        def step(state: SeasonalState, row: tuple[Array, Array]) -> tuple[SeasonalState, tuple]:
            state, prediction, log_density = self._step(state, *row, shared)
            return state, (prediction, log_density)

        state, (predictions, log_densities) = jax.lax.scan(step, state, (t, y))
        return FilterResult(predictions, state, log_densities.sum())

    def forecast(self, state: SeasonalState, t: Times, x: Inputs) -> Gaussian:
        """Each column's own distribution, so that the cost can stay linear in the number of columns."""
        fitted, (rows, beyond) = self._fitted, self._targets(state, t)
        targets, index = rows, jnp.arange(len(t))
        if len(t) > self.future:
            targets, index = jnp.arange(self.past - 1, self.past + self.future), rows - self.past + 1
        conditional = fitted.kernel.condition(state.seen, targets, fitted.ridge)
        mean = jnp.where(beyond[:, None], 0, conditional.mean(fitted.residuals(state.window()))[index])
        variance = fitted.variance(conditional.variance()[index], beyond)
        return self._shaped(
            state.window().at(t).keep(Gaussian(fitted.baseline(t) + fitted.scale * mean, variance)), t
        )

    def sample(self, state: SeasonalState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        return self._shaped(
            windows.paths(self._fitted, state.window(), state.last_seen, t, key, num_samples, self.past), t
        )

    def predict(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool) -> Gaussian:
        """Observed values come back unchanged. The model has no separate noise, so `latent` does nothing."""
        evidence = self._evidence(t, y, t_new)
        prediction = windows.marginals(self._fitted, evidence, evidence.present(self.future), t_new)
        return self._shaped(prediction, t_new, evidence)

    def sample_posterior(
        self,
        t: Times,
        y: Values,
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
        latent: bool,
        key: PRNGKeyArray,
        num_samples: int,
    ) -> Paths:
        evidence, depth = self._evidence(t, y, t_new), self.past + self.future
        now = evidence.present(self.future)
        drawn = windows.paths(self._fitted, evidence, now, t_new, key, num_samples, depth)
        return self._shaped(drawn, t_new, evidence)

    def _evidence(self, t: Times, y: Values, t_new: Times) -> Evidence:
        self.check(t_new, None, None)
        return Evidence.of(t, y)

    def _shaped(self, result: Any, t: Times, evidence: Evidence | None = None) -> Any:
        """In the shape of the observations, and NaN for times that traced code could not refuse."""
        factor = _nan_off_grid(t)[:, None]
        if evidence is not None:
            repeated = ((jnp.diff(evidence.t) == 0) & evidence.seen[1:].any(1)).any()
            factor *= _nan_off_grid(evidence.t).prod() * jnp.where(repeated, jnp.nan, 1)
        return jax.tree.map(lambda leaf: (factor * leaf).reshape(leaf.shape[:-1] + self.output_shape), result)


def _nan_off_grid(t: Array) -> Array:
    return jnp.where(t == jnp.round(t), 1.0, jnp.nan)
