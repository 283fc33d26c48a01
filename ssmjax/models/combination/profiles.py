"""Members for long seasons: each position in a season has a small filter of its own.

A *profile* is an exponentially weighted mean of the values at each position of a period. What the values
deviate from a profile is smoothed in its turn, at several rates, into *corrections*. A member forecasts one
profile plus one correction. A step costs the same however long the periods are, and any shape can be drawn.
"""

from collections import OrderedDict
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.linalg import matmul, vecmat
from ssmjax.core.model import Inputs, Times
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.kalman import step as kalman
from ssmjax.kalman.step import GaussianState
from ssmjax.models.combination import decompose
from ssmjax.models.combination.members import Members
from ssmjax.models.combination.ring import RingBuffer

# A position's filters. At each position of the short period, _GROWTH smooths the change over a turn, and
# _RESIDUAL the error of the slow long profile.
_LAST, _FAST, _SLOW, _GROWTH, _RESIDUAL, _LONG_LAST, _LONG_SLOW = range(7)
_IS_MEAN = np.array([1, 1, 1, 0, 0, 1, 1])
_PROFILES = np.vstack([np.eye(7), np.zeros(7)])
"""Each profile as a sum of filters. The last is no profile at all."""
_PROFILES[_GROWTH, _LAST] = _PROFILES[_RESIDUAL, _LONG_SLOW] = 1
_CORRECTIONS = 4


class ProfileState(NamedTuple):
    """The filters and corrections, whose columns are the scales and then the inputs.

    A buffer's row has a line for each filter, and a last line that counts the values.
    """

    short: RingBuffer
    long: RingBuffer
    corrections: Float[Array, "rate profile column"]
    seen: Float[Array, ""]
    coefficients: GaussianState


