"""A fixed linear recurrence with one input and one output, run by matrix products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import matvec


class Recurrence(NamedTuple):
    """At each step the output is `readout . state`, and then `state <- transition @ state + drive * input`.

    The tables take a whole block of steps at once, so that only the blocks need follow one another.
    """

    free: Float[Array, "block state"]
    """What the state before a block adds to each of its outputs."""
    forced: Float[Array, "block block"]
    """What each input (down) adds to each output (across)."""
    entry: Float[Array, "block state"]
    """What each input adds to the state after the block."""
    jump: Float[Array, "state state"]
    """The transition of a whole block."""

    @staticmethod
    def of(transition: Array, jump: Array, drive: Array, readout: Array, block: int) -> "Recurrence":
        both = jnp.stack([transition.T, transition])
        _, pairs = jax.lax.scan(
            lambda pair, _: (matvec(both, pair), pair), jnp.stack([readout, drive]), length=block
        )
        free, entry = pairs[:, 0], pairs[::-1, 1]
        # Rows one short of a repeated pattern each start one place earlier in it.
        pattern = jnp.pad(matvec(free, drive), (1, block))
        forced = jnp.tile(pattern, block)[: 2 * block**2].reshape(block, 2 * block)[:, :block]
        return Recurrence(free, forced, entry, jump)

    def run(
        self, states: Float[Array, "chunk state"], inputs: Float[Array, "chunk time"]
    ) -> tuple[Float[Array, "chunk state"], Float[Array, "chunk time"]]:
        """The last state and the outputs of each chunk, which is a whole number of blocks."""
        blocks = inputs.reshape(len(inputs), -1, len(self.free))
        with jax.default_matmul_precision("highest"):
            states, before = jax.lax.scan(
                lambda states, added: (states @ self.jump.T + added, states),
                states,
                (blocks @ self.entry).swapaxes(0, 1),
            )
            return states, (before.swapaxes(0, 1) @ self.free.T + blocks @ self.forced).reshape(inputs.shape)
