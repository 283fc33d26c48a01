"""A fixed linear recurrence with one input and one output, run by matrix products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.linalg import matmul, matvec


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

    @staticmethod
    def of(
        transition: Float[Array, "state state"],
        drive: Float[Array, " state"],
        readout: Float[Array, " state"],
        block: int,
    ) -> "Recurrence":
        """`block` is a power of two."""

        def step(pair: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
            return (matvec(transition.T, pair[0]), matvec(transition, pair[1])), pair

        _, (free, entry) = jax.lax.scan(step, (readout, drive), length=block)
        jump, _ = jax.lax.scan(lambda m, _: (matmul(m, m), None), transition, length=int(np.log2(block)))
        # Rows one short of a repeated pattern each start one place earlier in it.
        pattern = jnp.pad(matvec(free, drive), (1, block))
        forced = jnp.tile(pattern, block)[: 2 * block**2].reshape(block, 2 * block)[:, :block]
        return Recurrence(free, forced, entry[::-1], jump)

    def run(
        self, state: Float[Array, " state"], inputs: Float[Array, " time"]
    ) -> tuple[Float[Array, " state"], Float[Array, " time"]]:
        """The last state and the outputs, for a whole number of blocks."""
        blocks = inputs.reshape(-1, len(self.free))
        with jax.default_matmul_precision("highest"):
            state, before = jax.lax.scan(
                lambda state, added: (matvec(self.jump, state) + added, state), state, blocks @ self.entry
            )
            return state, (before @ self.free.T + blocks @ self.forced).ravel()
