"""Predictive distributions. Each is a pytree whose leading axes are time, or time and output."""

import abc
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssmjax.core import student
from ssmjax.core.checks import is_concrete
from ssmjax.core.linalg import eliminate, matvec, safe_sqrt, square_root
from ssmjax.core.roots import invert_cdf


class Prediction(eqx.Module):
    """What a model says about observations it has not seen: `mean`, `variance` and the methods below."""

    if TYPE_CHECKING:  # mypy would take an AbstractVar for an argument of every subclass's constructor.

        @property
        def mean(self) -> Float[Array, "*shape"]: ...

        @property
        def variance(self) -> Float[Array, "*shape"]: ...
    else:
        mean: eqx.AbstractVar[Float[Array, "*shape"]]
        variance: eqx.AbstractVar[Float[Array, "*shape"]]

    def quantile(self, probability: ArrayLike) -> Float[Array, "..."]:
        """The quantile of each entry. Several probabilities make a new first axis."""
        if is_concrete(probability):
            concrete = np.asarray(probability)
            if not ((concrete > 0) & (concrete < 1)).all():
                raise ValueError(f"probability must lie between 0 and 1, as in 0.9; got {probability}.")
        return _quantiles(self, jnp.asarray(probability, dtype=self.mean.dtype))

    def log_prob(self, y: ArrayLike) -> Float[Array, "..."]:
        """The log density of `y`. A missing value (NaN) scores zero."""
        y = jnp.asarray(y, dtype=self.mean.dtype)
        missing = jnp.isnan(y)
        return jnp.where(missing, 0, self._log_density(jnp.where(missing, 1, y)))

    @abc.abstractmethod
    def cdf(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The probability that each entry is at most `y`."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Float[Array, "*shape"]:
        """One draw, independent across times. For joint paths, use `ssmjax.sample`."""

    @abc.abstractmethod
    def affine(self, shift: Float[Array, "..."], scale: Float[Array, "..."]) -> Self:
        """The distribution of `shift + scale * y`, for a positive scale."""

    @abc.abstractmethod
    def _quantile(self, probability: Float[Array, ""]) -> Float[Array, "*shape"]: ...

    @abc.abstractmethod
    def _log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]: ...

    def _rough_quantile(self, probability: Float[Array, ""]) -> Float[Array, "*shape"]:
        """A cheap start for the search of a mixture's quantile."""
        return self._quantile(probability)


@jax.jit
def _quantiles(prediction: Prediction, probability: Array) -> Array:
    values = jax.vmap(prediction._quantile)(probability.ravel())
    return values.reshape(probability.shape + values.shape[1:])


def gaussian_log_density(error: Float[Array, "*shape"], variance: Float[Array, "*shape"]) -> Array:
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + error**2 / variance)


def _offset(standard: Array, variance: Array) -> Array:
    """A standard quantile in the data's units. The median stays put even where the variance is infinite."""
    return standard * safe_sqrt(jnp.where(standard == 0, 1, variance))


def _array_field() -> Any:
    """A field that also takes Python's numbers and lists."""
    return eqx.field(converter=lambda value: value if hasattr(value, "dtype") else jnp.asarray(value, float))


class Gaussian(Prediction):
    """Independent normal distributions."""

    mean: Float[Array, "*shape"] = _array_field()
    variance: Float[Array, "*shape"] = _array_field()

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
    """Student-t distributions, given by their variance (not their scale) and `df > 2`."""

    mean: Float[Array, "*shape"] = _array_field()
    variance: Float[Array, "*shape"] = _array_field()
    df: Float[Array, "*shape"] = _array_field()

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
        return self.mean + _offset(student.rough_quantile(probability, self.df), self._squared_scale)

    def _log_density(self, y: Array) -> Array:
        squared_distance = (y - self.mean) ** 2 / self.variance
        return student.log_density(squared_distance, jnp.log(self.variance), 1, self.df)


class MultivariateGaussian(Prediction):
    """A normal distribution over the last axis. `log_prob` is joint; quantiles are marginal."""

    mean: Float[Array, "*time output"] = _array_field()
    covariance: Float[Array, "*time output output"] = _array_field()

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
            _, variances, errors = eliminate(
                mask_covariance(covariance, seen), jnp.where(seen, error, 0)[:, None]
            )
            return jnp.where(seen, gaussian_log_density(errors[:, 0], variances), 0).sum()

        density = jnp.vectorize(joint, signature="(n),(n,n)->()")(y - self.mean, self.covariance)
        return jnp.where(jnp.isnan(self.mean).any(-1), jnp.nan, density)


def mask_covariance(covariance: Float[Array, "n n"], seen: Array) -> Float[Array, "n n"]:
    """The covariance of the entries seen, with an independent unit variance in place of each other one."""
    return jnp.where(seen[:, None] & seen, covariance, jnp.eye(len(seen), dtype=covariance.dtype))


class Mixture(Prediction):
    """A mixture over the last axis of `components`, with normalised `log_weights` of the same shape."""

    components: Prediction
    log_weights: Float[Array, "*shape member"]

    def _average(self, values: Array) -> Array:
        weights = jnp.exp(self.log_weights)
        return (weights * jnp.where(weights == 0, 0, values)).sum(-1)

    @property
    def mean(self) -> Array:
        return self._average(self.components.mean)

    @property
    def variance(self) -> Array:
        return self._average(self.components.variance + (self.components.mean - self.mean[..., None]) ** 2)

    def cdf(self, y: Array) -> Array:
        return self._average(self.components.cdf(jnp.asarray(y)[..., None]))

    def sample(self, key: PRNGKeyArray) -> Array:
        member_key, draw_key = jax.random.split(key)
        member = jax.random.categorical(member_key, self.log_weights)
        return jnp.take_along_axis(self.components.sample(draw_key), member[..., None], axis=-1)[..., 0]

    def affine(self, shift: Array, scale: Array) -> "Mixture":
        components = self.components.affine(jnp.asarray(shift)[..., None], jnp.asarray(scale)[..., None])
        return Mixture(components, self.log_weights)

    def _rough_quantile(self, probability: Array) -> Array:
        return self._average(self.components._rough_quantile(probability))

    def _quantile(self, probability: Array) -> Array:
        # Start from the heaviest member, since one wild member would drag an average far away.
        guesses, spreads = (
            self.components._rough_quantile(probability),
            self.components._rough_quantile(jnp.full_like(probability, 0.75))
            - self.components._rough_quantile(jnp.full_like(probability, 0.25)),
        )
        heaviest = jnp.argmax(self.log_weights, axis=-1, keepdims=True)
        start, width = (jnp.take_along_axis(each, heaviest, axis=-1)[..., 0] for each in (guesses, spreads))
        return invert_cdf(self.cdf, lambda y: jnp.exp(self._log_density(y)), probability, start, width)

    def _log_density(self, y: Array) -> Array:
        return logsumexp(self.log_weights + self.components._log_density(y[..., None]), axis=-1)
