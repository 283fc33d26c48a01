"""A combination of linear members on several scales, which sets surprises and zeros aside."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.blend import Blend
from ssmjax.core.distributions.student import from_normal_score
from ssmjax.core.model import Inputs, Model, Paths, State, Times, Values
from ssmjax.models.combination.frame import Breaches, Frame
from ssmjax.models.combination.hindsight import Hindsight, Trace
from ssmjax.models.combination.members import Members
from ssmjax.models.combination.record import Record, RecordState, errors_that_grow
from ssmjax.models.combination.ring import settle
from ssmjax.models.combination.surprises import Surprises
from ssmjax.models.combination.weighting import Scores, Weighting, Weights
from ssmjax.models.combination.zeros import Zeros

_SURPRISING = 3.8
"""The normal score beyond which a value is a surprise."""
_SMOOTHED = 2
"""How many of the heaviest members on each scale look back over a series."""


class CombinationState(NamedTuple):
    members: State
    scores: Scores
    surprises: Surprises
    zeros: Zeros
    record: RecordState | None
    breaches: Breaches
    seen: Float[Array, ""]
    """How many values the members have had."""
    time: Float[Array, ""]


class Combination(Model):
    """The model that `auto` builds. docs/models/auto.md has its equations."""

    runs_alone: ClassVar[bool] = True

    members: Members
    weighting: Weighting
    record: Record | None
    frame: Frame = eqx.field(metadata={"learned": False})
    periods: tuple[int, ...] = eqx.field(static=True, default=())
    """The seasons in whole steps, shortest first."""
    regular: bool = eqx.field(static=True, default=False)
    """Whether the rows of `advance` are one step apart."""
    closures: bool = eqx.field(static=True, default=False)
    """Whether a last input, which the members do not get, is a known chance of a zero."""

    @property
    def input_size(self) -> int:
        return self.members.input_size + self.closures

    @property
    def bounds(self) -> Float[np.ndarray, " 2"]:
        return np.array(self.frame.support[:2])

    def initial_state(self) -> CombinationState:
        members, scales = self.weighting.log_prior.shape
        return CombinationState(
            self.members.initial_state(scales),
            self.weighting.initial_state(),
            Surprises.initial(scales, max(self.periods, default=1)),
            Zeros.initial(self.periods),
            None if self.record is None else self.record.initial_state(members, scales),
            Breaches(jnp.array(False), jnp.array(False)),
            jnp.zeros(()),
            jnp.array(-jnp.inf, dtype=float),
        )

    def weights(self, state: CombinationState) -> Weights:
        """By the likelihood one step ahead."""
        return self.weighting.weights(state.scores, state.breaches.below)

    def _now(self, state: CombinationState, t: Array) -> Array:
        """The state's time. The first state is a step before the first time."""
        return jnp.where(jnp.isfinite(state.time), state.time, t - 1)

    def _system(self, step: Array) -> Any:
        return self.members.system(step, () if self.record is None else self.record.leads)

    def _closed(self, x: Array | None) -> Array:
        by_calendar = x[..., -1] if self.closures and x is not None else jnp.zeros(())
        return jnp.where(self.frame.settled(x)[0], 0.999, by_calendar)

    def _absorb(
        self, system: Any, state: CombinationState, t: Array, y: Array, x: Array | None
    ) -> tuple[CombinationState, Trace]:
        state, frame, inputs = settle(state), self.frame, self.frame.standard_inputs(x)
        breaches = frame.breaches(state.breaches, y)
        counted = ~jnp.isnan(y) & (t >= frame.launch) & ~frame.leaves_out(t).any()
        zero = (y == frame.support.lower) & ~breaches.below
        seen, warm = counted & ~zero, state.seen >= frame.warm_up

        members, means, variances = self.members.predict(system, state.members, t, inputs)
        across, within = self.weighting.weights(state.scores, breaches.below)
        mean, spread = self.weighting.pool(state.scores, within, means, variances)
        by_position = jnp.ones(()) if state.record is None else state.record.by_position.read(t)[0]

        raw = jnp.where(seen, frame.transforms.from_data(jnp.nan_to_num(y)), frame.center)
        values = jnp.where(
            breaches.below & (np.arange(len(raw)) > 0), mean, (raw - frame.center) / frame.unit
        )
        threshold = (
            from_normal_score(jnp.array(_SURPRISING), state.scores.df) * spread * jnp.maximum(by_position, 1)
        )
        surprises, event = state.surprises.update(t, values - mean, across / threshold, warm, seen)
        given = jnp.where(seen, values - surprises.shift, jnp.nan)
        members = self.members.update(system, members, t, given, inputs)

        scores = self.weighting.update(
            state.scores,
            values - jnp.where(event.returned, surprises.shift, state.surprises.shift) - means,
            variances[:, None] * by_position**2,
            frame.unit * frame.transforms.slope(raw),
            seen & (state.seen > 0),
            event.surprised,
        )
        record = state.record
        if self.record is not None and record is not None:
            targets = given[None] if inputs is None else given - self.members.effect(state.members, inputs)
            ahead = self.members.ahead(system, members, t)
            record = self.record.update(record, t, targets, ahead, warm & (t == state.time + 1))
        zeros = state.zeros.update(t, zero, counted & (self._closed(x) < 0.5) & ~frame.settled(x)[1])
        after = CombinationState(members, scores, surprises, zeros, record, breaches, state.seen + seen, t)
        return after, Trace(given, surprises.steps, surprises.offset, zero, event)

    def step(
        self, state: CombinationState, t: Array, y: Array, x: Array | None
    ) -> tuple[CombinationState, Blend, Array]:
        t, y = jnp.asarray(t, float), jnp.asarray(y, float)
        forecast = self.forecast(state, t[None], None if x is None else x[None])
        prediction = jax.tree.map(lambda leaf: leaf[0], forecast)
        after, _ = self._absorb(self._system(t - self._now(state, t)), state, t, y, x)
        # The first value only sets the level.
        return after, prediction, jnp.where(state.seen > 0, prediction.log_prob(y), 0)

    def advance(
        self, state: CombinationState, t: Times, y: Values, x: Inputs, length: Array
    ) -> CombinationState:
        fixed = self._system(jnp.ones(())) if self.regular else None

        def step(i: Array, state: CombinationState) -> CombinationState:
            system = fixed if self.regular else self._system(t[i] - self._now(state, t[i]))
            return self._absorb(system, state, t[i], y[i], None if x is None else x[i])[0]

        return jax.lax.fori_loop(0, length, step, state)

    def _forecast(
        self, state: CombinationState, t: Times, x: Inputs
    ) -> tuple[Blend, Float[Array, "time scale"]]:
        """Also the spread as it grows with the lead, whatever the position in the season."""
        now, (across, within) = self._now(state, t[0]), self.weights(state)
        means, variances = self.members.forecast(state.members, now, t, self.frame.standard_inputs(x))
        mean, growing = self.weighting.pool(state.scores, within, means, variances)
        widening = self.weighting.widening_at(state.seen, self.frame.relative_step, t - now)
        spread = growing = growing * widening[:, None]
        df = jnp.full(t.shape, state.scores.df)
        if self.record is not None and state.record is not None:
            verdict = self.record.verdict(state.record, now, t, within, jnp.sqrt(variances))
            mean, trust = (verdict.weights * means).sum(1), verdict.trust
            growing *= (verdict.spread / growing) ** trust[:, None]
            spread = growing * verdict.by_position
            df = 1 / (trust * (across / verdict.df).sum(-1) + (1 - trust) / df)
        at_lower = jax.vmap(state.zeros.chance)(t)
        at_lower = jnp.maximum(at_lower * jnp.where(self.frame.settled(x)[1], 0.02, 1), self._closed(x))
        mean += state.surprises.expected
        return self.frame.blend(state.breaches, across, mean, spread, df, at_lower), growing

    def forecast(self, state: CombinationState, t: Times, x: Inputs) -> Blend:
        return self._forecast(state, t, x)[0]

    def sample(
        self, state: CombinationState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int
    ) -> Paths:
        """Normal scores that are correlated as the errors are, put through the forecast's own quantiles."""
        (forecast, growing), (across, within) = self._forecast(state, t, x), self.weights(state)
        if self.record is not None:
            scores = errors_that_grow(growing[:, across.argmax()], key, num_samples)
        else:
            (member_key, key), inputs = jax.random.split(key), self.frame.standard_inputs(x)
            errors = self.members.errors(state.members, self._now(state, t[0]), t, inputs, key, num_samples)
            members = jax.random.choice(member_key, len(within), (num_samples,), p=within @ across)
            scores = errors[:, members, np.arange(num_samples)].T
        return forecast.at_probability(ndtr(scores))

    def _look_back(
        self, t: Times, y: Values, x: Inputs
    ) -> tuple[CombinationState, Hindsight, Array, Weights]:
        """Also the heaviest members on each scale, and the weights with only those."""

        def step(state: CombinationState, row: tuple) -> tuple[CombinationState, Trace]:
            return self._absorb(self._system(row[0] - self._now(state, row[0])), state, *row)

        state, trace = jax.lax.scan(step, self.initial_state(), (t, y, x))
        ended = state.zeros.chance(state.zeros.last_time + max(self.periods, default=1) + 1) > 0.5
        across, within = self.weights(state)
        within, chosen = jax.lax.top_k(within.T, _SMOOTHED)
        weights = Weights(across, within.T / within.sum(1))
        return state, Hindsight.of(self.frame, trace, t, y, ended), chosen.T, weights

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        """The signal's parts in the data's units, then the events that were kept from the members."""
        state, past, chosen, (across, within) = self._look_back(t, y, x)
        x, x_new = self.frame.standard_inputs(x), self.frame.standard_inputs(x_new)
        parts = self.members.components(state.members, chosen, t, past.values, x, t_new, x_new)
        scales = jnp.take_along_axis(state.scores.squared_scale, chosen, 0)
        return past.in_data_units(self.frame, parts, across * within, scales, t_new)

    def _posterior(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> tuple[Blend, Array, tuple]:
        """Also the heaviest member, and the series that it sees."""
        state, past, chosen, (across, within) = self._look_back(t, y, x)
        x = self.members.design(t, self.frame.standard_inputs(x))
        x_new = self.members.design(t_new, self.frame.standard_inputs(x_new))

        def smooth(member: Array, values: Array) -> tuple[Array, Array]:
            found = self.members.process(member).predict(t, values, x, t_new, x_new, latent)
            return found.mean, found.variance

        means, variances = jax.vmap(jax.vmap(smooth, (0, 1), 1), (0, None), 1)(chosen, past.values)
        variances *= jnp.take_along_axis(state.scores.squared_scale, chosen, 0)
        mean, spread = (within * means).sum(1), jnp.sqrt((within * variances).sum(1))
        df, at_lower = jnp.full(t_new.shape, state.scores.df), jax.vmap(state.zeros.chance)(t_new)
        breaches = state.breaches._replace(fractional=state.breaches.fractional | latent)
        found = self.frame.blend(
            breaches, across, mean + past.steps[past.rows_at(t_new)], spread, df, at_lower * (not latent)
        )
        return (
            found,
            chosen[0, across.argmax()],
            (t, past.values[:, across.argmax()], x, t_new, x_new, latent),
        )

    def predict(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool) -> Blend:
        """By the heaviest members alone. The signal has the steps, but no other event."""
        return self._posterior(t, y, x, t_new, x_new, latent)[0]

    def sample_posterior(
        self,
        t: Times,
        y: Values,
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
        latent: bool,
        key: PRNGKeyArray,
        num_samples: int,
    ) -> Paths:
        found, member, series = self._posterior(t, y, x, t_new, x_new, latent)
        process = self.members.process(member)
        return found.at_probability(
            process.predict(*series).cdf(process.sample_posterior(*series, key, num_samples))
        )
