"""A NumPyro distribution as a prediction."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import distributions
from numpyro.distributions import Distribution, constraints

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.roots import invert_cdf, invert_discrete_cdf

_CATEGORICAL = distributions.CategoricalProbs, distributions.CategoricalLogits
_MOST_SUMMED = 10**6


def _moment(distribution: Any, name: str) -> Array:
    """The mean or the variance. NumPyro gives none for categories, which are here the numbers from zero."""
    if not isinstance(distribution, _CATEGORICAL):
        return getattr(distribution, name)
    values = jnp.arange(distribution.probs.shape[-1])
    mean = (distribution.probs * values).sum(-1)
    return mean if name == "mean" else (distribution.probs * (values - mean[..., None]) ** 2).sum(-1)


def _cdf(distribution: Distribution, y: Array) -> Array:
    """NumPyro's own, or for counts that have none, the sum of their probabilities."""
    try:
        return distribution.cdf(y)
    except NotImplementedError:
        if not distribution.is_discrete:
            raise
    last = jnp.minimum(y, _MOST_SUMMED).max().astype(int)
    total = jax.lax.fori_loop(
        0, last + 1, lambda k, total: total + jnp.exp(distribution.log_prob(k)).ravel()[0], 0 * y.ravel()[0]
    )
    return jnp.minimum(total, 1)


def as_prediction(distribution: Distribution | Prediction) -> Prediction:
    if isinstance(distribution, Prediction):
        return distribution
    shape = distribution.shape()
    while isinstance(distribution, distributions.Independent | distributions.ExpandedDistribution):
        distribution = distribution.base_dist
    if isinstance(distribution, distributions.MultivariateNormal):
        return MultivariateGaussian(
            jnp.broadcast_to(distribution.mean, shape),
            jnp.broadcast_to(distribution.covariance_matrix, shape + shape[-1:]),
        )
    if isinstance(distribution, distributions.Normal):
        moments = distribution.mean, distribution.variance
        return Gaussian(*(jnp.broadcast_to(jnp.asarray(each, float), shape) for each in moments))
    if distribution.event_shape:
        raise ValueError(
            f"A {type(distribution).__name__} has no distribution for each entry. A vector of observations "
            "must be a MultivariateNormal, or independent entries of any family."
        )
    leaves, family = jax.tree.flatten(distribution)
    arguments = tuple(jnp.broadcast_to(leaf, shape + jnp.shape(leaf)[len(shape) :]) for leaf in leaves)
    return NumPyroPrediction(arguments, jnp.zeros(shape), jnp.ones(shape), family, distribution.is_discrete)


class NumPyroPrediction(Prediction):
    """`shift + scale *` a draw from a NumPyro family, whose arguments have the prediction's axes first.

    A NumPyro distribution stores its batch shape, which `scan` and `vmap` would leave out of date. So each
    entry's distribution is built only while it is used.
    """

    arguments: tuple[Array, ...]
    shift: Float[Array, "*shape"]
    scale: Float[Array, "*shape"]
    family: Any = eqx.field(static=True)
    is_count: bool = eqx.field(static=True)

    @property
    def discrete(self) -> bool:
        return self.is_count

    def _each(self, function: Callable[..., Array], *values: Array) -> Array:
        def entry(arguments: tuple, *values: Array) -> Array:
            return jnp.ravel(function(self.family.unflatten(arguments), *values))[0].astype(self.shift.dtype)

        shape, axes = jnp.broadcast_shapes(self.shift.shape, *map(jnp.shape, values)), self.shift.ndim
        arguments = tuple(
            jnp.broadcast_to(each, shape + each.shape[axes:]).reshape(-1, *each.shape[axes:])
            for each in self.arguments
        )
        return jax.vmap(entry)(
            arguments, *(jnp.broadcast_to(each, shape).ravel() for each in values)
        ).reshape(shape)

    @property
    def mean(self) -> Array:
        return self.shift + self.scale * self._each(lambda each: _moment(each, "mean"))

    @property
    def variance(self) -> Array:
        return self.scale**2 * self._each(lambda each: _moment(each, "variance"))

    def cdf(self, y: Array) -> Array:
        def cdf(each: Distribution, y: Array) -> Array:
            y = jnp.floor(y) if self.is_count else y
            if isinstance(each, _CATEGORICAL):
                return jnp.where(jnp.arange(each.probs.shape[-1]) <= y, each.probs, 0).sum(-1)
            if each.support is constraints.boolean:
                return jnp.where(y == 0, 1 - each.mean, y > 0)
            inside, usual = each.support(y), each.support.feasible_like(y)
            return jnp.where(inside, _cdf(each, jnp.where(inside, y, usual)), y > usual)

        try:
            return self._each(cdf, (y - self.shift) / self.scale)
        except NotImplementedError:
            raise NotImplementedError(
                f"NumPyro's {self.family.node_data()[0].__name__} has no cdf, so its predictions have no "
                "quantiles. Take those of ssmjax.sample's paths."
            ) from None

    def cdf_left(self, y: Array) -> Array:
        # Half a step below a count, so that rounding cannot put it on either side of another.
        below = jnp.ceil((y - self.shift) / self.scale - 1e-6) - 0.5
        return self.cdf(self.shift + self.scale * below if self.is_count else y)

    def sample(self, key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, self.shift.shape)
        return self.shift + self.scale * self._each(lambda each, key: each.sample(key), keys)

    def affine(self, shift: Array, scale: Array) -> "NumPyroPrediction":
        return replace(self, shift=shift + scale * self.shift, scale=scale * self.scale)

    def _rough_quantile(self, probability: Array) -> Array:
        mean, deviation = self.mean, jnp.sqrt(self.variance)
        return jnp.where(jnp.isfinite(mean), mean, self.shift) + ndtri(probability) * jnp.where(
            jnp.isfinite(deviation), deviation, self.scale
        )

    def _quantile(self, probability: Array) -> Array:
        width = self._rough_quantile(jnp.full_like(probability, 0.9)) - self._rough_quantile(
            0 * probability + 0.5
        )
        start = self._rough_quantile(probability)
        if self.is_count:
            return invert_discrete_cdf(self.cdf, probability, start, width)
        return invert_cdf(self.cdf, lambda y: jnp.exp(self._log_density(y)), probability, start, width)

    def _log_density(self, y: Array) -> Array:
        def log_density(each: Distribution, y: Array) -> Array:
            inside = each.support(y)
            y = jnp.where(inside, y, each.support.feasible_like(y))
            return jnp.where(
                inside, each.log_prob(y.astype(int) if isinstance(each, _CATEGORICAL) else y), -jnp.inf
            )

        found = self._each(log_density, (y - self.shift) / self.scale)
        return found if self.is_count else found - jnp.log(self.scale)
