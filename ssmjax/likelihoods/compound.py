"""The distribution of an observation whose signal is uncertain."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.roots import invert_cdf, invert_discrete_cdf


class Compound(Prediction):
    """A likelihood with its Gaussian `signal` integrated out. Its leaves repeat for each entry."""

    likelihood: Any
    signal: Gaussian

    @staticmethod
    def of(likelihood: Any, signal: Gaussian) -> "Compound":
        shape = signal.mean.shape
        return Compound(
            jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + jnp.shape(leaf)), likelihood), signal
        )

    @property
    def discrete(self) -> bool:
        return self.likelihood.support.is_discrete

    def _each(self, function: Callable, *arguments: Array) -> Any:
        """`function(likelihood, signal, *arguments)` for each entry in turn, which keeps the memory small."""
        own = self.signal.mean.shape
        shape = jnp.broadcast_shapes(own, *map(jnp.shape, arguments))

        def flat(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf, shape + leaf.shape[len(own) :]).reshape(-1, *leaf.shape[len(own) :])

        rows = (
            *jax.tree.map(flat, (self.likelihood, self.signal)),
            *(jnp.broadcast_to(a, shape).ravel() for a in arguments),
        )
        return jax.tree.map(lambda leaf: leaf.reshape(shape), jax.lax.map(lambda row: function(*row), rows))

    @jax.jit
    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self._each(
            lambda likelihood, signal: likelihood.predictive_moments(_bounded(signal))
        )
        unbounded = jnp.isinf(self.signal.variance) & ~jnp.isfinite(
            getattr(self.likelihood.support, "upper_bound", jnp.inf)
        )
        return mean, jnp.where(unbounded, jnp.inf, variance)

    @property
    def mean(self) -> Array:
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        return self._moments()[1]

    @jax.jit
    def cdf(self, y: Array) -> Array:
        y = jnp.asarray(y, dtype=self.signal.mean.dtype)
        return self._each(lambda likelihood, signal, y: likelihood.predictive_cdf(_bounded(signal))(y), y)

    @jax.jit
    def sample(self, key: PRNGKeyArray) -> Array:
        signal_key, key = jax.random.split(key)
        signals, places = self.signal.sample(signal_key), jnp.arange(self.signal.mean.size)
        return self._each(
            lambda likelihood, _, signal, place: likelihood.sample(signal, jax.random.fold_in(key, place)),
            signals,
            places.reshape(signals.shape),
        )

    def _quantile(self, probability: Array) -> Array:
        def one(likelihood: Any, signal: Gaussian) -> Array:
            cdf = likelihood.predictive_cdf(_bounded(signal))
            start, variance = _rough(likelihood, signal, probability)
            if self.discrete:
                return invert_discrete_cdf(cdf, probability, start, jnp.sqrt(variance))
            return invert_cdf(cdf, jax.grad(cdf), probability, start, jnp.sqrt(variance))

        return self._each(one)

    def _rough_quantile(self, probability: Array) -> Array:
        return self._each(lambda likelihood, signal: _rough(likelihood, signal, probability)[0])

    @jax.jit
    def _log_density(self, y: Array) -> Array:
        def one(likelihood: Any, signal: Gaussian, y: Array) -> Array:
            possible = likelihood.support(y) & jnp.isfinite(signal.variance)
            return jnp.where(
                possible, likelihood.site(signal, jnp.where(possible, y, jnp.nan)).log_density, -jnp.inf
            )

        return self._each(one, y)


def _bounded(signal: Gaussian) -> Gaussian:
    """A diffuse signal as a very wide one."""
    return Gaussian(signal.mean, jnp.where(jnp.isinf(signal.variance), 1e12, signal.variance))


def _rough(likelihood: Any, signal: Gaussian, probability: Array) -> tuple[Array, Array]:
    """The moments of `y` where the signal is at its own quantile."""
    return likelihood.predictive_moments(Gaussian(_bounded(signal).quantile(probability), 0 * signal.mean))
