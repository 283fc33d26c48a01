"""A function of a normal state as a linear one plus noise, so that the ordinary Kalman steps apply."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.linalg import ldl, matmul, matvec, outer, reciprocal, safe_sqrt
from ssmjax.kalman.step import GaussianState


class Linearization(NamedTuple):
    """`function(state)` is about `intercept + slope @ state`, with an error of this covariance."""

    slope: Float[Array, "output state"]
    intercept: Float[Array, " output"]
    covariance: Float[Array, "output output"]


def extended(function: Callable[[Array], Array], state: GaussianState) -> Linearization:
    """The tangent at the mean."""
    slope, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(state.mean)
    return Linearization(slope, value - matvec(slope, state.mean), jnp.zeros((len(value),) * 2))


class Unscented(eqx.Module):
    r"""The sigma points of an unscented filter (Wan and van der Merwe 2000), as `NonlinearGaussian`'s method.

    For $n$ states, they are the mean, and $\alpha \sqrt{n + \kappa}$ standard deviations to each side of it
    along the columns of the covariance's Cholesky factor. The defaults give no point a negative weight, so
    covariances stay valid. From three states on, they are the cubature filter.

    Args:
        alpha: $\alpha$, which scales the spread.
        beta: $\beta$. The centre weighs $1 - \alpha^2 + \beta$ more in a covariance than in a mean.
        kappa: $\kappa$. By default it is $3 - n$, which gives the normal's fourth moment, but not below zero.
    """

    alpha: float = eqx.field(static=True, default=1.0, converter=float)
    beta: float = eqx.field(static=True, default=0.0, converter=float)
    kappa: float | None = eqx.field(static=True, default=None)

    def squared_spread(self, size: int) -> float:
        spread = self.alpha**2 * (max(size, 3) if self.kappa is None else size + self.kappa)
        if not 0 < spread < np.inf:
            raise ValueError(f"alpha must not be zero, and kappa must exceed -{size}; got {self}.")
        return spread

    def __call__(self, function: Callable[[Array], Array], state: GaussianState) -> Linearization:
        """The least-squares line through the sigma points. The covariance may be singular."""
        size = len(state.mean)
        spread = self.squared_spread(size)
        lower, variances, inverse = ldl(state.covariance, jnp.eye(size))
        reach = safe_sqrt(spread * variances)
        steps = (lower * reach).T
        values = jax.vmap(function)(state.mean + jnp.vstack([jnp.zeros(size), steps, -steps]))
        centre, above, below = values[0], values[1 : size + 1], values[size + 1 :]
        slope = matmul((above - below).T * reciprocal(2 * reach, reach > 0), inverse)

        # The line leaves over each pair's midpoint and the centre, so its error needs no subtraction.
        bends = (above + below) / 2 - centre
        bias = bends.sum(0) / spread
        covariance = matmul((bends - bias).T, bends - bias) / spread
        covariance += (2 - size / spread - self.alpha**2 + self.beta) * outer(bias, bias)
        return Linearization(slope, centre + bias - matvec(slope, state.mean), covariance)
