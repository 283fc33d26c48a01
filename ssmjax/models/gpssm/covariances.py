"""The inverse-Wishart prior of a noise's covariance, its marginal density, and draws from its posterior."""

from typing import TypeAlias

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.linalg import ldl, solve, square_root
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.particles.noise import to_normal

NoiseCovariance: TypeAlias = Float[Array, "output output"]
_TRIES = 8


class CovariancePrior(Parameterized):
    """Marks a covariance or variance as one to learn, with the prior `InverseWishart(df, scale)`.

    The prior counts as `df` observations whose squares sum to `scale`. In `n` dimensions its mode is
    `scale / (df + n + 1)`.

    Args:
        scale: a positive definite matrix, or its diagonal as a vector or one number.
        df: the degrees of freedom, above `n - 1`. By default `n + 1`.
    """

    scale: Float[Array, "..."] = parameter(learned=False, default=0.02)
    df: Float[Array, ""] | None = parameter(constraints.positive, learned=False, scalar=True, default=None)

    def degrees(self, size: int) -> Array | int:
        """The degrees of freedom for a covariance of this size."""
        return size + 1 if self.df is None else self.df


def as_matrix(covariance: Float[Array, "..."], size: int) -> NoiseCovariance:
    """A covariance that may have been given by its diagonal, or by one number."""
    return covariance if covariance.ndim == 2 else covariance * jnp.eye(size)


def log_residual_density(
    scatter: NoiseCovariance, count: Array | int, noise: NoiseCovariance | CovariancePrior
) -> Array:
    """The log density of `count` residuals with this sum of squares, up to a constant."""
    if not isinstance(noise, CovariancePrior):
        return -jnp.trace(solve(noise, scatter)) / 2
    _, pivots, _ = ldl(as_matrix(noise.scale, len(scatter)) + scatter, scatter[:, :0])
    return -(noise.degrees(len(scatter)) + count) / 2 * jnp.log(pivots).sum()


def _chi_squared(df: Float[Array, " size"], uniform: Float[Array, "2 try size"]) -> Float[Array, " size"]:
    """Chi-squared draws for `df >= 2`, by Marsaglia and Tsang's method.

    Each try succeeds at least 95% of times.

    The loop in JAX's own gamma sampler takes longer to compile than all the rest of the regression.
    """
    d, normal = df / 2 - 1 / 3, to_normal(uniform[0])
    v = jnp.maximum(1 + normal / jnp.sqrt(9 * d), 0) ** 3
    accepted = jnp.log(uniform[1]) < normal**2 / 2 + d * (1 - v + jnp.log(v))
    return 2 * d * jnp.where(accepted & (jnp.cumsum(accepted, 0) == 1), v, ~accepted.any(0) / _TRIES).sum(0)


def covariance_noise_shape(size: int) -> tuple[int, int]:
    return 2 * _TRIES + size, size


def draw_covariance(
    noise: NoiseCovariance | CovariancePrior,
    scatter: NoiseCovariance,
    count: Array,
    uniform: Float[Array, "row output"],
) -> NoiseCovariance:
    """A draw of the noise's covariance given `count` residuals with this sum of squares (eq 10).

    It uses Bartlett's decomposition. A known covariance is returned as it is.
    """
    if not isinstance(noise, CovariancePrior):
        return noise
    size = len(scatter)
    squares = _chi_squared(
        noise.degrees(size) + count - jnp.arange(size), uniform[size:].reshape(2, -1, size)
    )
    bartlett = jnp.tril(to_normal(uniform[:size]), -1) + jnp.diag(jnp.sqrt(squares))
    root = solve_triangular(bartlett, square_root(as_matrix(noise.scale, size) + scatter).T, lower=True)
    return root.T @ root
