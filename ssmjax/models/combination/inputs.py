"""What the inputs, and a long year, do to a series: a sum of terms that is taken off the members' values.

An input is first *completed*: a gap gets its expected value, and a value outside the range seen is drawn back
towards that range. Both add to the forecast's variance. A *term* is then a hinge of the input, of one of its
lags or of one of its moving means, times a wave over the short season.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.core.model import Times
from ssmjax.core.trigonometry import sine

LAGS = 12
RATES = (1 - 0.5 ** (1 / 4), 1 - 0.5 ** (1 / 24))
"""The rates of the moving means, whose half-lives are 4 and 24 steps."""
SOURCES = 1 + LAGS + len(RATES)
"""What a term can read: the input, its lags from 1 on, and its moving means."""
LINEAR = -1e3
"""A knot below every standardised value, whose hinge is the value itself."""


class InputState(NamedTuple):
    sources: Float[Array, "source input"]
    """The sources at the latest row."""
    unknown: Float[Array, "lag input"]
    """The share of each input's variance that is unknown there, and at each of its lags."""


class InputRow(NamedTuple):
    """What one row of inputs gives to a combination."""

    effects: Float[Array, "*time input scale"]
    variance: Float[Array, "*time"]
    """What unknown or unusual inputs add to the variance, in squared typical steps."""
    columns: Float[Array, "*time input"]
    """The regressors on which the members go on learning."""
    unusual: Bool[Array, "*time"]
    """Whether a marker is on whose effect is not known yet, so that the value cannot be a surprise."""


def hinge(values: Any, knots: Any, xp: Any = jnp) -> Any:
    return xp.maximum(values, knots) - xp.maximum(knots, 0)


def bounded(z: Any, low: Any, high: Any, reach: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The value, which goes at most `reach` ranges beyond its range; and by how many ranges it was beyond."""
    inside, width = xp.clip(z, low, high), xp.maximum(high - low, 1e-9)
    excess = (z - inside) / width
    return inside + (high - low) * reach * xp.tanh(excess / reach), xp.abs(excess)


class InputEffects(eqx.Module):
    """The effect of each input on each scale, in typical steps. Inputs are standardised first."""

    center: Float[Array, " input"]
    scale: Float[Array, " input"]
    limits: Float[Array, "2 input"]
    """The least and the greatest standardised value seen, typing errors apart."""
    reach: Float[Array, ""]
    profile: Float[Array, "position input"]
    """Each input's mean at each position of the short season."""
    persistence: Float[Array, "2 input"]
    """How much of its deviation an input keeps from step to step, and how much of its slow moving mean."""
    is_past: Bool[Array, " input"]
    """Whether an input is known only up to the latest value."""
    is_marker: Bool[Array, " input"]
    places: Int[Array, " term"]
    """Each term's source and input, as an index into the flattened sources."""
    knots: Float[Array, " term"]
    waves: Float[Array, "2 term"]
    """Each term's frequency in turns a step, and its phase in turns."""
    weights: Float[Array, "term scale"]
    variances: Float[Array, "lag input"]
    """The variance of the effect that goes through the input itself, and through each of its lags."""
    column_weights: Float[Array, "2 input"]
    """A member's regressor is the first times the input's effect, plus the second times the input."""
    errors: Float[Array, " input"]
    """The standard error of each input's linear effect."""

    def initial_state(self) -> InputState:
        return InputState(jnp.zeros((SOURCES, len(self.center))), jnp.zeros((1 + LAGS, len(self.center))))

    def _usual(self, t: Array) -> Float[Array, " input"]:
        place = jnp.round(t).astype(jnp.int32) % len(self.profile)
        return jax.lax.dynamic_index_in_dim(self.profile, place, keepdims=False)

    def of_sources(self, sources: Array, t: Array) -> Float[Array, "input scale"]:
        terms = hinge(sources.ravel()[self.places], self.knots) * sine(self.waves[0] * t + self.waves[1])
        owned = self.places % len(self.center) == np.arange(len(self.center))[:, None]
        return ((owned * terms)[..., None] * self.weights).sum(1)

    def step(self, state: InputState, t: Array, x: Float[Array, " input"]) -> tuple[InputState, InputRow]:
        (before, unknown), missing = state, jnp.isnan(x)
        level = self.persistence[1] * before[-1]
        expected = self._usual(t) + level + self.persistence[0] * (before[0] - self._usual(t - 1) - level)
        z = jnp.where(missing, expected, (jnp.nan_to_num(x) - self.center) / self.scale)
        z, excess = bounded(z, *self.limits, self.reach)  # type: ignore[call-arg]
        means = before[1 + LAGS :] + jnp.array(RATES)[:, None] * (z - before[1 + LAGS :])
        sources = jnp.concatenate([z[None], before[:LAGS], means])
        latest = missing * (1 - self.persistence[0] ** 2 * (1 - unknown[0]))
        unknown = jnp.concatenate([latest[None], unknown[:LAGS]])

        effects = self.of_sources(sources, t)
        # An effect beyond the range seen may as well be none, or twice what is forecast.
        doubt = self.variances.sum(0) * (self.limits[1] - self.limits[0]) ** 2 / 2 + 0.2 / len(z)
        doubt *= jnp.tanh(excess) ** 2 * (self.limits[1] > self.limits[0])
        variance = (unknown * self.variances).sum() + doubt.sum()
        columns = self.column_weights[0] * effects[:, -1] + self.column_weights[1] * z
        return InputState(sources, unknown), InputRow(
            effects, variance, columns, (self.is_marker & (z != 0)).any()
        )

    def run(self, state: InputState, t: Times, x: Float[Array, "time input"], ahead: bool) -> InputRow:
        """The rows of consecutive times. `ahead` of the data, past inputs are unknown whatever `x` holds."""
        x = jnp.where(self.is_past & ahead, jnp.nan, x)
        return jax.lax.scan(lambda state, row: self.step(state, *row), state, (t, x))[1]


class YearlySeason(NamedTuple):
    """A smooth season that is too long for the members to learn."""

    period: Float[Array, ""]
    weights: Float[Array, "wave scale"]

    @staticmethod
    def waves(turns: Any, count: int, xp: Any = jnp) -> Any:
        index = np.arange(count)
        phases = turns[..., None] * (index // 2 + 1) + index % 2 / 4
        return sine(phases) if xp is jnp else np.sin(2 * np.pi * phases)

    def __call__(self, t: Float[Array, "*time"]) -> Float[Array, "*time scale"]:
        return (self.waves(t / self.period, len(self.weights))[..., None] * self.weights).sum(-2)
