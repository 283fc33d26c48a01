"""The Student-t distribution's functions, differentiable in the degrees of freedom too."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.distributions.roots import invert_cdf

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_LEAST_EXPANDED_DF = 10


def log_density(
    squared_distance: Float[Array, "*shape"],
    log_determinant: Float[Array, "*shape"],
    size: ArrayLike,
    df: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """The multivariate t's log density, in terms of its covariance (Solin and Särkkä 2015, eq 15)."""
    return (
        gammaln((df + size) / 2)
        - gammaln(df / 2)
        - size / 2 * jnp.log((df - 2) * jnp.pi)
        - log_determinant / 2
        - (df + size) / 2 * jnp.log1p(squared_distance / (df - 2))
    )


def _density(z: Array, df: Array) -> Array:
    variance = df / (df - 2)
    return jnp.exp(log_density(z**2 / variance, jnp.log(variance), 1, df))


def _nearly_normal(z: Array, df: Array) -> Array:
    """The w with `w^2 = df log(1 + z^2 / df)`, whose density is a normal's times a smooth factor."""
    z = jnp.clip(z, -1e18, 1e18)
    ratio = jnp.maximum(z**2 / df, jnp.finfo(z.dtype).eps ** 2)
    return z * jnp.sqrt(jnp.log1p(ratio) / ratio)


def cdf(z: Float[Array, "*shape"], df: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard t's cdf, to 1e-9. `betainc` would be slower, and has no derivative in `df`."""
    df = jnp.asarray(df, dtype=z.dtype)
    expand = for_whole_batch((df >= _LEAST_EXPANDED_DF).all())
    return jax.lax.cond(expand, _by_expansion, _by_quadrature, _nearly_normal(z, df), df)


def _by_expansion(w: Array, df: Array) -> Array:
    """The cdf by the expansion of Hill (1970), Algorithm 395."""
    b, w = 48 * (df - 0.5) ** 2, w * jnp.sqrt(1 - 0.5 / df)
    y = jnp.minimum(w**2, 100)
    return ndtr(w * (1 + (3 + y - (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y**2 + 100 + b)) / b))


def _by_quadrature(w: Array, df: Array) -> Array:
    lower = w <= 0
    w = jnp.where(lower, -w, w)
    # The tail beyond w is negligible once the exponent has fallen by 32.
    half_width = ((jnp.sqrt(w**2 + 64) - w) / 2)[..., None]
    nodes = w[..., None] + half_width * (1 + _NODES.astype(w.dtype))
    u = nodes**2 / df[..., None]
    integrand = jnp.exp(-(nodes**2) / 2) * jnp.sqrt(u / -jnp.expm1(-u))
    tail = _density(jnp.zeros_like(df), df) * (half_width * _WEIGHTS.astype(w.dtype) * integrand).sum(-1)
    return jnp.where(lower, tail, 1 - tail)


def from_normal_score(score: Float[Array, "*shape"], df: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard t's quantile at the probability of a normal score, to a few percent.

    It takes the w of `_nearly_normal` to be normal.
    """
    exponent = jnp.maximum(score**2 / (df - 0.5), 1e-12)
    return score * jnp.sqrt(df / (df - 0.5) * jnp.expm1(exponent) / exponent)


def quantile(probability: Float[Array, ""], df: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard t's quantile."""
    start = from_normal_score(ndtri(probability), df)
    root = invert_cdf(
        lambda z: _by_quadrature(_nearly_normal(z, df), df),
        lambda z: _density(z, df),
        probability,
        start,
        1 + jnp.abs(start),
    )
    return jnp.where(probability == 0.5, 0, root)