class Profiles(Members, Parameterized):
    """Profiles over a `short` period and a `long` one, in whole steps. The two may be equal."""

    kind: ClassVar[str] = "seasonal profiles"
    short: int = eqx.field(static=True)
    long: int = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    """The component that each input belongs to."""
    rates: Float[Array, " filter"] = parameter(constraints.unit_interval, learned=False)
    """The smoothing rate of each of a position's filters."""
    correction_rates: Float[Array, " 3"] = parameter(constraints.positive)
    """The rates per short period of the fast correction, the slow one, and the long mean."""
    largest_fast_rate: Float[Array, ""] = parameter(constraints.unit_interval, learned=False)
    """The most that the fast correction's rate per step can be."""
    coefficient_memory: Float[Array, ""] = parameter(constraints.positive)
    """The time in short periods over which a coefficient drifts by its own variance."""
    largest_drift: Float[Array, ""] = parameter(constraints.positive)
    """The most that it drifts by in that time."""
    input_noise: Float[Array, ""] = parameter(constraints.positive)
    """The variance of the noise in the regression on the inputs."""

    @property
    def input_size(self) -> int:
        return len(self.input_names)

    @property
    def _rates_per_step(self) -> Float[Array, "rate profile"]:
        """The rate of each correction. Zero leaves a profile as it is; with no profile, it is a long mean."""
        fast, slow, long_mean = self.correction_rates / self.short
        rates = jnp.stack([1, jnp.minimum(fast, self.largest_fast_rate), slow, 0])[:, None]
        return jnp.where(np.arange(self.count).reshape(_CORRECTIONS, -1) == self.count - 1, long_mean, rates)

    @property
    def _profiles(self) -> Float[Array, "profile filter"]:
        return jnp.array(_PROFILES.tolist())

    @property
    def count(self) -> int:
        """How many members there are."""
        return _CORRECTIONS * len(_PROFILES)

    def initial_state(self, scales: int) -> ProfileState:
        columns, inputs = scales + self.input_size, self.input_size
        return ProfileState(
            RingBuffer.full(self.short, (_LONG_LAST + 1, columns)),
            RingBuffer.full(self.long, (len(self.rates) - _LONG_LAST + 1, columns)),
            jnp.zeros((_CORRECTIONS, len(_PROFILES), columns)),
            jnp.zeros(()),
            GaussianState(jnp.zeros((inputs, scales)), jnp.eye(inputs)),
        )

    def _filters(self, state: ProfileState, t: Array) -> tuple[Float[Array, "filter column"], Array, Array]:
        """The filters at a position, and how many values its short and its long ones have had."""
        short, long = state.short.read(t), state.long.read(t)
        # A position that has had no value yet takes the shorter period's, or else the latest level.
        own = jnp.where(short[-1] > 0, short[:-1], _IS_MEAN[:_LONG_LAST, None] * state.corrections[1, -1])
        filters = jnp.concatenate([own, jnp.where(long[-1] > 0, long[:-1], own[_FAST])])
        return jax.lax.optimization_barrier((filters, short[-1], long[-1]))

    def _means(self, state: ProfileState, t: Array, lead: Array) -> Float[Array, "member scale"]:
        """The members' means at `t`, if the inputs there were zero."""
        turns = jnp.where(np.arange(len(self.rates)) == _GROWTH, jnp.ceil(lead / self.short), 1)
        columns = matmul(self._profiles * turns, self._filters(state, t)[0]) + state.corrections
        columns, inputs = columns.reshape(self.count, -1), self.input_size
        if not inputs:
            return columns
        return columns[:, :-inputs] - matmul(columns[:, -inputs:], state.coefficients.mean)

    def _with_inputs(self, state: ProfileState, t: Array, lead: Array, x: Array | None) -> Array:
        return self._means(state, t, lead) + (0 if x is None else self.effect(state, x))

    def predict(
        self, system: tuple[int, ...], state: ProfileState, t: Array, x: Array | None
    ) -> tuple[ProfileState, Array, Array]:
        # The coefficients' variance keeps the first promotion from being set aside as a surprise.
        uncertainty = 0 if x is None else (vecmat(x, state.coefficients.covariance) * x).sum()
        return state, self._with_inputs(state, t, jnp.ones(()), x), jnp.full(self.count, 1.0 + uncertainty)

    def _learn_inputs(
        self, known: GaussianState, missed: Float[Array, " column"], usable: Array
    ) -> GaussianState:
        """The coefficients, from what one member missed of the values and of the inputs."""
        inputs = self.input_size
        drift = jnp.eye(inputs) * jnp.minimum(known.covariance, self.largest_drift)
        drift /= self.coefficient_memory * self.short
        values = jnp.where(usable, missed[:-inputs], jnp.nan)
        return kalman.update(kalman.predict(known, None, drift), missed[-inputs:], values, self.input_noise)[
            0
        ]

    def update(
        self, system: tuple[int, ...], state: ProfileState, t: Array, values: Array, x: Array | None
    ) -> ProfileState:
        seen, (filters, short, long) = ~jnp.isnan(values[0]), self._filters(state, t)
        row = values if x is None else jnp.concatenate([values, x])
        deviations = jax.lax.optimization_barrier(jnp.where(seen, row - matmul(self._profiles, filters), 0))
        # A filter is a plain mean until that would be slower than its rate.
        visits = jnp.where(np.arange(len(self.rates))[:, None] < _LONG_LAST, short, long)
        gains = jnp.where(
            _IS_MEAN[:, None],
            jnp.maximum(self.rates[:, None], 1 / (visits + 1)),
            self.rates[:, None] * (visits > 0),
        )
        filters += gains * deviations[:-1]
        rates, missed = self._rates_per_step, deviations - state.corrections
        paces = seen * jnp.maximum(rates, (rates > 0) / (state.seen + 1))
        known = state.coefficients
        return ProfileState(
            state.short.write(t, jnp.vstack([filters[:_LONG_LAST], short + seen])),
            state.long.write(t, jnp.vstack([filters[_LONG_LAST:], long + seen])),
            state.corrections + paces[..., None] * missed,
            state.seen + seen,
            known if x is None else self._learn_inputs(known, missed[2, _LONG_SLOW], seen & (short[0] > 0)),
        )

    def ahead(self, system: tuple[int, ...], state: ProfileState, t: Array) -> Array:
        return jax.vmap(lambda lead: self._means(state, t + lead, lead))(jnp.array(system, float))

    def effect(self, state: ProfileState, x: Array) -> Array:
        return vecmat(x, state.coefficients.mean)[None]

    def forecast(self, state: ProfileState, now: Array, t: Times, x: Inputs) -> tuple[Array, Array]:
        """The means, and variances that only guess at how errors grow, until they are measured by lead."""
        means = jax.vmap(lambda t, x: self._with_inputs(state, t, t - now, x))(t, x)
        return means, jnp.sqrt(t - now)[:, None] * jnp.ones(self.count)

    def components(
        self,
        state: ProfileState,
        chosen: Array,
        t: Times,
        values: Array,
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
    ) -> dict[str, Gaussian]:
        """The components by moving averages, which are alike for all members."""
        coefficients = state.coefficients.mean
        effects = 0 if x is None else x @ coefficients
        parts = decompose.by_moving_averages(values - effects, tuple(dict.fromkeys((self.short, self.long))))
        place = jax.vmap(lambda column: jnp.interp(t_new, t, column), 1, 1)
        found = OrderedDict((name, place(part)) for name, part in parts.items())
        for name in dict.fromkeys(self.input_names):
            found[name] = (x_new * (np.array(self.input_names) == name)) @ coefficients
        found.move_to_end("short_term")
        ones = jnp.ones(chosen.shape)
        return OrderedDict(
            (name, Gaussian(part[:, None] * ones, 0 * part[:, None] * ones)) for name, part in found.items()
        )
