"""The chance that a value lies on the lower bound: a closed day, a gap in demand, or the end of a product.

Each expert counts the zeros with a discount of its own, over all steps or at each position of a season, and
lets the latest value linger for a while. The experts are weighted by their recent likelihood.

A run of zeros that comes out of the blue is an *outage*, and is kept from the experts. The longer it has
lasted, the likelier it is to go on, and to be the end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.models.combination.ring import Ring

_RATES = (0.005, 0.03, 0.08, 0.2)
_PERSISTENCES = np.array([0.0, 0.3, 0.7, 0.99])
_LOG_PRIOR = np.array([0.0, -1.0, -2.5, -4.0])[:, None, None] + np.array([0.0, 0.0, 0.0, -0.5])
_SEASON_PENALTY = 1.5
_SHRINKAGE = 1.0
"""How many values at a position the overall share counts for."""
_TEMPERATURE = 0.7
_DISCOUNT = 0.985
_LEAST_CHANCE = 0.003
_RARE = 0.01
"""The share of zeros below which a run of them is an outage, after a long enough time with none."""
_LEAST_QUIET = 16
_ENDINGS = 0.04
"""The odds that an outage is for good. The others reach a length n with the chance 1 / n**3."""


def outside(x: Any, ranges: Any) -> Any:
    """Whether any of the first inputs is outside its range, in NumPy or JAX."""
    x = x[..., : len(ranges)]
    return ((x < ranges[:, 0]) | (x > ranges[:, 1])).any(-1)


class ZeroInputs(NamedTuple):
    """A range for each input. Outside it, the input settles whether the value is on the lower bound."""

    zero: Float[Array, "input 2"]
    nonzero: Float[Array, "input 2"]


class Zeros(NamedTuple):
    counts: tuple[Ring, ...]
    """Of zeros and of all values, for a period of one and then for each season."""
    scores: Float[Array, "persistence period rate"]
    last: Float[Array, ""]
    """Whether the latest value was zero."""
    last_time: Float[Array, ""]
    quiet: Float[Array, ""]
    """How many values there have been since the last zero."""
    outage: Float[Array, ""]
    """How many zeros the present outage has, if there is one."""

    @staticmethod
    def initial(periods: tuple[int, ...]) -> "Zeros":
        counts = tuple(Ring.full(period, (2, len(_RATES))) for period in (1, *periods))
        scores, none = jnp.zeros((len(_PERSISTENCES), len(counts), len(_RATES))), jnp.zeros(())
        return Zeros(counts, scores, none, jnp.array(-1e9, float), none, none)

    def _chances(self, t: Array) -> Float[Array, "persistence period rate"]:
        counts = jnp.stack([table.read(t) for table in self.counts])
        overall = counts[0, 0] / jnp.maximum(counts[0, 1], 1)
        shares = (counts[:, 0] + _SHRINKAGE * overall) / (counts[:, 1] + _SHRINKAGE)
        lingering = jnp.exp(np.log(_PERSISTENCES + 1e-30) * jnp.maximum(t - self.last_time, 1))
        return shares + lingering[:, None, None] * (self.last - shares)

    def chance(self, t: Array) -> Float[Array, ""]:
        seasonal = (np.arange(len(self.counts)) > 0)[:, None]
        weights = jax.nn.softmax(
            _LOG_PRIOR - _SEASON_PENALTY * seasonal + _TEMPERATURE * self.scores, axis=None
        )
        length = jnp.maximum(self.outage, 1)
        lasts = (_ENDINGS + (length + jnp.maximum(t - self.last_time, 1)) ** -3) / (_ENDINGS + length**-3)
        return jnp.clip((weights * self._chances(t)).sum(), lasts * (self.outage > 0), 1 - 1e-6)

    def update(self, t: Array, zero: Array, seen: Array) -> "Zeros":
        chances, (zeros, values) = self._chances(t), self.counts[0].read(t)[:, 0]
        likelihood = _LEAST_CHANCE + jnp.where(zero, chances, 1 - chances)
        quiet = self.quiet >= max(_LEAST_QUIET, 1.5 * len(self.counts[-1].rows))
        begins = seen & zero & quiet & (zeros < _RARE * values)
        out = begins | (zero & (self.outage > 0))
        # An outage counts as one zero, and only in the longest memory.
        counted = (seen & ~out) | (begins & (np.arange(len(_RATES)) == 0))
        added = jnp.stack([zero & counted, counted])
        return Zeros(
            tuple(
                table.write(t, (1 - counted * jnp.array(_RATES)) * table.read(t) + added)
                for table in self.counts
            ),
            jnp.where(seen & ~out, _DISCOUNT * self.scores + jnp.log(likelihood), self.scores),
            jnp.where(seen, zero & ~out, self.last),
            jnp.where(seen, t, self.last_time),
            jnp.where(seen, ~zero * (self.quiet + 1), self.quiet),
            jnp.where(seen, out * (self.outage + 1), self.outage),
        )
