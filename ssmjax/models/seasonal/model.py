"""The model: a baseline for each column, and a Gaussian window over the residuals of all of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, Times, Values
from ssmjax.core.parameters import parameter
from ssmjax.learning.fit import FitResult, Status
from ssmjax.models.seasonal import windows
from ssmjax.models.seasonal.baseline import Baseline
from ssmjax.models.seasonal.kernels import ResidualKernel
from ssmjax.models.seasonal.learn import learn
from ssmjax.models.seasonal.settings import Hyperparameters, as_periods, check_steps, check_terms, frozen
from ssmjax.models.seasonal.windows import Observations, SeasonalProcess


class SeasonalState(NamedTuple):
    """The `past` steps up to `last_seen`, the time of the last row that held any value."""

    time: Float[Array, ""]
    last_seen: Float[Array, ""]
    values: Float[Array, "past column"]
    seen: Bool[Array, "past column"]

    def window(self, end_if_empty: Array | float = 0.0) -> Observations:
        end = jnp.where(self.seen.any(), self.last_seen, end_if_empty)
        return Observations(end - np.arange(len(self.seen))[::-1], self.values, self.seen)


def _setting(converter: Callable = frozen, **field: Any) -> Any:
    return eqx.field(static=True, converter=converter, **field)


class SeasonalAutoregression(Model):
    """Many related series on one grid of whole time steps, with any pattern of gaps (Busseti, 2019).

    Each column is `y[t] = baseline(t) + scale * r[t]`, where the baseline is a level, a trend and harmonics
    (the paper's equation 1). The residuals `r` of all columns are jointly normal over a window of
    `past + future` steps, with a covariance K that depends only on the lag. What is missing in a window is
    inferred as `K[missing, seen] (K[seen, seen] + regularization I)^-1 r[seen]` (equation 8).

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

    Example:
        ```python
        model = sj.fit(sj.SeasonalAutoregression(past=24, future=24, periods=(24, 168)), t, y).model
        ahead = sj.forecast(model, sj.filter(model, t, y).state, t[-1] + np.arange(1, 25))
        ```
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

        Args:
            t: Times in whole steps, which may skip some.
            y: Times by columns, or a vector. NaN is a gap.
            x: Must be None. Give inputs as columns of `y`, and list them in `known_ahead`.
            **options: `train_fraction`, `width`, `baseline_width`, `known_ahead`, `refine` and `progress`.

        Returns:
            The fitted model, and the held-out loss after each move of the search.
        """
        given = Hyperparameters(*(getattr(self, name) for name in Hyperparameters._fields))
        fields, losses = learn(given, t, y, x, options)
        if "calibration" not in fields:
            # Nothing was held out. A model that is fitted again keeps what it knows of its errors.
            known = 1.0 if self.calibration is None else self.calibration
            fields["calibration"] = jnp.broadcast_to(known, (2, fields["scale"].size))
        return FitResult(dataclasses.replace(self, **fields), jnp.asarray(losses, float), Status.CONVERGED)

    @property
    def _process(self) -> SeasonalProcess:
        if (
            self.baseline is None
            or self.kernel is None
            or self.scale is None
            or self.regularization is None
            or self.calibration is None
        ):
            raise ValueError("This SeasonalAutoregression is not fitted. Use ssmjax.fit(model, t, y).model.")
        scale, ridge = self.scale.ravel(), jnp.maximum(self.regularization - self.kernel.lift, 0)
        return SeasonalProcess(
            self.past, self.future, self.baseline, self.kernel, ridge, scale, *self.calibration * scale
        )

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self._process if self.scale is None else self).scale.shape  # type: ignore[union-attr]

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        check_steps(t, y)

    def initial_state(self) -> SeasonalState:
        never, shape = jnp.array(-jnp.inf, float), (self.past, len(self._process.scale))
        return SeasonalState(never, never, jnp.zeros(shape), jnp.zeros(shape, bool))

    def _update(self, state: SeasonalState, t: Array, y: Array) -> SeasonalState:
        """A row with no values leaves the window where it is, so that it loses nothing."""
        _, values, seen = Observations.of(t[None], y)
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
        process, (row, beyond) = self._process, self._targets(state, t)
        residuals = process.residuals(state.window())

        def afresh() -> tuple[Array, Array]:
            conditional = process.kernel.condition(state.seen & ~beyond, row[None], process.ridge)
            return conditional.mean(residuals * ~beyond)[0], conditional.covariance()[0]

        if usual is None:
            mean, covariance = afresh()
        else:
            is_usual = state.seen.all() & (t == state.last_seen + 1)
            mean, covariance = jax.lax.cond(is_usual, lambda: (usual[0].mean(residuals)[0], usual[1]), afresh)
        size = process.error_size(beyond) * jnp.where(beyond, jnp.diagonal(covariance), 1) ** -0.5
        mean = (process.baseline(t[None])[0] + process.scale * mean) * _nan_off_grid(t)
        covariance = size[:, None] * covariance * size
        prediction = (
            MultivariateGaussian(mean, covariance)
            if self.output_shape
            else Gaussian(mean[0], covariance[0, 0])
        )
        return self._update(state, t, y), prediction, prediction.log_prob(y)

    def step(
        self, state: SeasonalState, t: Array, y: Array, x: Any
    ) -> tuple[SeasonalState, Prediction, Array]:
        return self._step(state, t, y, None)

    def filter(self, state: SeasonalState, t: Times, y: Values, x: Inputs) -> FilterResult:
        """Windows without gaps share one factorisation. Under jit, the state alone needs none."""
        process = self._process
        usual = process.kernel.condition(jnp.ones_like(state.seen), np.array([self.past]), process.ridge)
        shared = usual, usual.covariance()[0]

        @jax.checkpoint
        def step(state: SeasonalState, row: tuple[Array, Array]) -> tuple[SeasonalState, tuple]:
            state, prediction, log_density = self._step(state, *row, shared)
            return state, (prediction, log_density)

        state, (predictions, log_densities) = jax.lax.scan(step, state, (t, y))
        return FilterResult(predictions, state, log_densities.sum())

    def forecast(self, state: SeasonalState, t: Times, x: Inputs) -> Gaussian:
        """Each column's own distribution, so that the cost can stay linear in the number of columns."""
        process, (rows, beyond) = self._process, self._targets(state, t)
        targets, index = rows, jnp.arange(len(t))
        if len(t) > self.future:
            targets, index = jnp.arange(self.past - 1, self.past + self.future), rows - self.past + 1
        conditional = process.kernel.condition(state.seen, targets, process.ridge)
        mean = jnp.where(beyond[:, None], 0, conditional.mean(process.residuals(state.window()))[index])
        variance = process.variance(conditional.variance()[index], beyond)
        return self._shaped(
            state.window().at(t).keep(Gaussian(process.baseline(t) + process.scale * mean, variance)), t
        )

    def sample(self, state: SeasonalState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        return self._shaped(
            windows.paths(self._process, state.window(), state.last_seen, t, key, num_samples, self.past), t
        )

    def predict(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool) -> Gaussian:
        """Observed values come back unchanged. The model has no separate noise, so `latent` does nothing."""
        observations = self._observations(t, y, t_new)
        prediction = windows.marginals(self._process, observations, observations.present(self.future), t_new)
        return self._shaped(prediction, t_new, observations)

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
        observations, depth = self._observations(t, y, t_new), self.past + self.future
        now = observations.present(self.future)
        drawn = windows.paths(self._process, observations, now, t_new, key, num_samples, depth)
        return self._shaped(drawn, t_new, observations)

    def _observations(self, t: Times, y: Values, t_new: Times) -> Observations:
        self.check(t_new, None, None)
        return Observations.of(t, y)

    def _shaped(self, result: Any, t: Times, observations: Observations | None = None) -> Any:
        """In the shape of the observations, and NaN for times that traced code could not refuse."""
        factor = _nan_off_grid(t)[:, None]
        if observations is not None:
            repeated = ((jnp.diff(observations.t) == 0) & observations.seen[1:].any(1)).any()
            factor *= _nan_off_grid(observations.t).prod() * jnp.where(repeated, jnp.nan, 1)
        return jax.tree.map(lambda leaf: (factor * leaf).reshape(leaf.shape[:-1] + self.output_shape), result)


def _nan_off_grid(t: Array) -> Array:
    return jnp.where(t == jnp.round(t), 1.0, jnp.nan)
