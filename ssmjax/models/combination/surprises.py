"""Telling outliers, dips and steps apart, and keeping all three from the members.

A value far from its prediction opens an *episode*, whose offset takes the surprise. If the next value is
back at the old level, it was an outlier. If the values stay at the new level, the offset is confirmed; it
was a dip if they come back later, and a step if they do not.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.models.combination.ring import RingBuffer


class Event(NamedTuple):
    """What one value did to the episode."""

    surprised: Bool[Array, "*time"]
    opened: Bool[Array, "*time"]
    returned: Bool[Array, "*time"]
    age_before: Float[Array, "*time"]
    age: Float[Array, "*time"]


class SurpriseState(NamedTuple):
    steps: Float[Array, " scale"]
    """The sum of the offsets that have lasted."""
    offset: Float[Array, " scale"]
    age: Float[Array, ""]
    """How many values the open episode has, or zero if there is none."""
    confirmations: Float[Array, ""]
    """How many values have agreed with its offset."""
    run: Float[Array, ""]
    balance: Float[Array, " 2"]
    """How many surprises have lasted for a second value, and how many there were."""
    signs: RingBuffer
    """The signs of the surprises of the last turn of the season."""

    @property
    def shift(self) -> Float[Array, " scale"]:
        """The part of the level that is kept from the members."""
        return self.steps + self.offset


class Surprises(Parameterized):
    """The rule that tells a surprise, and how much of it is kept from the members."""

    threshold: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """The normal score beyond which a value is a surprise."""
    threshold_growth: Float[Array, ""] = parameter(constraints.nonnegative, learned=False)
    """The threshold grows as this power of the number of surprises so far."""
    confirmations: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """After this many confirming values, a new surprise opens an episode of its own."""
    longest_dip: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """After this many, an offset is a step for good."""
    longest_run: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """After this many surprises that each go further the same way, it is the members that are wrong."""
    lasting_line: Float[Array, " 2"] = parameter(learned=False)
    """The slope and intercept from the share of surprises that lasted to the weight of a lone one."""
    rejection_power: int = eqx.field(static=True)
    """Of an error that is n times the threshold, the members get the share n to minus this power."""

    def initial_state(self, scales: int, period: int) -> SurpriseState:
        zero, each = jnp.zeros(()), jnp.zeros(scales)
        return SurpriseState(each, each, zero, zero, zero, jnp.zeros(2), RingBuffer.full(period))

    def expected(self, state: SurpriseState) -> Float[Array, " scale"]:
        """The shift to add to a forecast. A lone surprise counts only where earlier ones have lasted."""
        (slope, intercept), (lasted, number) = self.lasting_line, state.balance
        lasting = jnp.clip(slope * lasted / (number + 1) + intercept, 0, 1)
        return state.steps + jnp.where(state.age > 1, 1, lasting) * state.offset

    def update(
        self,
        state: SurpriseState,
        t: Array,
        errors: Float[Array, " scale"],
        precision: Float[Array, " scale"],
        armed: Array,
        seen: Array,
    ) -> tuple[SurpriseState, Event]:
        """The state after one value, and what that value did.

        `errors` are from the members' prediction, and `sum(precision * errors)` is 1 at the threshold.
        """
        # Where surprises are common, they are the series' own heavy tails, and it takes more to make one.
        errors, precision = errors - state.steps, precision / (1 + state.balance[1]) ** self.threshold_growth
        signed = (precision * (errors - state.offset)).sum()
        back, stay, sign = jnp.abs((precision * errors).sum()), jnp.abs(signed), jnp.sign(signed)
        is_open, last_turn = state.age > 0, state.signs.read(t)
        returned = is_open & (back < jnp.minimum(stay, 1))
        further = is_open & (state.confirmations == 0) & (sign * (precision * state.offset).sum() > 0)
        # A surprise that comes again a season later belongs to the season.
        seasonal = (last_turn == sign) & (len(state.signs.rows) > 1)
        far = ~returned & (stay > 1)
        surprised = far & armed & ~seasonal & ~(further & (state.run >= self.longest_run))
        settled = ~returned & (
            state.confirmations >= jnp.where(surprised, self.confirmations, self.longest_dip)
        )
        held = is_open & ~returned & ~surprised & ~settled

        # The members get all of an error at the threshold, and next to nothing of a gross one.
        taken = jnp.where(
            surprised,
            1 - jnp.maximum(stay, 1) ** -self.rejection_power,
            held * ~far / (state.confirmations + 2),
        )
        kept = jnp.where(returned | settled, 0, state.offset)
        opened = surprised & (settled | ~is_open)
        second = state.age == 1
        after = SurpriseState(
            state.steps + settled * state.offset,
            kept + taken * (errors - state.offset),
            jnp.where(opened, 1, (held | surprised) * (state.age + 1)),
            held * ~far * (state.confirmations + 1),
            jnp.where(far, further * state.run + 1, 0),
            state.balance + second * jnp.stack([~returned, True]),
            state.signs,
        )
        found = jax.tree.map(lambda new, old: jnp.where(seen, new, old), after, state)
        signs = state.signs.write(t, jnp.where(seen, far * sign, last_turn))
        event = Event(surprised & seen, opened & seen, returned & seen, state.age, found.age)
        return found._replace(signs=signs), event
