"""A combination of linear members on several scales, which sets surprises and zeros aside."""

from collections import OrderedDict
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.quantile_average import QuantileAverage
from ssmjax.core.distributions.student import from_normal_score
from ssmjax.core.model import Inputs, Model, Paths, State, Times, Values
from ssmjax.models.combination.events import CleanedSeries, Outcome
from ssmjax.models.combination.inputs import InputEffects, InputState, YearlySeason
from ssmjax.models.combination.lead_errors import LeadErrors, LeadErrorState, errors_that_grow
from ssmjax.models.combination.members import Members
from ssmjax.models.combination.preprocessing import Preprocessing, Violations
from ssmjax.models.combination.ring import flush
from ssmjax.models.combination.surprises import Surprises, SurpriseState
from ssmjax.models.combination.weighting import Scores, Weighting, Weights
from ssmjax.models.combination.zeros import Zeros, ZeroState

_SMOOTHED = 2
"""How many of the heaviest members on each scale look back over a series."""
_FEW_SIZES = 30.0
_FREE_EFFECT = 3.0
"""Inputs may take a forecast to this many times the largest value seen before they are damped."""


class CombinationState(NamedTuple):
    members: State
    scores: Scores
    surprises: SurpriseState
    zeros: ZeroState
    lead_errors: LeadErrorState | None
    violations: Violations
    seen: Float[Array, ""]
    """How many values the members have had."""
    time: Float[Array, ""]
    inputs: InputState | None = None
    full: ZeroState | None = None
    """As `zeros`, for the upper bound."""
    extremes: Float[Array, "2 2 scale"] | None = None
    """The lowest and the highest value so far, outliers apart: without the inputs' effects, and with them."""
    average: Float[Array, " scale"] | None = None
    """The mean of an intermittent series' values above zero, without the inputs' effects."""


class Known(NamedTuple):
    """What is known of a row before its value: all that the inputs and a long year do."""

    parts: Float[Array, "*time part scale"]
    """The effect of each input, and then that of the year."""
    variance: Float[Array, "*time"]
    columns: Float[Array, "*time input"] | None
    """The members' inputs."""
    unusual: Bool[Array, "*time"]

    @property
    def offset(self) -> Float[Array, "*time scale"]:
        return self.parts.sum(-2)


def _seen(state: CombinationState) -> Array:
    """The state's extremes, or the first value's place before there are any."""
    return jnp.nan_to_num(state.extremes, posinf=0, neginf=0)  # type: ignore[arg-type]


def _unbiased(prediction: QuantileAverage) -> QuantileAverage:
    """The prediction, narrowed until the values above zero have no more than the identity scale's mean.

    That mean is linear in the data, and so unbiased, where a wide spread on a curved scale is not.
    """
    fixed = jax.lax.stop_gradient(prediction)
    wanted = fixed.transforms.to_data(fixed.location)[:, 0]

    def halve(i: Array, factor: Array) -> Array:
        sizes = replace(
            fixed, spread=fixed.spread * factor[:, None], at_lower=jnp.minimum(fixed.at_lower, 1e-9)
        )
        return factor + jnp.where(sizes.mean > wanted, -0.35, 0.35) * 0.5 ** (i + 1)

    factor = jax.lax.fori_loop(0, 5, halve, jnp.full_like(wanted, 0.65))
    return replace(prediction, spread=prediction.spread * factor[:, None])


