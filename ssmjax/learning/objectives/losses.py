"""The losses that forecasters are judged by, over forecasts from every origin of a series."""

import abc
from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from ssmjax.core.arguments import Data, check_observations
from ssmjax.core.checks import check_whole
from ssmjax.core.distributions.base import Prediction, continuous_quantiles
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.improper import is_proper, made_finite
from ssmjax.core.model import Model, State, Times
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.core.verbs import run_compiled
from ssmjax.learning.objectives.batches import sum_in_batches

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# The quadrature reaches sinh of this, about 200, times the distribution's width into each tail.
_REACH = 6.0
# The CRPS of counts is a sum over this many of them, between these quantiles.
_COUNTS, _ENDS = 64, np.array([1e-4, 1 - 1e-4])


class ForecastLoss(Parameterized):
    """The mean of a score over the forecasts 1 to `horizon` rows ahead, from every origin of a series.

    An instance is a function `loss(model, t, y, x)`, for `fit(loss=)` or to call. One pass of the filter
    serves all origins, so the cost is the series' length times the horizon. Missing values are left out,
    as are forecasts that a diffuse start leaves infinitely wide. A subclass writes `score`.

    Attributes:
        horizon: How many rows ahead each forecast runs.
        skip: How many rows the first origin has seen.
        stride: The rows from one origin to the next.
        last_only: Whether to score the forecast `horizon` rows ahead alone, and not those before it.
    """

    smooth: ClassVar[bool] = True
    """Whether the score has second derivatives, which a derivative through `fit` needs."""
    horizon: int = eqx.field(static=True, default=1)
    _: KW_ONLY
    skip: int = eqx.field(static=True, default=1)
    stride: int = eqx.field(static=True, default=1)
    last_only: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_whole(self.horizon, "horizon", 1)
        check_whole(self.skip, "skip", 0)
        check_whole(self.stride, "stride", 1)

    @abc.abstractmethod
    def score(self, prediction: Prediction, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The loss of each entry of a prediction, given the value that came."""

    def __call__(
        self, model: Model, t: Data, y: Data, x: Data = None, *, y_variance: Data = None
    ) -> Float[Array, ""]:
        data = check_observations(model, t, y, x, y_variance)
        first = self.skip + (self.horizon if self.last_only else 1)
        if len(data.t) < first:
            raise ValueError(
                f"The first row to be scored is row {first}, but the series has {len(data.t)}. "
                "Lower skip or horizon."
            )
        return run_compiled(model, _mean_score, data.t, data, self)


def _mean_score(model: Model, t: Times, data: Observations, loss: ForecastLoss) -> Float[Array, ""]:
    def step(state: State, row: Observations) -> tuple[State, tuple]:
        after, _, log_density = row.passed_to(model.step, state)
        return after, (state, log_density)

    _, (states, log_densities) = jax.lax.scan(step, model.initial_state(), data)
    ahead = np.arange(loss.horizon)

    def from_origin(origin: Array) -> tuple[Array, Array]:
        rows = jnp.minimum(origin + ahead, len(t) - 1)
        state = jax.tree.map(lambda leaf: leaf[origin], states)
        values, prediction = data.y[rows], data.rows(rows)._replace(y=None).passed_to(model.forecast, state)
        wanted = (origin + ahead < len(t)) & ((ahead == ahead[-1]) | (not loss.last_only))
        proper = is_proper(prediction, values.shape)
        scored = wanted.reshape(-1, *[1] * (values.ndim - 1)) & ~jnp.isnan(values) & proper
        scores = loss.score(made_finite(prediction, ~proper), jnp.where(scored, values, 1))
        return jnp.where(scored, scores, 0).sum(), scored.sum()

    total, count = sum_in_batches(from_origin, jnp.arange(loss.skip, len(t), loss.stride), loss.horizon)
    # A filter that has overflowed also has infinite variances, and must not gain by their being left out.
    return jnp.where(jnp.isfinite(log_densities.sum()), total / jnp.maximum(count, 1), jnp.inf)


class PinballLoss(ForecastLoss):
    r"""The pinball (quantile) loss, averaged over `probabilities`, horizons and origins.

    $$\max\left(p\,(y - q_p),\ (p - 1)(y - q_p)\right)$$

    Here $q_p$ is the forecast's quantile. It is also the cost of stocking $q_p$ when a unit short costs $p$
    and a unit over costs $1 - p$. A whole-number quantile has no gradient, so for counts each one's
    probability is first spread evenly over half a unit on either side. The other arguments are
    `ForecastLoss`'s.

    Attributes:
        probabilities: One or several, each between 0 and 1. By default, the nine deciles.

    Example:
        ```python
        sj.fit(model, t, y, loss=sj.PinballLoss(horizon=7, probabilities=0.9))
        ```
    """

    smooth: ClassVar[bool] = False
    probabilities: Float[Array, "*probability"] = parameter(
        constraints.open_interval(0.0, 1.0), learned=False, default=tuple(np.arange(1, 10) / 10)
    )

    def score(self, prediction: Prediction, y: ArrayLike) -> Array:
        probabilities = jnp.ravel(self.probabilities)
        errors = jnp.moveaxis(y - continuous_quantiles(prediction, probabilities), 0, -1)
        return jnp.maximum(probabilities * errors, (probabilities - 1) * errors).mean(-1)


class CRPSLoss(ForecastLoss):
    r"""The continuous ranked probability score, averaged over horizons and origins.

    $$\int \left(F(z) - [z \ge y]\right)^2 dz$$

    Here $F$ is the forecast's distribution function. It is exact for a normal forecast, a sum for counts,
    and by quadrature for any other. The arguments are `ForecastLoss`'s.

    Example:
        ```python
        sj.fit(model, t, y, loss=sj.CRPSLoss(horizon=12))
        ```
    """

    def score(self, prediction: Prediction, y: ArrayLike) -> Array:
        if isinstance(prediction, Gaussian | MultivariateGaussian):
            return normal_crps(jnp.asarray(y) - prediction.mean, jnp.sqrt(prediction.variance))
        return (_crps_of_counts if prediction.discrete else _crps_by_quadrature)(
            prediction, jnp.asarray(y, float)
        )


def _crps_of_counts(prediction: Prediction, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sum over counts. Where there are too many, the middle one of each run stands for the run."""
    low, high = jax.lax.stop_gradient(prediction).quantile(_ENDS)
    run = jnp.ceil((high - low + 1) / _COUNTS)
    run += 1 - run % 2

    def of_run(index: Array) -> Array:
        first = low + index * run
        cdf, before_y = prediction.cdf(first + run // 2), jnp.clip(y - first, 0, run)
        return before_y * cdf**2 + (run - before_y) * (1 - cdf) ** 2

    outside = jnp.maximum(low - y, 0) + jnp.maximum(y - low - _COUNTS * run, 0)
    return jax.vmap(of_run)(jnp.arange(_COUNTS, dtype=y.dtype)).sum(0) + outside


def normal_crps(error: Float[Array, "*shape"], deviation: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The closed form for a normal forecast."""
    z, normal = error / deviation, jax.scipy.stats.norm
    return deviation * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - np.pi**-0.5)


def _crps_by_quadrature(prediction: Prediction, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The score of the median, plus what the way from there to `y` adds. Neither integrand has a jump."""
    low, median, high = jax.lax.stop_gradient(prediction).quantile(np.array([0.1, 0.5, 0.9]))
    width = jnp.maximum((high - low) / 3, jnp.finfo(y.dtype).tiny ** 0.25)
    to_y = jnp.clip(jnp.arcsinh((y - median) / width), -2 * _REACH, 2 * _REACH)
    ends = jnp.stack([jnp.full_like(to_y, -_REACH), jnp.full_like(to_y, _REACH), to_y])
    side = jnp.where(y < median, -1, 1)

    def integrand(share: Array) -> Array:
        below = jax.vmap(prediction.cdf)(median + width * jnp.sinh(share * ends))
        beyond, stretch = jnp.where(ends < 0, below, 1 - below), width * jnp.cosh(share * ends)
        tails = _REACH * (stretch[:2] * beyond[:2] ** 2).sum(0)
        return tails - 2 * side * to_y * stretch[2] * beyond[2]

    return side * (y - median) + jnp.tensordot(
        _WEIGHTS / 2, jax.vmap(integrand)(jnp.asarray((_NODES + 1) / 2)), 1
    )
