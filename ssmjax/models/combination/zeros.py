"""The chance that a value lies on the lower bound: a closed day, a gap in demand, or the end of a product.

Each expert counts the zeros with a discount of its own, over all steps or at each position of a season, and
carries the latest value forward with a persistence of its own. Recent likelihood weighs the experts.

A run of zeros in a series that seldom has any is an *outage*, and is kept from the experts. The longer it has
lasted, the likelier it is to go on, and to be the end.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from ssmjax.core.parameters import parameter
from ssmjax.models.combination.ring import RingBuffer
from ssmjax.models.experts import DiscountedWeights


def outside(x: Any, ranges: Any) -> Any:
    """Whether any of the first inputs is outside its range, in NumPy or JAX."""
    x = x[..., : len(ranges)]
    return ((x < ranges[:, 0]) | (x > ranges[:, 1])).any(-1)


class ZeroInputs(NamedTuple):
    """A range for each input. Outside it, the input settles whether the value is on the lower bound."""

    zero: Float[Array, "input 2"]
    nonzero: Float[Array, "input 2"]


class ZeroState(NamedTuple):
    counts: tuple[RingBuffer, ...]
    """Discounted counts of zeros and of all values, for a period of one and then for each season."""
    scores: Float[Array, "persistence period rate"]
    last: Float[Array, ""]
    """Whether the latest value was zero."""
    last_time: Float[Array, ""]
    quiet: Float[Array, ""]
    """How many values there have been since the last zero."""
    outage: Float[Array, ""]
    """How many zeros the present outage has, if there is one."""


class Zeros(DiscountedWeights):
    """The experts on the chance of a zero. `log_prior` is persistences by 1 by rates."""

    rates: Float[Array, " rate"] = parameter(constraints.unit_interval)
    """The share of its counts that an expert forgets at each value, slowest first."""
    persistences: Float[Array, " persistence"] = parameter(constraints.unit_interval, learned=False)
    season_penalty: Float[Array, ""] = parameter()
    """What an expert that counts by position in a season loses of its log prior."""
    shrinkage: Float[Array, ""] = parameter(constraints.positive)
    """How many values at a position the overall share counts for."""
    least_chance: Float[Array, ""] = parameter(constraints.positive)
    """A term added to every likelihood, so that one miss does not rule an expert out."""
    rare_share: Float[Array, ""] = parameter(constraints.unit_interval, learned=False)
    """The share of zeros below which a run of them is an outage, after a long enough time with none."""
    least_quiet: Float[Array, " 2"] = parameter(constraints.nonnegative, learned=False)
    """That time: at least this many values, and this many of the longest period."""
    ending_odds: Float[Array, ""] = parameter(constraints.positive)
    """The odds that an outage is for good."""
    closed_chance: Float[Array, ""] = parameter(constraints.unit_interval, learned=False)
    """The chance of a zero where the inputs say that there is one."""
    open_factor: Float[Array, ""] = parameter(constraints.unit_interval, learned=False)
    """A factor on that chance where they say that there is none."""
    outage_power: int = eqx.field(static=True)
    """An outage that is not for good reaches a length n with the chance n to minus this power."""

    def initial_state(self, periods: tuple[int, ...]) -> ZeroState:
        counts = tuple(RingBuffer.full(period, (2, len(self.rates))) for period in (1, *periods))
        scores, none = jnp.zeros((len(self.persistences), len(counts), len(self.rates))), jnp.zeros(())
        return ZeroState(counts, scores, none, jnp.array(-1e9, float), none, none)

    def _chances(self, state: ZeroState, t: Array) -> Float[Array, "persistence period rate"]:
        """Each expert's chance of a zero at `t`."""
        counts = jnp.stack([table.read(t) for table in state.counts])
        overall = counts[0, 0] / jnp.maximum(counts[0, 1], 1)
        shares = (counts[:, 0] + self.shrinkage * overall) / (counts[:, 1] + self.shrinkage)
        carried = jnp.exp(jnp.log(self.persistences + 1e-30) * jnp.maximum(t - state.last_time, 1))
        return shares + carried[:, None, None] * (state.last - shares)

    def chance(self, state: ZeroState, t: Array) -> Float[Array, ""]:
        """The chance of a zero at `t`: the experts' weighted mean, or that of an outage lasting till then."""
        seasonal = (np.arange(len(state.counts)) > 0)[:, None]
        weights = jax.nn.softmax(self.logits(state.scores) - self.season_penalty * seasonal, axis=None)
        length, lead = jnp.maximum(state.outage, 1), jnp.maximum(t - state.last_time, 1)
        then, now = (self.ending_odds + each**-self.outage_power for each in (length + lead, length))
        return jnp.clip((weights * self._chances(state, t)).sum(), then / now * (state.outage > 0), 1 - 1e-6)

    def are_common(self, state: ZeroState, t: Array) -> Bool[Array, ""]:
        """Whether zeros have been a large share of the values, or an outage has gone on for some time."""
        zeros, values = state.counts[0].read(t)[:, 1]
        return (zeros > jnp.maximum(values / 4, 2)) | (state.outage > 3)

    def update(self, state: ZeroState, t: Array, zero: Array, seen: Array) -> ZeroState:
        chances, (zeros, values) = self._chances(state, t), state.counts[0].read(t)[:, 0]
        likelihood = self.least_chance + jnp.where(zero, chances, 1 - chances)
        quiet = state.quiet >= jnp.maximum(
            self.least_quiet[0], self.least_quiet[1] * len(state.counts[-1].rows)
        )
        begins = seen & zero & quiet & (zeros < self.rare_share * values)
        out = begins | (zero & (state.outage > 0))
        # An outage counts as one zero, and only in the longest memory.
        counted = (seen & ~out) | (begins & (np.arange(len(self.rates)) == 0))
        added = jnp.stack([zero & counted, counted])
        return ZeroState(
            tuple(
                table.write(t, (1 - counted * self.rates) * table.read(t) + added) for table in state.counts
            ),
            self.rescored(state.scores, jnp.log(likelihood), seen & ~out),
            jnp.where(seen, zero & ~out, state.last),
            jnp.where(seen, t, state.last_time),
            jnp.where(seen, ~zero * (state.quiet + 1), state.quiet),
            jnp.where(seen, out * (state.outage + 1), state.outage),
        )
