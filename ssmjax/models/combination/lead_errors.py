"""The members' forecast errors at a few leads, and the weights and spreads that follow from them.

One-step errors say little of which member is best a day ahead. So the forecasts at each lead are kept until
their values arrive, and the products of their errors are summed. The weights are those of Bates and Granger
(1969), shrunk towards weights in inverse proportion to a power of each member's squared errors.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.linalg import matvec, outer
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.models.combination.ring import RingBuffer
from ssmjax.models.experts import inverse_error_weights


class LeadErrorState(NamedTuple):
    pending: tuple[RingBuffer, ...]
    products: Float[Array, "lead scale member member"]
    squares: Float[Array, "lead scale member"]
    """The diagonal of `products`, which a loop reads faster apart."""
    number: Float[Array, " lead"]
    size: Float[Array, "lead scale"]
    """The mean absolute error of the combination, apart from the position in the season."""
    recent: Float[Array, " scale"]
    """The mean absolute error at a lead of one, with a short memory."""
    by_position: RingBuffer
    shape: Float[Array, "2 lead scale"]
    """The means of an error over its expected size, and of the square root of that."""
    since: Float[Array, ""]
    """The time from which forecasts are pending for every step."""


class Calibration(NamedTuple):
    """The weights, spread and tails that past errors give to each time of a forecast."""

    weights: Float[Array, "time member scale"]
    spread: Float[Array, "time scale"]
    by_position: Float[Array, "time scale"]
    """A factor on the spread."""
    df: Float[Array, "time scale"]
    trust: Float[Array, " time"]
    """The weight of all this against the one-step scores: from 0, with no errors yet, to 1."""


@functools.cache
def _tail_table(largest_ratio: float) -> list[list[float]]:
    """A table of Student-t errors: a measure of their tails, their df, and the mean root of their size."""
    df, scores = np.array([30, 12, 7, 5, 4, 3, 2.5])[:, None], np.linspace(0.005, 5, 500)
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    sizes = np.sqrt(df * np.expm1(scores**2 / (df - 0.5)))
    sizes = np.minimum(sizes, largest_ratio * (sizes @ weights)[:, None])
    roots = np.sqrt(sizes) @ weights
    # As lists, since JAX keeps a NumPy constant in the precision that it first had.
    return np.stack([sizes @ weights / roots**2, df[:, 0], roots]).tolist()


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


class LeadErrors(Parameterized):
    """The rule that turns past errors at each of `leads` into weights and spreads."""

    leads: tuple[int, ...] = eqx.field(static=True)
    period: int = eqx.field(static=True)
    """The period over which the spread varies."""
    memory: int = eqx.field(static=True)
    """How many steps the errors are remembered for."""
    by_turns: bool = eqx.field(static=True)
    """Whether errors grow by whole turns of the period, at a pace that the members do not know."""
    power: int = eqx.field(static=True)
    """The power of the squared errors in the inverse-error weights."""
    largest_ratio: float = eqx.field(static=True)
    """No error counts for more than this many typical ones."""
    warm_up: Float[Array, ""] = parameter(constraints.nonnegative, learned=False)
    """How many errors it takes to tell a typical one."""
    least_size: Float[Array, ""] = parameter(constraints.positive)
    """In typical errors: smaller ones count by their square, and larger ones by their size."""
    prior_errors: Float[Array, ""] = parameter(constraints.positive)
    """How many independent errors move the likelihood's weights halfway to the inverse-error ones."""
    least_prior: Float[Array, ""] = parameter(constraints.positive)
    """A term added to the likelihood's weights, so that they rule no member out."""
    ridge: Float[Array, ""] = parameter(constraints.positive)
    """How many independent errors move the weights halfway on, to least squares."""
    kept_gain: Float[Array, ""] = parameter(constraints.positive)
    """The power to which a gain in past squared errors narrows the spread. A half would be all of it."""
    prior_turns: Float[Array, ""] = parameter(constraints.positive)
    """How many turns move a position's spread halfway from the others'."""
    least_position_rate: Float[Array, ""] = parameter(constraints.unit_interval)
    """The rate at which a position's spread goes on changing after many turns."""
    prior_tail_errors: Float[Array, ""] = parameter(constraints.positive)
    """How many errors move the weight of the tails halfway from its start."""
    size_memory: Float[Array, ""] = parameter(constraints.positive)
    """The memory of the typical error, as a share of `memory`."""
    recent_memory: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """The memory of the latest errors in steps, unless the period is longer."""
    recent_power: Float[Array, ""] = parameter(constraints.positive)
    """The power to which the latest errors, over the usual ones, scale the spread at short leads."""
    recent_reach: Float[Array, ""] = parameter(constraints.positive)
    """The lead that halves that power, as a multiple of the last lead."""
    far_lead: Float[Array, ""] = parameter(constraints.greater_than(1.0), learned=False)
    """The lead beyond which least squares has no part in the weights, as a multiple of the last lead."""
    least_growth: Float[Array, ""] = parameter(constraints.unit_interval, learned=False)
    """With `by_turns`, the least power of the lead by which the spread grows beyond the last lead."""
    half_trust: Float[Array, " 2"] = parameter(constraints.nonnegative)
    """How many errors earn half the trust: this many for each step of the lead, and this many more."""

    def initial_state(self, members: int, scales: int) -> LeadErrorState:
        leads = len(self.leads)
        return LeadErrorState(
            tuple(RingBuffer.full(lead, (scales, members)) for lead in self.leads),
            jnp.zeros((leads, scales, members, members)),
            jnp.zeros((leads, scales, members)),
            jnp.zeros(leads),
            jnp.ones((leads, scales)),
            jnp.ones(scales),
            RingBuffer.full(self.period, (leads, scales), 1.0),
            jnp.ones((2, leads, scales)) * jnp.array([1, 0.9])[:, None, None],
            jnp.zeros(()),
        )

    def update(
        self,
        state: LeadErrorState,
        t: Array,
        targets: Float[Array, "#member scale"],
        ahead: Float[Array, "lead member scale"],
        unbroken: Array,
    ) -> LeadErrorState:
        """The state after scoring the forecasts for `t` on `targets` (NaN if missing), keeping `ahead`."""
        leads, since = np.array(self.leads), jnp.where(unbroken, state.since, t)
        scored = (t - leads >= since) & ~jnp.isnan(targets[0, 0])
        errors = targets.T - jnp.stack([each.read(t) for each in state.pending])
        # A series that stands still says nothing of how it errs once it moves.
        scored &= jnp.abs(errors[:, 0]).sum(-1) > 1e-9
        on = scored[:, None]
        errors = jnp.where(on[..., None], errors, 0)
        missed = jnp.abs((inverse_error_weights(state.squares, self.power) * errors).sum(-1))

        count = state.number + scored * (1 - state.number / self.memory)
        place = state.by_position.read(t)
        expected = state.size * place
        early = (count < self.warm_up)[:, None]
        size = jnp.where(
            early,
            missed,
            jnp.minimum(
                missed, self.largest_ratio * jnp.maximum(jnp.maximum(expected, state.recent * place), 0.2)
            ),
        )
        ratio = jnp.minimum(size / expected, self.largest_ratio)
        # Dividing by the size turns least squares into least absolute errors, which the median wants.
        scaled = errors / jnp.sqrt(jnp.maximum(missed, self.least_size * state.size))[..., None]

        def toward(old: Array, new: Array, rate: Array) -> Array:
            return jnp.maximum(old + on * rate * (new - old), 1e-9)

        seen = count[:, None]
        place_rate = (self.period > 1) * jnp.maximum(
            1 / (seen / self.period + self.prior_turns), self.least_position_rate
        )
        return LeadErrorState(
            tuple(each.write(t, new.T) for each, new in zip(state.pending, ahead, strict=True)),
            (1 - on / self.memory)[..., None, None] * state.products + outer(scaled, scaled),
            (1 - on / self.memory)[..., None] * state.squares + scaled**2,
            count,
            toward(state.size, size / place, 1 / jnp.clip(seen, 1, self.size_memory * self.memory)),
            toward(
                state.recent,
                size / place,
                1 / jnp.clip(seen, 1, jnp.maximum(self.period, self.recent_memory)),
            )[0],
            state.by_position.write(t, toward(place, place * ratio, place_rate * ~early)),
            toward(
                state.shape,
                jnp.stack([ratio, jnp.sqrt(ratio + 1e-12)]),
                ~early / (seen + self.prior_tail_errors),
            ),
            since,
        )

    def _weights(self, state: LeadErrorState, prior: Float[Array, "member scale"]) -> tuple[Array, Array]:
        """The weights at each lead, and the factor by which they shrink the inverse-error weights' errors."""
        members = len(prior)
        # Errors at a long lead overlap, so they hold less evidence than their number.
        evidence = (state.number / (1 + (np.array(self.leads) - 1) / 2))[:, None, None]
        trust = evidence / (evidence + self.prior_errors)
        plain = inverse_error_weights(state.squares, self.power)
        start = jax.nn.softmax(
            trust * jnp.log(plain + 1e-30) + (1 - trust) * jnp.log(prior.T + self.least_prior)
        )

        def loss(weights: Array) -> Array:
            # Where few errors cancel, rounding can make this negative.
            return jnp.abs((weights * matvec(state.products, weights)).sum(-1, keepdims=True)) + 1e-12

        ridge = self.ridge / (evidence + 1e-3)
        matrix = state.products / loss(start)[..., None] + ridge[..., None] * jnp.eye(members)
        drawn, even = jnp.moveaxis(
            jnp.linalg.solve(matrix, jnp.stack([ridge * start, jnp.ones_like(start)], -1)), -1, 0
        )
        weights = drawn + even * (1 - drawn.sum(-1, keepdims=True)) / even.sum(-1, keepdims=True)
        # Some weights cancel a lone error exactly, which shows no gain.
        ratio = jnp.maximum(loss(weights) / loss(plain), 1 / (1 + evidence))
        return jnp.concatenate([weights, start[-1:]]), ratio[..., 0] ** self.kept_gain

    def calibration(
        self,
        state: LeadErrorState,
        now: Array,
        t: Array,
        prior: Float[Array, "member scale"],
        growth: Float[Array, "time member"],
    ) -> Calibration:
        """The weights, spread and tails of a forecast from `now` for the times `t`.

        `prior` weighs the members until there are errors. `growth` is the spread that each expects.
        """
        leads, ahead = np.array(self.leads, float), jnp.maximum(t - now, 1)
        if self.by_turns:
            ahead = jnp.where(
                ahead > self.period, self.period * (jnp.ceil(ahead / self.period) - 2) + leads[-1], ahead
            )
        # Far beyond the last lead, only weights between 0 and 1 are safe.
        knots = jnp.append(np.log(leads), jnp.log(self.far_lead * leads[-1]))
        shares = jax.vmap(lambda row: jnp.interp(jnp.log(ahead), knots, row), out_axes=1)(jnp.eye(len(knots)))
        weights, gain = self._weights(state, prior)
        weights, plain = jnp.einsum("tl,lsm->tms", shares, weights), weights[-1]
        shares = shares[:, :-1].at[:, -1].add(shares[:, -1])

        known_tails, dfs, roots = jnp.array(_tail_table(self.largest_ratio))
        tails = state.shape[0] / state.shape[1] ** 2
        spread = state.size * gain * (state.shape[1] / jnp.interp(tails, known_tails, roots)) ** 2
        power = self.recent_power / (1 + leads / (self.recent_reach * leads[-1]))
        spread *= (state.recent / state.size[0]) ** power[:, None]
        places = jax.vmap(state.by_position.read)(t)
        places, logs = jnp.exp((shares[..., None] * jnp.log(places)).sum(1)), jnp.log(spread + 1e-30)
        if self.by_turns:
            pace = jnp.clip((logs[-1] - logs[-2]) / (knots[-2] - knots[-3]), self.least_growth, 1)
            growth = (ahead / leads[-1])[:, None] ** pace
        else:
            growth = growth @ plain.T
            growth /= growth[jnp.argmin(jnp.abs(ahead - leads[-1]))]
        spread = jnp.exp(shares @ logs) * jnp.where((ahead > leads[-1])[:, None], growth, 1)
        trust = shares @ (state.number / (state.number + self.half_trust[0] * leads + self.half_trust[1]))
        return Calibration(weights, spread, places, shares @ jnp.interp(tails, known_tails, dfs), trust)
