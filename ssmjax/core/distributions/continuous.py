"""Normal and Student-t distributions."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssmjax.core.distributions import student
from ssmjax.core.distributions.base import Prediction, array_field
from ssmjax.core.linalg import divide, ldl, matvec, safe_sqrt, square_root


def gaussian_log_density(error: Float[Array, "*shape"], variance: Float[Array, "*shape"]) -> Array:
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + error * divide(error, variance))


def _offset(standard: Array, variance: Array) -> Array:
    """A standard quantile in the data's units. The median stays put even where the variance is infinite."""
    return standard * safe_sqrt(jnp.where(standard == 0, 1, variance))


class Gaussian(Prediction):
    """Independent normal distributions.

    Args:
        mean: An array of any shape.
        variance: In the same shape. It is infinite where a diffuse start is not yet identified.
    """

    mean: Float[Array, "*shape"] = array_field()
    variance: Float[Array, "*shape"] = array_field()

    def cdf(self, y: Array) -> Array:
        return ndtr((y - self.mean) / jnp.sqrt(self.variance))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.mean + safe_sqrt(self.variance) * jax.random.normal(key, self.mean.shape, self.mean.dtype)

    def affine(self, shift: Array, scale: Array) -> "Gaussian":
        return Gaussian(shift + scale * self.mean, scale**2 * self.variance)

    def _quantile(self, probability: Array) -> Array:
        return self.mean + _offset(ndtri(probability), self.variance)

    def _log_density(self, y: Array) -> Array:
        return gaussian_log_density(y - self.mean, self.variance)


class StudentT(Prediction):
    """Student-t distributions.

    Args:
        mean: An array of any shape.
        variance: The variance itself, and not the squared scale.
        df: The degrees of freedom, above 2.
    """

    mean: Float[Array, "*shape"] = array_field()
    variance: Float[Array, "*shape"] = array_field()
    df: Float[Array, "*shape"] = array_field()

    @property
    def _squared_scale(self) -> Array:
        return self.variance * (self.df - 2) / self.df

    def cdf(self, y: Array) -> Array:
        return student.cdf((y - self.mean) / jnp.sqrt(self._squared_scale), self.df)

    def sample(self, key: PRNGKeyArray) -> Array:
        standard = jax.random.t(key, self.df, self.mean.shape, self.mean.dtype)
        return self.mean + safe_sqrt(self._squared_scale) * standard

    def affine(self, shift: Array, scale: Array) -> "StudentT":
        return StudentT(shift + scale * self.mean, scale**2 * self.variance, self.df)

    def _quantile(self, probability: Array) -> Array:
        return self.mean + _offset(student.quantile(probability, self.df), self._squared_scale)

    def _rough_quantile(self, probability: Array) -> Array:
        return self.mean + _offset(
            student.from_normal_score(ndtri(probability), self.df), self._squared_scale
        )

    def _log_density(self, y: Array) -> Array:
        squared_distance = (y - self.mean) ** 2 / self.variance
        return student.log_density(squared_distance, jnp.log(self.variance), 1, self.df)


class MultivariateGaussian(Prediction):
    """A normal distribution over the last axis. `log_prob` is joint; quantiles are marginal.

    Args:
        mean: Times by outputs.
        covariance: Times by outputs by outputs. It may be singular.
    """

    mean: Float[Array, "*time output"] = array_field()
    covariance: Float[Array, "*time output output"] = array_field()

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self.covariance, axis1=-2, axis2=-1)

    def log_prob(self, y: ArrayLike) -> Array:
        return self._log_density(jnp.asarray(y, dtype=self.mean.dtype))

    def cdf(self, y: Array) -> Array:
        return Gaussian(self.mean, self.variance).cdf(y)

    def sample(self, key: PRNGKeyArray) -> Array:
        root = jnp.vectorize(square_root, signature="(n,n)->(n,n)")(self.covariance)
        return self.mean + matvec(root, jax.random.normal(key, self.mean.shape, self.mean.dtype))

    def affine(self, shift: Array, scale: Array) -> "MultivariateGaussian":
        scale = jnp.broadcast_to(scale, self.mean.shape)
        return MultivariateGaussian(
            shift + scale * self.mean, scale[..., :, None] * self.covariance * scale[..., None, :]
        )

    def _quantile(self, probability: Array) -> Array:
        return Gaussian(self.mean, self.variance)._quantile(probability)

    def _log_density(self, y: Array) -> Array:
        def joint(error: Array, covariance: Array) -> Array:
            seen = ~jnp.isnan(error)
            _, variances, errors = ldl(mask_covariance(covariance, seen), jnp.where(seen, error, 0)[:, None])
            return jnp.where(seen, gaussian_log_density(errors[:, 0], variances), 0).sum()

        density = jnp.vectorize(joint, signature="(n),(n,n)->()")(y - self.mean, self.covariance)
        return jnp.where(jnp.isnan(self.mean).any(-1), jnp.nan, density)


def mask_covariance(covariance: Float[Array, "n n"], seen: Array) -> Float[Array, "n n"]:
    """The covariance of the entries seen, with an independent unit variance in place of each other one."""
    return jnp.where(seen[:, None] & seen, covariance, jnp.eye(len(seen), dtype=covariance.dtype))
