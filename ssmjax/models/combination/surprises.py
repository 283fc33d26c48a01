"""Telling outliers, dips and steps apart, and keeping all three from the members.

A value far from its prediction opens an *episode*, whose offset takes the surprise. If the next value is
back at the old level, it was an outlier. If the values stay at the new level, the offset is confirmed; it
was a dip if they come back later, and a step if they do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssmjax.models.combination.ring import Ring

_LONGEST_DIP = 24
"""After this many confirming values, an offset is a step for good."""
_HABITUATION = 0.3
"""The threshold grows as this power of the number of surprises so far."""
_LONGEST_RUN = 3
"""After this many surprises that each go further the same way, it is the members that are wrong."""


class Event(NamedTuple):
    """What one value did to the episode."""

    surprised: Bool[Array, "*time"]
    opened: Bool[Array, "*time"]
    returned: Bool[Array, "*time"]
    age_before: Float[Array, "*time"]
    age: Float[Array, "*time"]


class Surprises(NamedTuple):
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
    signs: Ring
    """Of the surprises of the last turn of the season."""

    @staticmethod
    def initial(scales: int, period: int) -> "Surprises":
        zero, each = jnp.zeros(()), jnp.zeros(scales)
        return Surprises(each, each, zero, zero, zero, jnp.zeros(2), Ring.full(period))

    @property
    def shift(self) -> Float[Array, " scale"]:
        """What is kept from the members."""
        return self.steps + self.offset

    @property
    def expected(self) -> Float[Array, " scale"]:
        """What to add to a forecast. A lone surprise counts only in a series whose surprises have lasted."""
        lasting = jnp.clip(2.5 * self.balance[0] / (self.balance[1] + 1) - 0.75, 0, 1)
        return self.steps + jnp.where(self.age > 1, 1, lasting) * self.offset

    def update(
        self,
        t: Array,
        errors: Float[Array, " scale"],
        precision: Float[Array, " scale"],
        armed: Array,
        seen: Array,
    ) -> tuple["Surprises", Event]:
        """`errors` are from the members' prediction, and `sum(precision * errors)` is 1 at the threshold."""
        # Where surprises are common, they are the series' own heavy tails, and it takes more to make one.
        errors, precision = errors - self.steps, precision / (1 + self.balance[1]) ** _HABITUATION
        signed = (precision * (errors - self.offset)).sum()
        back, stay, sign = jnp.abs((precision * errors).sum()), jnp.abs(signed), jnp.sign(signed)
        is_open, last_turn = self.age > 0, self.signs.read(t)
        returned = is_open & (back < jnp.minimum(stay, 1))
        further = is_open & (self.confirmations == 0) & (sign * (precision * self.offset).sum() > 0)
        # A surprise that comes again a season later belongs to the season.
        seasonal = (last_turn == sign) & (len(self.signs.rows) > 1)
        far = ~returned & (stay > 1)
        surprised = far & armed & ~seasonal & ~(further & (self.run >= _LONGEST_RUN))
        settled = ~returned & (self.confirmations >= jnp.where(surprised, 2, _LONGEST_DIP))
        held = is_open & ~returned & ~surprised & ~settled

        # The members get all of an error at the threshold, and next to nothing of a gross one.
        taken = jnp.where(surprised, 1 - jnp.maximum(stay, 1) ** -3, held * ~far / (self.confirmations + 2))
        kept = jnp.where(returned | settled, 0, self.offset)
        opened = surprised & (settled | ~is_open)
        second = self.age == 1
        after = Surprises(
            self.steps + settled * self.offset,
            kept + taken * (errors - self.offset),
            jnp.where(opened, 1, (held | surprised) * (self.age + 1)),
            held * ~far * (self.confirmations + 1),
            jnp.where(far, further * self.run + 1, 0),
            self.balance + second * jnp.stack([~returned, True]),
            self.signs,
        )
        found = jax.tree.map(lambda new, old: jnp.where(seen, new, old), after, self)
        signs = self.signs.write(t, jnp.where(seen, far * sign, last_turn))
        event = Event(surprised & seen, opened & seen, returned & seen, self.age, found.age)
        return found._replace(signs=signs), event
