"""A distribution of the data, or of its logarithm."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import StudentT
from ssmjax.models.experts import RULED_OUT


def warp(y: Array, is_log: Array) -> Array:
    """The logarithm where `is_log`, which is NaN for a value that has none."""
    return jnp.where(is_log, jnp.where(y > 0, jnp.log(jnp.where(y > 0, y, 1)), jnp.nan), y)


def unwarp(value: Array, is_log: Array) -> Array:
    largest = jnp.log(jnp.finfo(value.dtype).max) / 4
    return jnp.where(is_log, jnp.exp(jnp.minimum(jnp.where(is_log, value, 0), largest)), value)


class Warped(Prediction):
    """`shift + scale * exp(inner)` where `is_log`, and `shift + scale * inner` elsewhere.

    The exponential of a Student-t has no moments, so `mean` and `variance` are those of the log-normal.
    """

    inner: StudentT
    is_log: Float[Array, "*shape"]
    shift: Float[Array, "*shape"]
    scale: Float[Array, "*shape"]

    def _outer(self, value: Array) -> Array:
        return self.shift + self.scale * unwarp(value, self.is_log)

    @property
    def mean(self) -> Array:
        skewed = (self.is_log > 0) & jnp.isfinite(self.inner.variance)
        return self._outer(self.inner.mean + jnp.where(skewed, self.inner.variance / 2, 0))

    @property
    def variance(self) -> Array:
        relative = jnp.expm1(jnp.where(self.is_log, self.inner.variance, 0))
        return jnp.where(
            self.is_log, relative * (self.mean - self.shift) ** 2, self.scale**2 * self.inner.variance
        )

    def cdf(self, y: Array) -> Array:
        value = warp((y - self.shift) / self.scale, self.is_log)
        return jnp.where(jnp.isnan(value), 0, self.inner.cdf(jnp.nan_to_num(value)))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self._outer(self.inner.sample(key))

    def affine(self, shift: Array, scale: Array) -> "Warped":
        return Warped(self.inner, self.is_log, shift + scale * self.shift, scale * self.scale)

    def _quantile(self, probability: Array) -> Array:
        return self._outer(self.inner._quantile(probability))

    def _rough_quantile(self, probability: Array) -> Array:
        return self._outer(self.inner._rough_quantile(probability))

    def _log_density(self, y: Array) -> Array:
        value = warp((y - self.shift) / self.scale, self.is_log)
        density = self.inner.log_prob(value) - jnp.log(self.scale) - self.is_log * jnp.nan_to_num(value)
        return jnp.where(jnp.isnan(value), RULED_OUT, density)
