"""The dynamic factor model, for monthly series with quarterly ones among them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.linalg import ldl, matvec, outer, reciprocal, vecmat
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.kalman.series import LinearSeries, previous_times
from ssmjax.kalman.system import ScalarObservations
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.models.linear_gaussian import LinearGaussian
from ssmjax.models.vector import stable
from ssmjax.models.vector.base import VectorModel, mean_square, regress, yule_walker

_MONTHS = np.array([1.0, 2.0, 3.0, 2.0, 1.0])
"""A quarter's growth as a sum of the last five months' (Mariano and Murasawa 2003)."""
# That sum of white noise has the variance 19, and the covariance 4 with the quarter before. So it is
# 2 (e[t] + e[t - 3]) plus white noise of variance 11, which leaves every series noise of its own.
_SHARED, _OWN = np.array([2.0, 0.0, 0.0, 2.0]), 11.0
_LEAST_NOISE = 0.05


def _quarterly_columns(t: np.ndarray, y: np.ndarray) -> tuple[int, ...]:
    """The columns whose values are all a multiple of three steps apart, if some others' are not."""
    found = [i for i, column in enumerate(y.T) if not (np.diff(t[~np.isnan(column)]) % 3).any()]
    return tuple(found) if len(found) < y.shape[1] else ()


def _estimate_factors(
    loadings: Float[Array, "series factor"],
    noise: Float[Array, "time series"],
    y: Float[Array, "time series"],
) -> tuple[ScalarObservations, LikelihoodTerms]:
    """Each row's least-squares estimate of the factors, as independent values; and the terms of what
    is left."""
    seen, count = ~jnp.isnan(y), loadings.shape[1]
    # A series with no noise at all would hide the others' say on the remaining factors.
    noise = noise + jnp.finfo(y.dtype).eps ** (0.5 if count > 1 else 1) * (loadings**2).sum(1)
    precisions, y = reciprocal(noise, seen), jnp.where(seen, y, 0)
    information = jnp.tensordot(precisions, outer(loadings, loadings), 1)
    lower, pivots, undo = jax.vmap(ldl, (0, None))(information, jnp.eye(count))
    known = (pivots > 0) & (jnp.cumsum(pivots > 0, 1) <= seen.sum(1, keepdims=True))
    variances = reciprocal(pivots, known)
    values = variances * matvec(undo, (precisions * y) @ loadings)
    left = LikelihoodTerms.of(y - vecmat(values, undo) @ loadings.T, noise, seen).total()
    spent = LikelihoodTerms.of(jnp.zeros_like(values), variances, known).total()
    reduced = ScalarObservations(lower.mT, jnp.where(known, values, jnp.nan), jnp.where(known, variances, 1))
    return reduced, left.plus(jax.tree.map(jnp.negative, spent))


