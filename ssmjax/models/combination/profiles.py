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

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.linalg import matmul, vecmat
from ssmjax.core.model import Inputs, Times
from ssmjax.kalman import step as kalman
from ssmjax.kalman.step import GaussianState
from ssmjax.models.combination import decompose
from ssmjax.models.combination.members import Members
from ssmjax.models.combination.ring import Ring

# A position's filters. The *climb* smooths what the last turn missed, and the *echo* what the slow long
# profile missed, both at each position of the short period.
_LAST, _FAST, _SLOW, _CLIMB, _ECHO, _LONG_LAST, _LONG_SLOW = range(7)
_RATES = np.array([1.0, 0.3, 0.06, 0.4, 0.5, 1.0, 0.25])
_IS_MEAN = np.array([1, 1, 1, 0, 0, 1, 1])
_PROFILES = np.vstack([np.eye(7), np.zeros(7)])
"""Each profile as a sum of filters. The last is no profile at all."""
_PROFILES[_CLIMB, _LAST] = _PROFILES[_ECHO, _LONG_SLOW] = 1
_COEFFICIENT_MEMORY = 30
"""In short periods."""
_INPUT_NOISE = 10.0


class ProfileState(NamedTuple):
    """The columns are the scales, then the inputs, which pass through the same filters.

    A ring's row has a line for each filter, and a last line that counts the values.
    """

    short: Ring
    long: Ring
    corrections: Float[Array, "rate profile column"]
    seen: Float[Array, ""]
    coefficients: GaussianState


class Profiles(Members):
    """Profiles over a `short` period and a `long` one, in whole steps. The two may be equal."""

    kind: ClassVar[str] = "seasonal profiles"
    short: int = eqx.field(static=True)
    long: int = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    """The component that each input belongs to."""

    @property
    def input_size(self) -> int:
        return len(self.input_names)

    @property
    def _correction_rates(self) -> Float[np.ndarray, "rate profile"]:
        """A rate of zero leaves a profile as it is. With no profile, a long mean takes that place."""
        rates = np.outer([1.0, min(4 / self.short, 0.6), 0.8 / self.short, 0.0], np.ones(len(_PROFILES)))
        rates[-1, -1] = 0.05 / self.short
        return rates

    @property
    def _profiles(self) -> Float[Array, "profile filter"]:
        return jnp.array(_PROFILES.tolist())

    @property
    def count(self) -> int:
        """How many members there are."""
        return self._correction_rates.size

    def initial_state(self, scales: int) -> ProfileState:
        columns, inputs = scales + self.input_size, self.input_size
        return ProfileState(
            Ring.full(self.short, (_LONG_LAST + 1, columns)),
            Ring.full(self.long, (len(_RATES) - _LONG_LAST + 1, columns)),
            jnp.zeros((*self._correction_rates.shape, columns)),
            jnp.zeros(()),
            GaussianState(jnp.zeros((inputs, scales)), jnp.eye(inputs)),
        )

    def _filters(self, state: ProfileState, t: Array) -> tuple[Float[Array, "filter column"], Array, Array]:
        """The filters at a position, and how many values its short and its long ones have had."""
        short, long = state.short.read(t), state.long.read(t)
        # A position that has had no value yet takes the shorter period's word, or else the latest level.
        own = jnp.where(short[-1] > 0, short[:-1], _IS_MEAN[:_LONG_LAST, None] * state.corrections[1, -1])
        filters = jnp.concatenate([own, jnp.where(long[-1] > 0, long[:-1], own[_FAST])])
        return jax.lax.optimization_barrier((filters, short[-1], long[-1]))

    def _means(self, state: ProfileState, t: Array, lead: Array) -> Float[Array, "member scale"]:
        """If the inputs at `t` were zero."""
        climbs = jnp.where(np.arange(len(_RATES)) == _CLIMB, jnp.ceil(lead / self.short), 1)
        columns = matmul(self._profiles * climbs, self._filters(state, t)[0]) + state.corrections
        columns, inputs = columns.reshape(self.count, -1), self.input_size
        if not inputs:
            return columns
        return columns[:, :-inputs] - matmul(columns[:, -inputs:], state.coefficients.mean)

    def _with_inputs(self, state: ProfileState, t: Array, lead: Array, x: Array | None) -> Array:
        return self._means(state, t, lead) + (0 if x is None else self.effect(state, x))

    def predict(
        self, system: tuple[int, ...], state: ProfileState, t: Array, x: Array | None
    ) -> tuple[ProfileState, Array, Array]:
        # Or else the first promotion would be a surprise, and would teach that promotions do nothing.
        doubt = 0 if x is None else (vecmat(x, state.coefficients.covariance) * x).sum()
        return state, self._with_inputs(state, t, jnp.ones(()), x), jnp.full(self.count, 1.0 + doubt)

    def _learn_inputs(
        self, known: GaussianState, missed: Float[Array, " column"], usable: Array
    ) -> GaussianState:
        """The coefficients, from what one member missed of the values and of the inputs."""
        inputs = self.input_size
        drift = jnp.eye(inputs) * jnp.minimum(known.covariance, 1e-2) / (_COEFFICIENT_MEMORY * self.short)
        values = jnp.where(usable, missed[:-inputs], jnp.nan)
        return kalman.update(
            kalman.predict(known, None, drift), missed[-inputs:], values, jnp.array(_INPUT_NOISE)
        )[0]

    def update(
        self, system: tuple[int, ...], state: ProfileState, t: Array, values: Array, x: Array | None
    ) -> ProfileState:
        seen, (filters, short, long) = ~jnp.isnan(values[0]), self._filters(state, t)
        row = values if x is None else jnp.concatenate([values, x])
        deviations = jax.lax.optimization_barrier(jnp.where(seen, row - matmul(self._profiles, filters), 0))
        # A filter is a plain mean until that would be slower than its rate.
        visits = jnp.where(np.arange(len(_RATES))[:, None] < _LONG_LAST, short, long)
        gains = jnp.where(
            _IS_MEAN[:, None], jnp.maximum(_RATES[:, None], 1 / (visits + 1)), _RATES[:, None] * (visits > 0)
        )
        filters += gains * deviations[:-1]
        rates, missed = self._correction_rates, deviations - state.corrections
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
        """The variances are only a guess at how errors grow, for the time until there is a record."""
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
        """By moving averages, which are alike for all members."""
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