class Combination(Model):
    """The model that `auto` builds. docs/models/auto.md has its equations."""

    runs_alone: ClassVar[bool] = True

    members: Members
    weighting: Weighting
    surprises: Surprises
    zeros: Zeros
    lead_errors: LeadErrors | None
    preprocessing: Preprocessing = eqx.field(metadata={"learned": False})
    periods: tuple[int, ...] = eqx.field(static=True, default=())
    """The seasons in whole steps, shortest first."""
    regular: bool = eqx.field(static=True, default=False)
    """Whether the rows of `advance` are one step apart."""
    closures: bool = eqx.field(static=True, default=False)
    """Whether a last input, which the members do not get, is a known chance of a zero."""
    inputs: InputEffects | None = eqx.field(default=None, metadata={"learned": False})
    """The effects of the table's inputs, which are the first columns of `x`."""
    year: YearlySeason | None = eqx.field(default=None, metadata={"learned": False})
    fills_up: bool = eqx.field(static=True, default=False)
    """Whether the upper bound has a chance of its own, as the lower has."""
    intermittent: bool = eqx.field(static=True, default=False)
    """Whether most values are zeros, so that the others are too few to show how their sizes spread."""
    level_variance: Float[Array, ""] | None = eqx.field(default=None, metadata={"learned": False})
    """For a series whose history is mostly borrowed, the variance of its level, in squared typical steps."""

    @property
    def input_size(self) -> int:
        return self.members.input_size + self.closures

    @property
    def bounds(self) -> Float[np.ndarray, " 2"]:
        return np.array(self.preprocessing.support[:2])

    def initial_state(self) -> CombinationState:
        members, scales = self.weighting.log_prior.shape
        return CombinationState(
            self.members.initial_state(scales),
            self.weighting.initial_state(),
            self.surprises.initial_state(scales, max(self.periods, default=1)),
            self.zeros.initial_state(self.periods),
            None if self.lead_errors is None else self.lead_errors.initial_state(members, scales),
            Violations(jnp.array(False), jnp.array(False)),
            jnp.zeros(()),
            jnp.array(-jnp.inf, dtype=float),
            None if self.inputs is None else self.inputs.initial_state(),
            self.zeros.initial_state(self.periods) if self.fills_up else None,
            None
            if self.preprocessing.free_growth is None
            else jnp.full((2, 2, scales), jnp.inf) * jnp.array([[1], [-1]]),
            jnp.zeros(scales) if self.intermittent else None,
        )

    def _known(self, t: Array, x: Array | None, row: Any) -> Known:
        """What is known at one time or at many, given their `InputRow` if there are inputs."""
        columns, scales = self.preprocessing.standard_inputs(x), len(self.preprocessing.unit)
        known = Known(jnp.zeros((*t.shape, 0, scales)), jnp.zeros(t.shape), columns, jnp.zeros(t.shape, bool))
        if row is not None and columns is not None:
            columns = jnp.concatenate([row.columns, columns[..., row.columns.shape[-1] :]], axis=-1)
            known = Known(row.effects, row.variance, columns, row.unusual)
        if self.year is None:
            return known
        return known._replace(parts=jnp.concatenate([known.parts, self.year(t)[..., None, :]], axis=-2))

    def known(self, state: CombinationState, t: Times, x: Inputs, ahead: bool = True) -> Known:
        """What is known at consecutive times after the state's."""
        if self.inputs is None or state.inputs is None or x is None:
            return self._known(t, x, None)
        return self._known(t, x, self.inputs.run(state.inputs, t, x[:, : len(self.inputs.center)], ahead))

    def _known_at(self, t: Times, x: Inputs, t_new: Times, x_new: Inputs) -> tuple[Known, Known]:
        """What is known at the data's times, and at others, whose lags are those of the data before them."""
        if self.inputs is None or x is None or x_new is None:
            return self._known(t, x, None), self._known(t_new, x_new, None)
        inputs, count = self.inputs, len(self.inputs.center)

        def step(state: InputState, row: tuple) -> tuple[InputState, tuple]:
            after, found = inputs.step(state, *row)
            return after, (state, found)

        last, (states, rows) = jax.lax.scan(step, inputs.initial_state(), (t, x[:, :count]))
        before = jax.tree.map(
            lambda each, end: jnp.append(each, end[None], 0)[jnp.searchsorted(t, t_new)], states, last
        )
        return self._known(t, x, rows), self._known(
            t_new, x_new, jax.vmap(inputs.step)(before, t_new, x_new[:, :count])[1]
        )

    def weights(self, state: CombinationState) -> Weights:
        """The weights of the scales and of the members on each, by the likelihood one step ahead."""
        return self.weighting.weights(state.scores, state.violations.below)

    def _now(self, state: CombinationState, t: Array) -> Array:
        """The state's time. The first state is a step before the first time."""
        return jnp.where(jnp.isfinite(state.time), state.time, t - 1)

    def _system(self, step: Array) -> Any:
        return self.members.system(step, () if self.lead_errors is None else self.lead_errors.leads)

    def _closed(self, x: Array | None) -> Array:
        """The chance of a zero that the inputs or the calendar give."""
        by_calendar = x[..., -1] if self.closures and x is not None else jnp.zeros(())
        return jnp.where(self.preprocessing.zero_by_inputs(x)[0], self.zeros.closed_chance, by_calendar)

    def _absorb(
        self, system: Any, state: CombinationState, t: Array, y: Array, x: Array | None
    ) -> tuple[CombinationState, Outcome]:
        """The state after one row, and what became of its value."""
        state, preprocessing, input_state, row = flush(state), self.preprocessing, None, None
        if self.inputs is not None and state.inputs is not None and x is not None:
            input_state, row = self.inputs.step(state.inputs, t, x[: len(self.inputs.center)])
        known, y, lower = self._known(t, x, row), preprocessing.snapped(y), preprocessing.support.lower
        # Where a series is mostly on its bound, a value below it is a return, and no new kind of value.
        y = jnp.where((y < lower) & self.zeros.are_common(state.zeros, t), lower, y)
        violations, inputs = preprocessing.violations(state.violations, y), known.columns
        counted = ~jnp.isnan(y) & (t >= preprocessing.launch) & ~preprocessing.leaves_out(t).any()
        zero, full = (y == lower) & ~violations.below, (y == preprocessing.support.upper) & self.fills_up
        seen, warm = counted & ~zero & ~full, state.seen >= preprocessing.warm_up

        members, means, variances = self.members.predict(system, state.members, t, inputs)
        across, within = self.weighting.weights(state.scores, violations.below)
        mean, spread = self.weighting.pool(state.scores, within, means, variances)
        by_position = jnp.ones(()) if state.lead_errors is None else state.lead_errors.by_position.read(t)[0]

        raw = jnp.where(seen, preprocessing.transforms.from_data(jnp.nan_to_num(y)), preprocessing.center)
        values = jnp.where(
            violations.below & (np.arange(len(raw)) > 0),
            mean,
            (raw - preprocessing.center) / preprocessing.unit - known.offset,
        )
        threshold = from_normal_score(self.surprises.threshold, self.weighting.df(state.scores))
        threshold = threshold * jnp.sqrt(spread**2 + known.variance) * jnp.maximum(by_position, 1)
        judged = warm & ~known.unusual
        if state.extremes is not None:
            # Even in the warm-up, or under a marker, a value can be too far out to be true.
            limit = (
                preprocessing.gross_error  # type: ignore[operator]
                * (1 + 9 * known.unusual)
                * preprocessing.range_in_steps(_seen(state)[1])
            )
            judged |= (state.seen > 2) & (jnp.abs(values - mean)[0] > limit)
        surprises, event = self.surprises.update(
            state.surprises, t, values - mean, across / threshold, judged, seen
        )
        given = jnp.where(seen, values - surprises.shift, jnp.nan)
        members = self.members.update(system, members, t, given, inputs)

        scores = self.weighting.update(
            state.scores,
            values - jnp.where(event.returned, surprises.shift, state.surprises.shift) - means,
            variances[:, None] * by_position**2 + known.variance,
            preprocessing.unit * preprocessing.transforms.slope(raw),
            seen & (state.seen > 0),
            event.surprised,
        )
        lead_errors = state.lead_errors
        if self.lead_errors is not None and lead_errors is not None:
            targets = given[None] if inputs is None else given - self.members.effect(state.members, inputs)
            ahead = self.members.ahead(system, members, t)
            lead_errors = self.lead_errors.update(
                lead_errors, t, targets, ahead, warm & (t == state.time + 1)
            )
        zeros = self.zeros.update(
            state.zeros, t, zero, counted & (self._closed(x) < 0.5) & ~preprocessing.zero_by_inputs(x)[1]
        )
        after = CombinationState(
            members, scores, surprises, zeros, lead_errors, violations, state.seen + seen, t, input_state
        )
        if state.full is not None:
            after = after._replace(full=self.zeros.update(state.full, t, full, counted & ~zero))
        if state.extremes is not None:
            level = given + self.surprises.expected(surprises) + jnp.array([[0], [1]]) * known.offset
            low, high = jnp.fmin(state.extremes[:, 0], level), jnp.fmax(state.extremes[:, 1], level)
            after = after._replace(extremes=jnp.stack([low, high], 1))
        if state.average is not None:
            error = jnp.nan_to_num(values - state.average) * seen
            after = after._replace(average=state.average + error / jnp.minimum(state.seen + 1, _FEW_SIZES))
        error = jnp.where(
            seen & warm, (across * (values - state.surprises.shift - mean) / spread).sum(), jnp.nan
        )
        return after, Outcome(given, surprises.steps, surprises.offset, zero, event, error)

    def step(
        self, state: CombinationState, t: Array, y: Array, x: Array | None
    ) -> tuple[CombinationState, QuantileAverage, Array]:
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
    ) -> tuple[QuantileAverage, Float[Array, "time scale"]]:
        """The forecast, and its spread as that grows with the lead, whatever the position in the season."""
        now, (across, within) = self._now(state, t[0]), self.weights(state)
        known = self.known(state, t, x)
        means, variances = self.members.forecast(state.members, now, t, known.columns)
        mean, growing = self.weighting.pool(state.scores, within, means, variances)
        widening = self.weighting.widening_at(state.seen, self.preprocessing.relative_step, t - now)
        spread = growing = growing * widening[:, None]
        df = jnp.full(t.shape, self.weighting.df(state.scores))
        if self.lead_errors is not None and state.lead_errors is not None:
            calibration = self.lead_errors.calibration(state.lead_errors, now, t, within, jnp.sqrt(variances))
            mean, trust = (calibration.weights * means).sum(1), calibration.trust
            growing *= (calibration.spread / growing) ** trust[:, None]
            spread = growing * calibration.by_position
            df = 1 / (trust * (across / calibration.df).sum(-1) + (1 - trust) / df)
        at_lower = jax.vmap(self.zeros.chance, (None, 0))(state.zeros, t)
        at_lower *= jnp.where(self.preprocessing.zero_by_inputs(x)[1], self.zeros.open_factor, 1)
        at_lower = jnp.maximum(at_lower, self._closed(x))
        at_upper = None if state.full is None else jax.vmap(self.zeros.chance, (None, 0))(state.full, t)
        mean += self.surprises.expected(state.surprises)
        if state.average is not None:  # A trend or a season in a few sizes is mostly chance.
            mean = state.average + (mean - state.average) * state.seen / (state.seen + _FEW_SIZES)
        spread = jnp.sqrt(
            spread**2 + known.variance[:, None] + (0 if self.level_variance is None else self.level_variance)
        )
        if state.extremes is None:
            mean += known.offset
        else:
            plain, whole = _seen(state)
            mean = self.preprocessing.damped(mean, plain) + known.offset
            mean = mean if self.inputs is None else self.preprocessing.damped(mean, whole, _FREE_EFFECT)
            spread = self.preprocessing.capped(mean, spread, whole)
        found = self.preprocessing.prediction(state.violations, across, mean, spread, df, at_lower, at_upper)
        return (_unbiased(found) if self.intermittent else found), growing

    def forecast(self, state: CombinationState, t: Times, x: Inputs) -> QuantileAverage:
        return self._forecast(state, t, x)[0]

    def sample(
        self, state: CombinationState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int
    ) -> Paths:
        """Paths, as normal scores that are correlated as the errors are, put through the quantiles."""
        forecast, scores = self.forecast_and_scores(state, t, x, key, num_samples)
        return forecast.at_probability(ndtr(scores))

    def forecast_and_scores(
        self, state: CombinationState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int
    ) -> tuple[QuantileAverage, Float[Array, "sample time"]]:
        (forecast, growing), (across, within) = self._forecast(state, t, x), self.weights(state)
        if self.lead_errors is not None:
            scores = errors_that_grow(growing[:, across.argmax()], key, num_samples)
        else:
            (member_key, key), inputs = jax.random.split(key), self.known(state, t, x).columns
            errors = self.members.errors(state.members, self._now(state, t[0]), t, inputs, key, num_samples)
            members = jax.random.choice(member_key, len(within), (num_samples,), p=within @ across)
            scores = errors[:, members, np.arange(num_samples)].T
        return forecast, scores

    def _outcomes(
        self, state: CombinationState, t: Times, y: Values, x: Inputs
    ) -> tuple[CombinationState, Outcome]:
        def step(state: CombinationState, row: tuple) -> tuple[CombinationState, Outcome]:
            return self._absorb(self._system(row[0] - self._now(state, row[0])), state, *row)

        return jax.lax.scan(step, state, (t, y, x))

    def one_step_errors(self, state: CombinationState, t: Times, y: Values, x: Inputs) -> Values:
        """Each value's error over its spread, at the cost of filtering. A zero's is NaN."""
        return self._outcomes(state, t, y, x)[1].error

    def _look_back(
        self, t: Times, y: Values, x: Inputs
    ) -> tuple[CombinationState, CleanedSeries, Array, Weights]:
        """The last state, the cleaned series, the heaviest members on each scale, and their weights."""
        state, outcome = self._outcomes(self.initial_state(), t, y, x)
        ended = self.zeros.chance(state.zeros, state.zeros.last_time + max(self.periods, default=1) + 1) > 0.5
        across, within = self.weights(state)
        within, chosen = jax.lax.top_k(within.T, _SMOOTHED)
        weights = Weights(across, within.T / within.sum(1))
        return state, CleanedSeries.of(self.preprocessing, outcome, t, y, ended), chosen.T, weights

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        """The signal's parts in the data's units, then the events that were kept from the members."""
        state, past, chosen, (across, within) = self._look_back(t, y, x)
        old, new = self._known_at(t, x, t_new, x_new)
        parts = OrderedDict(
            self.members.components(state.members, chosen, t, past.values, old.columns, t_new, new.columns)
        )
        count = 0 if self.inputs is None else len(self.inputs.center)
        names = [*self.members.input_names[:count], *["season_year"] * (self.year is not None)]
        for i, name in enumerate(names):
            own = parts.get(name, Gaussian(jnp.zeros(()), jnp.zeros(())))
            parts[name] = Gaussian(own.mean + new.parts[:, i, None], own.variance + 0 * new.parts[:, i, None])
        parts.move_to_end("short_term")
        scales = jnp.take_along_axis(self.weighting.squared_scale(state.scores), chosen, 0)
        return past.in_data_units(self.preprocessing, parts, across * within, scales, t_new)

    def _posterior(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> tuple[QuantileAverage, Array, tuple]:
        """The posterior at `t_new`, the heaviest member, and the arguments of that member's `predict`."""
        state, past, chosen, (across, within) = self._look_back(t, y, x)
        old, new = self._known_at(t, x, t_new, x_new)
        x, x_new = self.members.design(t, old.columns), self.members.design(t_new, new.columns)

        def smooth(member: Array, values: Array) -> tuple[Array, Array]:
            found = self.members.process(member).predict(t, values, x, t_new, x_new, latent)
            return found.mean, found.variance

        means, variances = jax.vmap(jax.vmap(smooth, (0, 1), 1), (0, None), 1)(chosen, past.values)
        variances *= jnp.take_along_axis(self.weighting.squared_scale(state.scores), chosen, 0)
        mean, spread = (within * means).sum(1), jnp.sqrt((within * variances).sum(1))
        df, at_lower = (
            jnp.full(t_new.shape, self.weighting.df(state.scores)),
            jax.vmap(self.zeros.chance, (None, 0))(state.zeros, t_new),
        )
        violations = state.violations._replace(fractional=state.violations.fractional | latent)
        found = self.preprocessing.prediction(
            violations,
            across,
            mean + new.offset + past.steps[past.rows_at(t_new)],
            spread,
            df,
            at_lower * (not latent),
        )
        return (
            found,
            chosen[0, across.argmax()],
            (t, past.values[:, across.argmax()], x, t_new, x_new, latent),
        )

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> QuantileAverage:
        """The posterior by the heaviest members alone. The signal has the steps, but no other event."""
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
            process.predict(*series).cdf(process.sample_posterior(*series, key, num_samples))  # type: ignore[call-arg]
        )
