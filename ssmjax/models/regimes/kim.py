"""The step of Kim's filter (1994), which keeps one normal state for each recent history of regimes.

A history is a number whose digits are regimes, the latest last. A step appends a regime, and then merges the
histories that differ only in their oldest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssmjax.core.linalg import outer
from ssmjax.kalman.step import GaussianState
from ssmjax.markov.chain import Chain
from ssmjax.markov.logs import log_sum, normalized


def merge(states: GaussianState, weights: Float[Array, " member"]) -> GaussianState:
    """The normal distribution with the moments of a mixture."""
    mean = (weights[:, None] * states.mean).sum(0)
    moments = states.covariance + outer(states.mean - mean, states.mean - mean)
    return GaussianState(mean, (weights[:, None, None] * moments).sum(0))


class Histories(NamedTuple):
    """The state given each history, and the histories' log probabilities."""

    states: GaussianState
    log_weights: Float[Array, " history"]

    def lengthened(self, count: int) -> "Histories":
        """The same distribution over `count` histories, whose further digits are zeros."""
        which = jnp.arange(count) % len(self.log_weights)
        log_weights = jnp.where(jnp.arange(count) == which, self.log_weights[which], -jnp.inf)
        return Histories(jax.tree.map(lambda leaf: leaf[which], self.states), log_weights)


class Branches(NamedTuple):
    """The ways into each new history, one for each regime that may have been the oldest."""

    previous: Int[Array, "*time regime history"]
    """The history that each comes from."""
    log_moves: Float[Array, "*time regime history"]
    log_prior: Float[Array, "*time regime history"]
    """The log probability of each before the value."""
    log_densities: Float[Array, "*time regime history"]
    found: Any
    """What else the Kalman step gave for each."""

    @property
    def log_likelihood(self) -> Float[Array, "*time"]:
        return log_sum(log_sum(self.log_prior + self.log_densities))

    def as_chain(self) -> Chain:
        """The branches of a whole series as a chain of histories, which has the filter's likelihood."""
        count, weights = self.previous.shape[-1], self.log_moves + self.log_densities
        leads = self.previous[1:, :, None] == jnp.arange(count)[:, None]
        return Chain(
            log_sum(self.log_prior[0] + self.log_densities[0], 0),
            jnp.where(leads, weights[1:, :, None], -jnp.inf).max(1),
            jnp.zeros((len(weights), count)),
        )


def kim_step(
    histories: Histories,
    log_transition: Float[Array, "regime regime"],
    moves: Bool[Array, ""],
    advance: Callable,
) -> tuple[Histories, Branches]:
    """The histories after one value, and the branches that led to them. Unless the chain `moves`, all stay.

    `advance(state, previous_regime, regime)` gives the updated state, the value's log density, and any more.
    """
    oldest, new = jnp.arange(len(log_transition))[:, None], jnp.arange(len(histories.log_weights))
    previous = jnp.where(moves, (oldest * len(new) + new) // len(oldest), new)
    before, now = previous % len(oldest), jnp.broadcast_to(new % len(oldest), previous.shape)
    log_moves = jnp.where(moves, log_transition[before, now], jnp.where(oldest == 0, 0, -jnp.inf))
    states, log_weights = jax.tree.map(lambda leaf: leaf[previous], histories)
    states, log_densities, found = jax.vmap(jax.vmap(advance))(states, before, now)
    joint = log_weights + log_moves + log_densities
    states = jax.vmap(merge, 1)(states, jnp.exp(normalized(joint, 0)))
    branches = Branches(previous, log_moves, log_weights + log_moves, log_densities, found)
    return Histories(states, normalized(log_sum(joint, 0))), branches
