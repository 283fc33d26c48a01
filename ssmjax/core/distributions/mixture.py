"""Mixtures of distributions."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.roots import invert_cdf, invert_discrete_cdf


class Mixture(Prediction):
    r"""A mixture: $p(y) = \sum_k w_k \, p_k(y)$.

    Args:
        components: The $p_k$, along the last axis.
        log_weights: The $\log w_k$, normalised, in the same shape.
    """

    components: Prediction
    log_weights: Float[Array, "*shape member"]

    def _average(self, values: Array) -> Array:
        weights = jnp.exp(self.log_weights)
        return (weights * jnp.where(weights == 0, 0, values)).sum(-1)

    @property
    def discrete(self) -> bool:
        return self.components.discrete

    @property
    def mean(self) -> Array:
        return self._average(self.components.mean)

    @property
    def variance(self) -> Array:
        return self._average(self.components.variance + (self.components.mean - self.mean[..., None]) ** 2)

    def cdf(self, y: Array) -> Array:
        return self._average(self.components.cdf(jnp.asarray(y)[..., None]))

    def cdf_left(self, y: Array) -> Array:
        return self._average(self.components.cdf_left(jnp.asarray(y)[..., None]))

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
        guesses, widths = (
            self.components._rough_quantile(probability),
            self.components._rough_quantile(jnp.full_like(probability, 0.75))
            - self.components._rough_quantile(jnp.full_like(probability, 0.25)),
        )
        heaviest = jnp.argmax(self.log_weights, axis=-1, keepdims=True)
        start, width = (jnp.take_along_axis(each, heaviest, axis=-1)[..., 0] for each in (guesses, widths))
        if self.discrete:
            return invert_discrete_cdf(self.cdf, probability, start, width)
        return invert_cdf(self.cdf, lambda y: jnp.exp(self._log_density(y)), probability, start, width)

    def _log_density(self, y: Array) -> Array:
        return logsumexp(self.log_weights + self.components._log_density(y[..., None]), axis=-1)


def equal_mixture(predictions: Prediction) -> Mixture:
    """An equal mixture over the first axis. Of a vector's distribution, it keeps the marginals."""
    predictions = predictions._marginals if isinstance(predictions, VectorMixture) else predictions
    if isinstance(predictions, MultivariateGaussian):
        predictions = Gaussian(predictions.mean, predictions.variance)
    last = predictions.mean.ndim - 1
    predictions = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, last), predictions)
    return Mixture(predictions, jnp.full_like(predictions.mean, -jnp.log(predictions.mean.shape[-1])))


def joint_log_prob(prediction: Prediction, y: Array, is_vector: bool) -> Array:
    """The log density of whole values, whose entries the prediction takes jointly or as independent."""
    is_joint = not is_vector or isinstance(prediction, MultivariateGaussian)
    return prediction.log_prob(y) if is_joint else prediction.log_prob(y).sum(-1)


class VectorMixture(Prediction):
    """A mixture of distributions of a vector. `log_prob` and `sample` are joint; quantiles are marginal."""

    components: Prediction
    """As times by members by outputs."""
    log_weights: Float[Array, "*time member"]

    @property
    def _marginals(self) -> Mixture:
        each, axis = self.components, self.log_weights.ndim
        each = Gaussian(each.mean, each.variance) if isinstance(each, MultivariateGaussian) else each
        each = jax.tree.map(lambda leaf: leaf.swapaxes(axis - 1, axis), each)
        return Mixture(each, jnp.broadcast_to(self.log_weights[..., None, :], each.mean.shape))

    @property
    def discrete(self) -> bool:
        return self.components.discrete

    @property
    def mean(self) -> Array:
        return self._marginals.mean

    @property
    def variance(self) -> Array:
        return self._marginals.variance

    def cdf(self, y: Array) -> Array:
        return self._marginals.cdf(y)

    def log_prob(self, y: ArrayLike) -> Array:
        return self._log_density(jnp.asarray(y, dtype=self.log_weights.dtype))

    def sample(self, key: PRNGKeyArray) -> Array:
        member_key, draw_key = jax.random.split(key)
        member = jax.random.categorical(member_key, self.log_weights)[..., None, None]
        return jnp.take_along_axis(self.components.sample(draw_key), member, axis=-2)[..., 0, :]

    def affine(self, shift: Array, scale: Array) -> "VectorMixture":
        shift, scale = (jnp.broadcast_to(each, self.mean.shape)[..., None, :] for each in (shift, scale))
        return VectorMixture(self.components.affine(shift, scale), self.log_weights)

    def _quantile(self, probability: Array) -> Array:
        return self._marginals._quantile(probability)

    def _log_density(self, y: Array) -> Array:
        return logsumexp(self.log_weights + joint_log_prob(self.components, y[..., None, :], True), axis=-1)


def mixture_of(components: Prediction, log_weights: Float[Array, "time member"]) -> Mixture | VectorMixture:
    """The mixture of components that are times by members, and by outputs if a value is a vector."""
    return (Mixture if components.mean.ndim == 2 else VectorMixture)(components, log_weights)
