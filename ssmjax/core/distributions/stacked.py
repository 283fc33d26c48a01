"""Predictions of unlike kinds, side by side."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction


class Stacked(Prediction):
    """Predictions of any kinds, side by side along a new last axis."""

    members: tuple[Prediction, ...]

    def _each(self, function: Callable[[Prediction, int], Array]) -> Array:
        return jnp.stack([function(member, k) for k, member in enumerate(self.members)], axis=-1)

    def _column(self, values: Array, k: int) -> Array:
        return jnp.broadcast_to(values, (*jnp.shape(values)[:-1], len(self.members)))[..., k]

    @property
    def discrete(self) -> bool:
        return all(member.discrete for member in self.members)

    @property
    def mean(self) -> Array:
        return self._each(lambda member, _: member.mean)

    @property
    def variance(self) -> Array:
        return self._each(lambda member, _: member.variance)

    def cdf(self, y: Array) -> Array:
        return self._each(lambda member, k: member.cdf(self._column(y, k)))

    def cdf_left(self, y: Array) -> Array:
        return self._each(lambda member, k: member.cdf_left(self._column(y, k)))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self._each(lambda member, k: member.sample(jax.random.fold_in(key, k)))

    def affine(self, shift: Array, scale: Array) -> "Stacked":
        members = enumerate(self.members)
        return Stacked(
            tuple(each.affine(self._column(shift, k), self._column(scale, k)) for k, each in members)
        )

    def _quantile(self, probability: Array) -> Array:
        return self._each(lambda member, _: member._quantile(probability))

    def _rough_quantile(self, probability: Array) -> Array:
        return self._each(lambda member, _: member._rough_quantile(probability))

    def _log_density(self, y: Array) -> Array:
        return self._each(lambda member, k: member._log_density(self._column(y, k)))
