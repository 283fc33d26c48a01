"""The forward and backward passes, the most likely path, and draws of a hidden Markov chain.

With `parallel=True`, each runs as an associative scan, whose depth is the logarithm of the series' length
(Hassan, Särkkä and García-Fernández 2021).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssmjax.core.linalg import vecmat
from ssmjax.markov.logs import log_sum, normalized, safe_log


class Mixing(NamedTuple):
    """A chain's one transition, where that gives every regime a fair chance before each later value.

    No product can then underflow, and the passes multiply probabilities, which is several times faster.
    """

    transition: Float[Array, "regime regime"]
    moves: Bool[Array, " time-1"]
    """False where the regime stays as it is. No value may be seen there."""


def is_mixing(transition: Float[Array, "regime regime"]) -> Bool[Array, ""]:
    return transition.min() > jnp.finfo(transition.dtype).tiny ** 0.25


class Chain(NamedTuple):
    """A hidden Markov chain, given its data. The weights need not sum to one."""

    log_start: Float[Array, " regime"]
    """The regime at the first time."""
    log_transition: Float[Array, "*matrix regime regime"]
    """From regime i to j: one matrix, one for each step, or a few for `which` to pick from."""
    log_likelihoods: Float[Array, "time regime"]
    which: Int[Array, " time-1"] | None = None
    mixing: Mixing | None = None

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


def _mixing_messages(mixing: Mixing, likelihoods: Array, reverse: bool) -> tuple[Array, Array]:
    """`_messages` as probabilities, from equal weights; and the sum that each step divided by."""
    transition = mixing.transition.T if reverse else mixing.transition

    def step(message: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        joint = message * row[0]
        return jnp.where(row[1], vecmat(joint, transition), joint) / joint.sum(), (message, joint.sum())

    rows = likelihoods, jnp.pad(mixing.moves, (1, 0) if reverse else (0, 1))
    return jax.lax.scan(step, jnp.ones(len(transition)), rows, reverse=reverse)[1]


def _mixing_likelihoods(chain: Chain) -> tuple[Float[Array, "time regime"], Float[Array, ""]]:
    """The likelihoods, with the start in the first, each over its largest; and the log of those scales."""
    logs = chain.log_likelihoods + jnp.where(
        jnp.arange(len(chain.log_likelihoods))[:, None], 0, chain.log_start
    )
    largest = jax.lax.stop_gradient(logs.max(1, keepdims=True))
    return jnp.exp(jnp.where(largest == -jnp.inf, 0, logs - largest)), largest.sum()


def forward(chain: Chain, parallel: bool = False) -> Forward:
    """The filter. The likelihood's gradient in each of the chain's arrays is how often its entries occur."""
    if chain.mixing is None or parallel:
        messages = _messages(chain, log_sum, parallel)
        # The scales that the messages lost are constants to the gradient.
        joint = messages + chain.log_likelihoods
        log_likelihood = jax.lax.stop_gradient(joint[:-1].max(1)).sum() + log_sum(joint[-1])
    else:
        likelihoods, log_scale = _mixing_likelihoods(chain)
        messages, sums = _mixing_messages(chain.mixing, likelihoods, reverse=False)
        messages, log_likelihood = (
            safe_log(messages).at[0].set(chain.log_start),
            log_scale + jnp.log(sums).sum(),
        )
    return Forward(log_likelihood, normalized(messages), normalized(messages + chain.log_likelihoods))


def backward(chain: Chain, parallel: bool = False, total: Callable = log_sum) -> Float[Array, "time regime"]:
    """The log likelihood of all later values given each time's regime, up to a constant for each time."""
    return _messages(chain.reversed(), total, parallel)[::-1]


def smooth(chain: Chain, parallel: bool = False) -> Float[Array, "time regime"]:
    """The probability of each time's regime, given all the values."""
    if chain.mixing is None or parallel:
        return jnp.exp(
            normalized(
                _messages(chain, log_sum, parallel) + chain.log_likelihoods + backward(chain, parallel)
            )
        )
    likelihoods = _mixing_likelihoods(chain)[0]
    before, after = (_mixing_messages(chain.mixing, likelihoods, each)[0] for each in (False, True))
    joint = before * likelihoods * after
    return joint / joint.sum(1, keepdims=True)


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
