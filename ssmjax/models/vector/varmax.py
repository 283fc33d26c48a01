"""The vector autoregression with moving-average errors and inputs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import check_whole
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.kalman.powers import Move
from ssmjax.models.linear_gaussian import LinearGaussian
from ssmjax.models.vector import stable
from ssmjax.models.vector.base import VectorModel, regress, yule_walker


def _ratios(model: "VARMAX") -> Array:
    return model.sizes[:, None] / model.sizes


class VARMAX(VectorModel):
    r"""A vector autoregression with moving-average errors and inputs, by its exact likelihood.

    $$
    y_t - \mu = \sum_{k=1}^p A_k (y_{t-k} - \mu) + B (x_t - \bar x) + e_t + \sum_{k=1}^q M_k e_{t-k},
    \qquad e_t \sim \mathcal N(0, \Sigma)
    $$

    `fit` takes the number of series and a start from the data, and keeps the model stationary and invertible.
    The first value has the stationary distribution. Times are whole steps, and without inputs they may skip.

    Args:
        ar_order: $p$.
        ma_order: $q$. With both orders above zero, different parameters can give nearly the same model.
        mean: $\mu$. It and those below are keywords, and any that you give is where `fit` starts.
        ar: The $A_k$, as lags by series by series.
        ma: The $M_k$, likewise.
        covariance: $\Sigma$.
        coefficients: $B$, as series by inputs.
        input_mean: $\bar x$, which `fit` sets to the inputs' mean.
        input_covariance: The inputs' covariance, which it sets likewise. The inputs before the data are
            unknown, so this widens the first value's distribution.

    Example:
        ```python
        both = np.column_stack([y, np.roll(y, 1) + np.cos(t)])
        fitted = sj.fit(sj.VARMAX(ar_order=1), t, both).model
        ```
    """

    ar_order: int = eqx.field(static=True, default=1)
    ma_order: int = eqx.field(static=True, default=0)
    ar: Float[Array, "lag series series"] | None = parameter(
        stable.stationary, role="dynamics", units=_ratios, default=None, kw_only=True
    )
    ma: Float[Array, "lag series series"] | None = parameter(
        stable.invertible, role="dynamics", units=_ratios, default=None, kw_only=True
    )
    covariance: Float[Array, "series series"] | None = parameter(
        constraints.positive_semidefinite, role="variance", ndim=2, default=None, kw_only=True
    )
    input_mean: Float[Array, " input"] | None = parameter(learned=False, default=None, kw_only=True)
    input_covariance: Float[Array, "input input"] | None = parameter(
        constraints.positive_semidefinite, learned=False, default=None, kw_only=True
    )

    def __post_init__(self) -> None:
        for name in ("ar", "ma"):
            check_whole(order := getattr(self, f"{name}_order"), f"{name}_order", 0)
            if (lags := getattr(self, name)) is not None and (
                np.shape(lags)[:1] != (order,) or np.ndim(lags) != 3
            ):
                raise ValueError(
                    f"{name} has shape {np.shape(lags)}, but {name}_order={order} needs ({order}, series, "
                    f"series)."
                )

    @property
    def _needed(self) -> dict[str, tuple[int, ...]]:
        lags = {"ar": self.ar_order, "ma": self.ma_order}
        return {"covariance": (-1, -1)} | {name: (order, -1, -1) for name, order in lags.items() if order}

    def _estimates(self, xp: Any, t: Array, y: Array, x: Array | None, scale: Array) -> dict[str, Any]:
        found = {}
        if x is not None:
            slopes = regress(xp, centered := x - x.mean(0), y)
            y = y - centered @ slopes.T
            found = {"coefficients": scale[:, None] * slopes, "input_mean": x.mean(0)}
            found["input_covariance"] = centered.T @ centered / len(x)
        ar, covariance = yule_walker(xp, y, self.ar_order)
        found |= {"ar": ar * scale[:, None] / scale, "ma": xp.zeros((self.ma_order, *covariance.shape))}
        return {name: each for name, each in found.items() if each.size} | {
            "covariance": covariance * xp.outer(scale, scale)
        }

    def _inward(self, data: Observations) -> Observations:
        return (
            data if data.x is None or self.input_mean is None else data._replace(x=data.x - self.input_mean)
        )

    def build(self) -> LinearGaussian:
        """Harvey's form, whose state begins with the values less their mean."""
        size, blocks = self._means.size, max(self.ar_order, self.ma_order + 1)
        ar, ma = (jnp.zeros((0, size, size)) if each is None else each for each in (self.ar, self.ma))
        transition, first = stable.companion(ar.mT, blocks).T, np.eye(blocks * size, size)
        shocks = first + jnp.pad(ma.reshape(-1, size), ((size, (blocks - 1 - len(ma)) * size), (0, 0)))
        process = shocks @ self.covariance @ shocks.T  # type: ignore[operator]
        start: dict[str, Any] = {"stationary": True}
        if self.coefficients is not None:
            start["control"] = control = first @ self.coefficients
            if self.input_covariance is not None:
                unknown = Move(transition, process + control @ self.input_covariance @ control.T)  # type: ignore[arg-type]
                start = {"control": control, "initial_covariance": unknown.stationary_covariance()}
        observation = first.T.reshape(*self._means.shape, -1)
        return LinearGaussian(
            transition, (process + process.T) / 2, observation, np.zeros(size), intercept=self.mean, **start
        )
