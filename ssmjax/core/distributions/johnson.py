"""Normal distributions with stretched tails, for which everything has a closed form."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.linalg import outer


class JohnsonSU(Prediction):
    r"""Johnson's (1949) symmetric SU distribution: a normal one whose tails are stretched.

    Where `normal` has the mean m and the standard deviation s, and z is its standardised value,

    $$
    y = m + s \sinh(k z) / k.
    $$

    Over a multivariate normal, each entry has its own k, `log_prob` is joint and quantiles are marginal.

    Args:
        normal: The distribution before stretching.
        tail: The positive k of each entry. Near zero it changes nothing.
    """

    normal: Gaussian | MultivariateGaussian
    tail: Float[Array, "*shape"]

    @property
    def mean(self) -> Array:
        return self.normal.mean

    @property
    def variance(self) -> Array:
        return self.normal.variance * jnp.expm1(2 * self.tail**2) / (2 * self.tail**2)

    @property
    def covariance(self) -> Float[Array, "*time output output"]:
        """The covariance over the last axis, where `normal` is multivariate."""
        if not isinstance(self.normal, MultivariateGaussian):
            raise AttributeError("This prediction holds each entry's own distribution, and no covariance.")
        unit, growth = outer(self._unit, self._unit), jnp.exp(self.tail**2 / 2)
        return unit * outer(growth, growth) * jnp.sinh(self.normal.covariance / unit)

    @property
    def _unit(self) -> Array:
        variance = self.normal.variance
        return jnp.sqrt(jnp.where(variance > 0, variance, 1)) / self.tail

    def stretch(self, values: Float[Array, "..."]) -> Array:
        """Values of `normal`, moved to the same quantiles of this distribution."""
        return self.mean + self._unit * jnp.sinh((values - self.mean) / self._unit)

    def _unstretch(self, y: Array) -> Array:
        return self.mean + self._unit * jnp.arcsinh((y - self.mean) / self._unit)

    def log_prob(self, y: ArrayLike) -> Array:
        return self._log_density(jnp.asarray(y, dtype=self.mean.dtype))

    def cdf(self, y: Array) -> Array:
        return self.normal.cdf(self._unstretch(y))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.stretch(self.normal.sample(key))

    def affine(self, shift: Array, scale: Array) -> "JohnsonSU":
        return JohnsonSU(self.normal.affine(shift, scale), self.tail)

    def _quantile(self, probability: Array) -> Array:
        offset = self._unit * jnp.sinh(self.tail * ndtri(probability))
        return self.mean + jnp.where(self.normal.variance == 0, 0, offset)

    def _log_density(self, y: Array) -> Array:
        missing = jnp.isnan(y)
        y = jnp.where(missing, self.mean, y)
        log_slope = jnp.log1p(((y - self.mean) / self._unit) ** 2) / 2
        joint = isinstance(self.normal, MultivariateGaussian)
        density = self.normal.log_prob(jnp.where(missing, jnp.nan, self._unstretch(y)))
        return density - (log_slope.sum(-1) if joint else log_slope)
