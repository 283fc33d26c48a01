"""How the members' forecasts at a few leads turned out, and the weights and spreads that follow from that.

One-step errors say little of which member is best a day ahead. So the forecasts at each lead are kept until
their values arrive, and the products of their errors are summed. The weights are those of Bates and Granger
(1969), drawn towards a plain preference for the members with small errors.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.linalg import matvec, outer
from ssmjax.models.combination.ring import Ring

_LARGEST_RATIO = 6.0
"""No error counts for more than this many typical ones."""
_PRIOR_TURNS = 3
"""How many turns of evidence it takes to move a position's spread halfway from the others'."""
_PRIOR_ERRORS = 8
"""Likewise in independent errors, to move the weights from those of the likelihood."""
_RIDGE = 150
"""Likewise, to move them on from the plain preference to least squares."""
_SIZE_MEMORY = 0.2
"""As a share of the record's memory."""
_KEPT_GAIN = 0.2
"""The power to which a gain in past squared errors is expected to narrow the spread. A half would be all."""
_RECENT_SAY = 0.7
"""The power to which the latest errors, over the usual ones, scale the spread at short leads."""


class RecordState(NamedTuple):
    pending: tuple[Ring, ...]
    products: Float[Array, "lead scale member member"]
    squares: Float[Array, "lead scale member"]
    """Their diagonal, which a loop reads faster apart."""
    number: Float[Array, " lead"]
    size: Float[Array, "lead scale"]
    """The mean absolute error of the combination, apart from the position in the season."""
    recent: Float[Array, " scale"]
    """The same at a lead of one, with a short memory."""
    by_position: Ring
    shape: Float[Array, "2 lead scale"]
    """The means of an error over its expected size, and of the square root of that."""
    since: Float[Array, ""]
    """The time from which forecasts are pending for every step."""


class Verdict(NamedTuple):
    """What the record says of each time of a forecast."""

    weights: Float[Array, "time member scale"]
    spread: Float[Array, "time scale"]
    by_position: Float[Array, "time scale"]
    """A factor on the spread."""
    df: Float[Array, "time scale"]
    trust: Float[Array, " time"]
    """From 0 for an empty record to 1."""


def _preference(squares: Float[Array, "... member"]) -> Float[Array, "... member"]:
    weights = ((squares.min(-1, keepdims=True) + 1e-12) / (squares + 1e-12)) ** 6
    return weights / weights.sum(-1, keepdims=True)


