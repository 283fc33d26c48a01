"""What each surprise of a series turned out to be, and the components in the data's units."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Times
from ssmjax.models.combination.preprocessing import Preprocessing
from ssmjax.models.combination.surprises import Event

OCCASIONAL = ("calendar", "holidays", "steps", "dips", "outliers", "launch", "zeros", "ending")
"""The components that are exactly zero in a series that has no such thing."""
_STEP, _OUTLIER, _DIP = range(3)


class Outcome(NamedTuple):
    """What became of each value."""

    values: Float[Array, "*time scale"]
    """The value as the members got it."""
    steps: Float[Array, "*time scale"]
    offset: Float[Array, "*time scale"]
    zero: Bool[Array, "*time"]
    event: Event
    error: Float[Array, "*time"]
    """The error one step ahead, over its spread."""


class CleanedSeries(NamedTuple):
    """A whole series, split into what the members see and the events that were kept from them."""

    t: Times
    y: Float[Array, " time"]
    values: Float[Array, "time scale"]
    """The members' values, with steps taken out and gaps in place of all other events."""
    steps: Float[Array, "time scale"]
    events: dict[str, Bool[Array, " time"]]

    @staticmethod
    def of(
        preprocessing: Preprocessing, outcome: Outcome, t: Times, y: Array, ended: Bool[Array, ""]
    ) -> "CleanedSeries":
        def back(kind: Array, event: Event) -> tuple[Array, Array]:
            closed = jnp.where(event.age_before == 1, _OUTLIER, _DIP)
            earlier = jnp.where(event.opened | (event.age == 0), _STEP, kind)
            return jnp.where(event.returned, closed, earlier), jnp.where(event.age > 0, kind, _STEP)

        last = jnp.where(outcome.event.age[-1] == 1, _OUTLIER, _STEP)
        kind, seen = (
            jax.lax.scan(back, last, outcome.event, reverse=True)[1],
            ~jnp.isnan(outcome.values[:, 0]),
        )
        left_out, launch = preprocessing.leaves_out(t) & ~jnp.isnan(y)[:, None], t < preprocessing.launch
        lasted, zero = (
            preprocessing.left_out[:, 0] < preprocessing.left_out[:, 1],
            outcome.zero & ~left_out.any(1),
        )
        ending = ended & (t > jnp.where(seen, t, -jnp.inf).max())
        events = OrderedDict(
            dips=(seen & (kind == _DIP)) | (left_out & lasted).any(1),
            outliers=(seen & (kind == _OUTLIER)) | (left_out & ~lasted).any(1),
            steps=launch & ~zero & ~jnp.isnan(y) & ~left_out.any(1),
            launch=zero & launch,
            zeros=zero & ~launch & ~ending,
            ending=zero & ending,
        )
        is_step = (kind == _STEP)[:, None]
        return CleanedSeries(
            t,
            y,
            jnp.where(is_step, outcome.values, jnp.nan),
            outcome.steps + is_step * outcome.offset,
            events,
        )

    def rows_at(self, t_new: Times) -> Int[Array, " new"]:
        """The last row up to each time."""
        return jnp.maximum(jnp.searchsorted(self.t, t_new, side="right") - 1, 0)

    def in_data_units(
        self,
        preprocessing: Preprocessing,
        parts: dict[str, Gaussian],
        weights: Array,
        scales: Array,
        t_new: Times,
    ) -> dict[str, Prediction]:
        """The components in the data's units, with the events after the members' `parts`.

        On a curved scale, a part is what it adds to those before it. An event takes all that is left.
        The parts are new times by choices by scales, and `weights` and the squared `scales` are the choices'.
        """
        rows, found = self.rows_at(t_new), OrderedDict[str, Prediction]()
        steps = Gaussian(self.steps[rows, None], jnp.zeros(()))
        total, before = preprocessing.center, jnp.zeros(())
        # The trend's steps come next to it, so that a season is shown at the size that it has after them.
        for name, part in ({"trend": parts["trend"], "steps": steps} | parts).items():
            total = total + preprocessing.unit * part.mean
            after = preprocessing.transforms.to_data(total)
            added = jnp.where((part.mean == 0) & (name != "trend"), 0, after - before)
            mean = (weights * added).sum((1, 2))
            variance = (
                (preprocessing.unit * preprocessing.transforms.slope(total)) ** 2 * scales * part.variance
            )
            found[name] = Gaussian(
                mean, (weights * (variance + (added - mean[:, None, None]) ** 2)).sum((1, 2))
            )
            before = after
        left = self.y[rows] - sum(part.mean for part in found.values())
        for name, happened in self.events.items():
            own = found.get(name, Gaussian(jnp.zeros(()), jnp.zeros_like(left)))
            taken = jnp.where(happened[rows] & (self.t[rows] == t_new), left, 0)
            found[name] = Gaussian(own.mean + taken, own.variance)
        return found