class DynamicFactor(VectorModel):
    r"""Series that move together with a few hidden factors, which follow a vector autoregression.

    $$
    y_t = \mu + \Lambda f_t + B x_t + \mathcal N(0, \operatorname{diag} \sigma^2), \qquad
    f_t = \sum_{k=1}^p A_k f_{t-k} + \mathcal N(0, I)
    $$

    `fit` takes the number of series and a start from the data. Any value may be missing, so `predict` gives a
    nowcast from a ragged edge. The cost is linear in the number of monthly series. The state begins with the
    factors, which the data settles only up to their signs and a rotation.

    Args:
        factors: How many there are.
        order: $p$.
        quarterly: The columns that are a quarter's growth, given in its last month. Each is the sum of its
            last five months with the weights 1, 2, 3, 2, 1. By default, `fit` takes those that have a value
            only at every third step. It cannot read traced data, so state them there.
        mean: $\mu$. It and those below are keywords, and any that you give is where `fit` starts.
        loadings: $\Lambda$, as series by factors.
        ar: The $A_k$, as lags by factors by factors.
        noise_variance: $\sigma^2$, for each series.
        coefficients: $B$, as series by inputs.

    Example:
        ```python
        panel = y[:, None] + np.random.default_rng(0).normal(size=(len(t), 4))
        fitted = sj.fit(sj.DynamicFactor(factors=1, order=2), t, panel).model
        factor = sj.smooth(fitted, t, panel).mean[:, 0]
        ```
    """

    factors: int = eqx.field(static=True, default=1)
    order: int = eqx.field(static=True, default=1)
    quarterly: tuple[int, ...] | None = eqx.field(
        static=True,
        default=None,
        converter=lambda given: None if given is None else tuple(sorted(set(np.ravel(given).tolist()))),
    )
    loadings: Float[Array, "series factor"] | None = parameter(
        role="dynamics", units=lambda own: own.sizes[:, None], ndim=2, default=None, kw_only=True
    )
    ar: Float[Array, "lag factor factor"] | None = parameter(
        stable.stationary, role="dynamics", default=None, kw_only=True
    )
    noise_variance: Float[Array, " series"] | None = parameter(
        constraints.nonnegative, role="variance", default=None, kw_only=True
    )

    def __post_init__(self) -> None:
        check_whole(self.factors, "factors", 1)
        check_whole(self.order, "order", 1)
        for column in np.ravel(() if self.quarterly is None else self.quarterly).tolist():
            check_whole(column, "Each column in quarterly", 0)

    @property
    def _needed(self) -> dict[str, tuple[int, ...]]:
        return {
            "loadings": (-1, self.factors),
            "ar": (self.order, self.factors, self.factors),
            "noise_variance": (-1,),
        }

    def _is_quarterly(self, columns: tuple[int, ...], count: int) -> np.ndarray:
        if max(columns, default=0) >= count:
            raise ValueError(f"quarterly names column {max(columns)}, but there are only {count} series.")
        return np.isin(np.arange(count), columns)

    def _estimates(self, xp: Any, t: Array, y: Array, x: Array | None, scale: Array) -> dict[str, Any]:
        columns = (
            self.quarterly if self.quarterly is not None else _quarterly_columns(t, y) if xp is np else ()  # type: ignore[arg-type]
        )
        found: dict[str, Any] = {"quarterly": columns}
        quarterly = self._is_quarterly(columns, y.shape[1])
        if self.factors > y.shape[1]:
            raise ValueError(
                f"factors is {self.factors}, but y has only {y.shape[1]} series. Use fewer factors."
            )
        if x is not None:
            slopes = regress(xp, centered := x - x.mean(0), y)
            y, slopes = y - centered @ slopes.T, scale[:, None] * slopes
            found |= {"coefficients": slopes, "mean_shift": -slopes @ x.mean(0)}
        filled = xp.nan_to_num(y)
        directions = xp.linalg.eigh(filled.T @ filled)[1][:, ::-1][:, : self.factors]
        factors = filled @ (directions * xp.where(directions.sum(0) < 0, -1, 1))
        factors = factors @ xp.linalg.inv(xp.linalg.cholesky(yule_walker(xp, factors, self.order)[1])).T
        summed = sum(
            weight * xp.pad(factors, ((lag, 0), (0, 0)))[: len(y)] for lag, weight in enumerate(_MONTHS)
        )
        loadings = xp.where(quarterly[:, None], regress(xp, summed, y), regress(xp, factors, y))  # type: ignore[arg-type]
        noise = mean_square(xp, y - xp.where(quarterly, summed @ loadings.T, factors @ loadings.T))
        return found | {
            "loadings": scale[:, None] * loadings,
            "ar": yule_walker(xp, factors, self.order)[0],
            "noise_variance": scale**2
            * xp.maximum(noise, _LEAST_NOISE)
            / np.where(quarterly, _MONTHS @ _MONTHS, 1),
        }

    def build(self) -> LinearGaussian:
        count = self._means.size
        quarterly = self._is_quarterly(self.quarterly or (), count)
        lags, owners = max(self.order, len(_MONTHS) * int(quarterly.any())), np.eye(count)[:, quarterly]
        weights = np.where(quarterly[:, None], np.pad(_MONTHS, (0, lags))[:lags], np.eye(1, lags))
        common = (weights[..., None] * self.loadings[:, None]).reshape(count, -1)  # type: ignore[index]
        carried = np.eye(owners.shape[1])
        shocks = np.arange(lags * self.factors) < self.factors
        variances = jnp.concatenate(
            [1.0 * shocks, jnp.kron(self.noise_variance[quarterly], np.eye(len(_SHARED))[0])]  # type: ignore[index]
        )
        return LinearGaussian(
            block_diag(stable.companion(self.ar, lags), np.kron(carried, np.eye(len(_SHARED), k=-1))),  # type: ignore[arg-type]
            jnp.diag(variances),
            jnp.hstack([common, np.kron(owners, _SHARED[None])]).reshape(*self._means.shape, -1),
            self.noise_variance * np.where(quarterly, _OWN, 1),
            intercept=self.mean,
            feedthrough=self.coefficients,
            stationary=True,
        )

    def _log_likelihood(self, data: Observations) -> Float[Array, ""]:
        """The filter runs on the monthly series' estimate of the factors (Jungbacker and Koopman 2015)."""
        quarterly, count = self._is_quarterly(self.quarterly or (), self._means.size), self.factors
        if (~quarterly).sum() <= 2 * count:
            return super()._log_likelihood(data)
        whole: Any = self.model
        systems = whole.systems(previous_times(data.t[0], data.t), data)
        errors, noise = data.y - systems.offset, systems.noise_covariance[..., 0]
        reduced, rest = _estimate_factors(
            self.loadings[~quarterly],  # type: ignore[index]
            noise[:, ~quarterly],
            errors[:, ~quarterly],
        )
        rows = jnp.pad(reduced.observation, ((0, 0), (0, 0), (0, len(whole.diffuse) - count)))
        kept = jnp.broadcast_to(whole.observation[quarterly], (len(rows), quarterly.sum(), rows.shape[2]))
        y = jnp.hstack([reduced.y, errors[:, quarterly]])
        systems = systems._replace(
            observation=jnp.hstack([rows, kept]) + 0 * systems.observation[:, :1, :1],
            noise_covariance=jnp.hstack([reduced.noise_variance, noise[:, quarterly]])[..., None],
            offset=jnp.zeros_like(y),
        )
        terms = whole.choose_solver(data.t).likelihood(
            whole.initial_state().filtered, LinearSeries.of(systems, y)
        )
        return terms.plus(rest).gaussian_log_density()