def _tail_table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some degrees of freedom: a measure of the tails, those degrees, and the mean root of the size."""
    df, scores = np.array([30, 12, 7, 5, 4, 3, 2.5])[:, None], np.linspace(0.005, 5, 500)
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    sizes = np.sqrt(df * np.expm1(scores**2 / (df - 0.5)))
    sizes = np.minimum(sizes, _LARGEST_RATIO * (sizes @ weights)[:, None])
    roots = np.sqrt(sizes) @ weights
    return sizes @ weights / roots**2, df[:, 0], roots


_TAILS, _DFS, _ROOTS = _tail_table()


def errors_that_grow(
    spread: Float[Array, " time"], key: PRNGKeyArray, count: int
) -> Float[Array, "sample time"]:
    """Standard normal errors, correlated as those of a linear model whose spread grows in this way.

    What the variance gains at a lead is the square of the model's response to a shock that long ago.
    """
    variance, size = jax.lax.cummax(spread**2), 2 * len(spread)
    response = jnp.sqrt(jnp.diff(variance, prepend=0))
    shocks = jax.random.normal(key, (count, len(spread)), spread.dtype)
    errors = jnp.fft.irfft(jnp.fft.rfft(shocks, size) * jnp.fft.rfft(response, size), size)
    return errors[:, : len(spread)] / jnp.sqrt(variance)


class Record(eqx.Module):
    """Which leads to keep, the period over which the spread varies, and how many steps to remember."""

    leads: tuple[int, ...] = eqx.field(static=True)
    period: int = eqx.field(static=True)
    memory: int = eqx.field(static=True)
    by_turns: bool = eqx.field(static=True, default=False)
    """Whether errors grow by whole turns of the period, at a pace that the members do not know."""

    def initial_state(self, members: int, scales: int) -> RecordState:
        leads = len(self.leads)
        return RecordState(
            tuple(Ring.full(lead, (scales, members)) for lead in self.leads),
            jnp.zeros((leads, scales, members, members)),
            jnp.zeros((leads, scales, members)),
            jnp.zeros(leads),
            jnp.ones((leads, scales)),
            jnp.ones(scales),
            Ring.full(self.period, (leads, scales), 1.0),
            jnp.ones((2, leads, scales)) * jnp.array([1, 0.9])[:, None, None],
            jnp.zeros(()),
        )

    def update(
        self,
        state: RecordState,
        t: Array,
        targets: Float[Array, "#member scale"],
        ahead: Float[Array, "lead member scale"],
        unbroken: Array,
    ) -> RecordState:
        """Score the forecasts for `t` against `targets` (NaN if missing), and keep the new ones."""
        leads, since = np.array(self.leads), jnp.where(unbroken, state.since, t)
        scored = (t - leads >= since) & ~jnp.isnan(targets[0, 0])
        on = scored[:, None]
        errors = jnp.where(on[..., None], targets.T - jnp.stack([each.read(t) for each in state.pending]), 0)
        missed = jnp.abs((_preference(state.squares) * errors).sum(-1))

        count = state.number + scored * (1 - state.number / self.memory)
        place = state.by_position.read(t)
        expected = state.size * place
        early = (count < 4)[:, None]
        size = jnp.where(
            early, missed, jnp.minimum(missed, _LARGEST_RATIO * jnp.maximum(expected, state.recent * place))
        )
        ratio = jnp.minimum(size / expected, _LARGEST_RATIO)
        # Dividing by the size turns least squares into least absolute errors, which the median wants.
        scaled = errors / jnp.sqrt(jnp.maximum(missed, 0.7 * state.size))[..., None]

        def toward(old: Array, new: Array, rate: Array) -> Array:
            return jnp.maximum(old + on * rate * (new - old), 1e-9)

        seen = count[:, None]
        place_rate = (self.period > 1) * jnp.maximum(1 / (seen / self.period + _PRIOR_TURNS), 0.02)
        return RecordState(
            tuple(each.write(t, new.T) for each, new in zip(state.pending, ahead, strict=True)),
            (1 - on / self.memory)[..., None, None] * state.products + outer(scaled, scaled),
            (1 - on / self.memory)[..., None] * state.squares + scaled**2,
            count,
            toward(state.size, size / place, 1 / jnp.clip(seen, 1, _SIZE_MEMORY * self.memory)),
            toward(state.recent, size / place, 1 / jnp.clip(seen, 1, max(self.period, 12)))[0],
            state.by_position.write(t, toward(place, place * ratio, place_rate * ~early)),
            toward(state.shape, jnp.stack([ratio, jnp.sqrt(ratio + 1e-12)]), ~early / (seen + 30)),
            since,
        )

    def _weights(self, state: RecordState, prior: Float[Array, "member scale"]) -> tuple[Array, Array]:
        """At each lead: the weights, and how much they shrink the errors of the plain preference."""
        members = len(prior)
        # Errors at a long lead overlap, so they hold less evidence than their number.
        evidence = (state.number / (1 + (np.array(self.leads) - 1) / 2))[:, None, None]
        trust = evidence / (evidence + _PRIOR_ERRORS)
        plain = _preference(state.squares)
        start = jax.nn.softmax(trust * jnp.log(plain + 1e-30) + (1 - trust) * jnp.log(prior.T + 1e-3))

        def loss(weights: Array) -> Array:
            return (weights * matvec(state.products, weights)).sum(-1, keepdims=True) + 1e-12

        ridge = _RIDGE / (evidence + 1e-3)
        matrix = state.products / loss(start)[..., None] + ridge[..., None] * jnp.eye(members)
        drawn, even = jnp.moveaxis(
            jnp.linalg.solve(matrix, jnp.stack([ridge * start, jnp.ones_like(start)], -1)), -1, 0
        )
        weights = drawn + even * (1 - drawn.sum(-1, keepdims=True)) / even.sum(-1, keepdims=True)
        return jnp.concatenate([weights, start[-1:]]), (loss(weights) / loss(plain))[..., 0] ** _KEPT_GAIN

    def verdict(
        self,
        state: RecordState,
        now: Array,
        t: Array,
        prior: Float[Array, "member scale"],
        growth: Float[Array, "time member"],
    ) -> Verdict:
        """`prior` weighs the members until there is a record. `growth` is the spread that each expects."""
        leads, ahead = np.array(self.leads, float), jnp.maximum(t - now, 1)
        if self.by_turns:
            ahead = jnp.where(
                ahead > self.period, self.period * (jnp.ceil(ahead / self.period) - 2) + leads[-1], ahead
            )
        # Far beyond the last lead, only weights between 0 and 1 are safe.
        knots = np.log([*leads, 4 * leads[-1]])
        shares = jax.vmap(lambda row: jnp.interp(jnp.log(ahead), knots, row), out_axes=1)(jnp.eye(len(knots)))
        weights, gain = self._weights(state, prior)
        weights, plain = jnp.einsum("tl,lsm->tms", shares, weights), weights[-1]
        shares = shares[:, :-1].at[:, -1].add(shares[:, -1])

        tails = state.shape[0] / state.shape[1] ** 2
        spread = state.size * gain * (state.shape[1] / jnp.interp(tails, _TAILS, _ROOTS)) ** 2
        spread *= (state.recent / state.size[0]) ** (_RECENT_SAY / (1 + leads / (2 * leads[-1])))[:, None]
        places = jax.vmap(state.by_position.read)(t)
        places, logs = jnp.exp((shares[..., None] * jnp.log(places)).sum(1)), jnp.log(spread + 1e-30)
        if self.by_turns:
            pace = jnp.clip((logs[-1] - logs[-2]) / (knots[-2] - knots[-3]), 0.1, 1)
            growth = (ahead / leads[-1])[:, None] ** pace
        else:
            growth = growth @ plain.T
            growth /= growth[jnp.argmin(jnp.abs(ahead - leads[-1]))]
        spread = jnp.exp(shares @ logs) * jnp.where((ahead > leads[-1])[:, None], growth, 1)
        trust = shares @ (state.number / (state.number + 4 * leads + 10))
        return Verdict(weights, spread, places, shares @ jnp.interp(tails, _TAILS, _DFS), trust)
