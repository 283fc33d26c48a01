"""The model: a baseline for each column, and a Gaussian window over the residuals of all of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, Times, Values
from ssmjax.core.parameters import parameter
from ssmjax.learning.result import FitResult, Status
from ssmjax.models.seasonal import windows
from ssmjax.models.seasonal.baseline import Baseline
from ssmjax.models.seasonal.intervals import Intervals
from ssmjax.models.seasonal.kernels import ResidualKernel
from ssmjax.models.seasonal.learn import learn
from ssmjax.models.seasonal.settings import SeasonalSettings, as_periods, check_steps, check_terms, frozen
from ssmjax.models.seasonal.state import (
    SeasonalState,
    adjustment_after,
    empty_state,
    joint_forecast,
    marginal_forecasts,
    update,
    without_gaps,
)
from ssmjax.models.seasonal.windows import MaskedRows, SeasonalProcess, nan_unless_on_grid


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
    intervals: Intervals | None = None
    """How the width and the tails follow the lead and the recent errors. With None, they are normal."""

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
            **options: `train_fraction`, `stretches`, `width`, `baseline_width`, `known_ahead`, `refine` and
                `progress`.

        Returns:
            The fitted model, and the held-out loss after each move of the search.
        """
        given = SeasonalSettings(*(getattr(self, name) for name in SeasonalSettings._fields))
        fields, losses = learn(given, t, y, x, options)
        if "calibration" not in fields:
            # Nothing was held out. A model that is fitted again keeps what it knows of its errors.
            columns, known = fields["scale"].size, 1.0 if self.calibration is None else self.calibration
            fields["calibration"] = jnp.broadcast_to(known, (2, columns))
            if self.intervals is not None and not self.intervals.suits(self.past, self.future, columns):
                fields["intervals"] = None
        return FitResult(dataclasses.replace(self, **fields), jnp.asarray(losses, float), Status.CONVERGED)

    @property
    def process(self) -> SeasonalProcess:
        if (
            self.baseline is None
            or self.kernel is None
            or self.scale is None
            or self.regularization is None
            or self.calibration is None
        ):
            raise ValueError("This SeasonalAutoregression is not fitted. Use ssmjax.fit(model, t, y).model.")
        scale, ridge = self.scale.ravel(), jnp.maximum(self.regularization - self.kernel.lift, 0)
        near, far = self.calibration * scale
        return SeasonalProcess(
            self.past, self.future, self.baseline, self.kernel, ridge, scale, near, far, self.intervals
        )

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.process.scale if self.scale is None else self.scale).shape

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        check_steps(t, y)

    def initial_state(self) -> SeasonalState:
        return empty_state(self.process)

    def _step(
        self, state: SeasonalState, t: Array, y: Array, usual: Any
    ) -> tuple[SeasonalState, Prediction, Array]:
        process = self.process
        joint = joint_forecast(process, state, t, usual)
        normal = joint if self.output_shape else Gaussian(joint.mean[0], joint.variance[0])
        prediction = adjustment_after(process, state, t).apply(normal)
        return update(process, state, t, y), prediction, prediction.log_prob(y)

    def step(
        self, state: SeasonalState, t: Array, y: Array, x: Any
    ) -> tuple[SeasonalState, Prediction, Array]:
        return self._step(state, t, y, None)

    def filter(self, state: SeasonalState, t: Times, y: Values, x: Inputs) -> FilterResult:
        """Each row's one-step prediction, and the last state.

        Windows without gaps share one factorisation. Under jit, taking only the state skips them all.
        """
        usual = without_gaps(self.process)

        @jax.checkpoint
        def step(state: SeasonalState, row: tuple[Array, Array]) -> tuple[SeasonalState, tuple]:
            state, prediction, log_density = self._step(state, *row, usual)
            return state, (prediction, log_density)

        state, (predictions, log_densities) = jax.lax.scan(step, state, (t, y))
        return FilterResult(predictions, state, log_densities.sum())

    def forecast(self, state: SeasonalState, t: Times, x: Inputs) -> Prediction:
        """Each column's marginal distribution at the times `t`, at a cost linear in the number of columns."""
        normal = marginal_forecasts(self.process, state, t)
        return self._shaped(adjustment_after(self.process, state, t).apply(normal), t)

    def sample(self, state: SeasonalState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        process = self.process
        drawn = windows.paths(process, state.window(), state.last_seen, t, key, num_samples, self.past)
        normal = marginal_forecasts(process, state, t)
        return self._shaped(adjustment_after(process, state, t).move(drawn, normal), t)

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        """Each column's distribution at `t_new`, given all of `y`.

        Observed values come back unchanged. The model has no separate noise, so `latent` does nothing.
        """
        process, observations = self.process, self._observations(t, y, t_new)
        normal = windows.marginals(process, observations, t_new)
        return self._shaped(process.adjustment(observations, t_new).apply(normal), t_new, observations)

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
        process, observations = self.process, self._observations(t, y, t_new)
        adjustment = process.adjustment(observations, t_new)
        drawn = windows.posterior_paths(process, observations, adjustment, t_new, key, num_samples)
        return self._shaped(drawn, t_new, observations)

    def _observations(self, t: Times, y: Values, t_new: Times) -> MaskedRows:
        self.check(t_new, None, None)
        return MaskedRows.of(t, y)

    def _shaped(self, result: Any, t: Times, observations: MaskedRows | None = None) -> Any:
        result = nan_unless_on_grid(result, t, observations)
        return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + self.output_shape), result)
