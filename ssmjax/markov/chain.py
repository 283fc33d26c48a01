"""The forward and backward passes, the most likely path, and draws of a hidden Markov chain.

With `parallel=True`, each runs as an associative scan, whose depth is the logarithm of the series' length
(Hassan, Särkkä and García-Fernández 2021).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssmjax.markov.logs import log_sum, normalized


class Chain(NamedTuple):
    """A hidden Markov chain, given its data. The weights need not sum to one."""

    log_start: Float[Array, " regime"]
    """The regime at the first time."""
    log_transition: Float[Array, "*matrix regime regime"]
    """From regime i to j: one matrix, one for each step, or a few for `which` to pick from."""
    log_likelihoods: Float[Array, "time regime"]
    which: Int[Array, " time-1"] | None = None

    @property
    def steps(self) -> Int[Array, " time-1"]:
        """The argument of `log_step` for each step."""
        return jnp.arange(len(self.log_likelihoods) - 1) if self.which is None else self.which

    def log_step(self, step: Int[Array, ""]) -> Float[Array, "regime regime"]:
        if self.log_transition.ndim == 2:
            return self.log_transition
        return self.log_transition[step] if len(self.log_transition) else self.log_transition.sum(0)

    def reversed(self) -> "Chain":
        return Chain(
            jnp.zeros_like(self.log_start),
            self.log_transition.mT,
            self.log_likelihoods[::-1],
            self.steps[::-1],
        )


class Forward(NamedTuple):
    """The log likelihood; and the log probabilities of each time's regime, before and after its value."""

    log_likelihood: Float[Array, ""]
    predicted: Float[Array, "time regime"]
    filtered: Float[Array, "time regime"]


def _scaled(logs: Array, axis: tuple[int, ...] = (-1,)) -> Array:
    """The logarithms less their largest, which keeps a long product in range."""
    largest = jax.lax.stop_gradient(logs.max(axis, keepdims=True))
    return logs - jnp.where(largest == -jnp.inf, 0, largest)


def _messages(chain: Chain, total: Callable, parallel: bool) -> Float[Array, "time regime"]:
    """The log weight of each time's regime before its value, where `total` sums or maximises over the past.

    The weights of the time before are scaled so that the largest is one.
    """

    def onward(joint: Array, step: Array) -> Array:
        return total(_scaled(joint)[:, None] + chain.log_step(step), 0)

    def step(message: Array, row: tuple) -> tuple[Array, Array]:
        return (onward(message + row[0], row[1]),) * 2

    def product(early: Array, late: Array) -> Array:
        return _scaled(total(early[..., None] + late[..., None, :, :], -2), (-2, -1))

    first, steps, likelihoods = chain.log_start + chain.log_likelihoods[0], chain.steps, chain.log_likelihoods
    if parallel and len(steps):
        factors = jax.vmap(chain.log_step)(steps[:-1]) + likelihoods[1:-1, None]
        factors = jnp.concatenate([jnp.broadcast_to(first, (1, len(first), len(first))), factors])
        later = jax.vmap(onward)(jax.lax.associative_scan(product, factors)[:, 0], steps)
    else:
        later = jax.lax.scan(step, chain.log_start, (likelihoods[:-1], steps))[1]
    return jnp.concatenate([chain.log_start[None], later])


def forward(chain: Chain, parallel: bool = False) -> Forward:
    """The filter. The likelihood's gradient in each of the chain's arrays is how often its entries occur."""
    messages = _messages(chain, log_sum, parallel)
    joint = messages + chain.log_likelihoods
    # The scales that the messages lost are constants to the gradient.
    log_likelihood = jax.lax.stop_gradient(joint[:-1].max(1)).sum() + log_sum(joint[-1])
    return Forward(log_likelihood, normalized(messages), normalized(joint))


def backward(chain: Chain, parallel: bool = False, total: Callable = log_sum) -> Float[Array, "time regime"]:
    """The log likelihood of all later values given each time's regime, up to a constant for each time."""
    return _messages(chain.reversed(), total, parallel)[::-1]


def smooth(chain: Chain, parallel: bool = False) -> Float[Array, "time regime"]:
    """The log probability of each time's regime, given all the values."""
    return normalized(_messages(chain, log_sum, parallel) + chain.log_likelihoods + backward(chain, parallel))


def _follow(chain: Chain, scores: Float[Array, "time regime"], parallel: bool) -> Int[Array, " time"]:
    """The path that takes, at each time, the regime with the best sum of its score and its transition."""
    first, rows = jnp.argmax(chain.log_start + scores[0]), (chain.steps, scores[1:])

    def step(regime: Array, row: tuple) -> tuple[Array, Array]:
        return (jnp.argmax(chain.log_step(row[0])[regime] + row[1]),) * 2

    if not parallel:
        return jnp.append(first, jax.lax.scan(step, first, rows)[1])
    choices = jax.vmap(lambda regime: jax.vmap(step, (None, 0))(regime, rows)[0], out_axes=1)(
        jnp.arange(scores.shape[1])
    )
    choices = jax.lax.associative_scan(lambda early, late: jnp.take_along_axis(late, early, 1), choices)
    return jnp.append(first, choices[:, first])


def viterbi(chain: Chain, parallel: bool = False) -> Int[Array, " time"]:
    """The most likely path of regimes."""
    return _follow(chain, chain.log_likelihoods + backward(chain, parallel, jnp.max), parallel)


def draw(
    chain: Chain, key: PRNGKeyArray, parallel: bool = False, names: Int[Array, " time"] | None = None
) -> Int[Array, " time"]:
    """A path of regimes, given all the values. A time's random numbers follow from its entry of `names`."""
    length, count = chain.log_likelihoods.shape
    noise = jax.vmap(lambda name: jax.random.gumbel(jax.random.fold_in(key, name), (count,)))(
        jnp.arange(length) if names is None else names
    )
    return _follow(chain, chain.log_likelihoods + backward(chain, parallel) + noise, parallel)
