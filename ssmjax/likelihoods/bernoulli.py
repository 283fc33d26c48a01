"""Observations that are 0 or 1."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.likelihoods.base import Likelihood


class Bernoulli(Likelihood):
    r"""Yes or no, as 1 or 0, where the signal is the log odds: $P(y = 1) = 1 / (1 + e^{-f})$.

    A prediction's `mean` is the probability of a 1.
    """

    support: ClassVar[constraints.Constraint] = constraints.integer_interval(0, 1)

    @property
    def _takes(self) -> str:
        return "only 0 and 1"

    def log_density(self, y: Array, signal: Array) -> Array:
        return jax.nn.log_sigmoid((2 * y - 1) * signal)

    def locate(self, y: Array) -> tuple[Array, Array]:
        # The mean and the variance of the log odds after one value, from Jeffreys' prior.
        return 2 * (2 * y - 1), jnp.full_like(y, jnp.pi**2 - 4)

    def sample(self, signal: Array, key: PRNGKeyArray) -> Array:
        return jax.random.bernoulli(key, jax.nn.sigmoid(signal)).astype(signal.dtype)

    def predictive_moments(self, signal: Gaussian) -> tuple[Array, Array]:
        chance = jnp.minimum(jnp.exp(self.site(signal, jnp.ones_like(signal.mean)).log_density), 1)
        return chance, chance * (1 - chance)

    def predictive_cdf(self, signal: Gaussian) -> Callable[[Array], Array]:
        chance = self.predictive_moments(signal)[0]
        return lambda y: jnp.where(y < 0, 0, jnp.where(y < 1, 1 - chance, 1))
