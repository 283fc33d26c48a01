"""A trend, seasons and short-term deviations, by moving averages that pass over gaps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_TURNS = 7
"""How many turns on either side a season is averaged over."""
_PASSES = 2


def _moving_mean(values: Float[Array, "time ..."], before: int, after: int) -> Array:
    rows = np.arange(len(values))
    first, stop = np.maximum(rows - before, 0), np.minimum(rows + after + 1, len(values))

    def sums(values: Array) -> Array:
        running = jnp.cumsum(jnp.concatenate([jnp.zeros_like(values[:1]), values]), axis=0)
        return running[stop] - running[first]

    return sums(jnp.nan_to_num(values)) / jnp.maximum(sums(1.0 * ~jnp.isnan(values)), 1)


def _season(values: Float[Array, "time column"], period: int) -> Array:
    padded = jnp.pad(values, ((0, -len(values) % period), (0, 0)), constant_values=jnp.nan)
    means = _moving_mean(padded.reshape(-1, period, values.shape[1]), _TURNS, _TURNS)
    return (means - means.mean(1, keepdims=True)).reshape(padded.shape)[: len(values)]


def by_moving_averages(values: Float[Array, "time column"], periods: tuple[int, ...]) -> dict[str, Array]:
    """The parts of evenly spaced values. The trend's window is the longest period."""
    middle, half = jnp.nanmean(values, axis=0), periods[-1] // 2
    rest, seasons = values - middle, {period: jnp.zeros_like(values) for period in periods}
    for _ in range(_PASSES):
        trend = _moving_mean(rest - sum(seasons.values()), half, periods[-1] - half - 1)
        for period in periods:
            others = sum(season for each, season in seasons.items() if each != period)
            seasons[period] = _season(rest - trend - others, period)
    near = max(periods[0] // 8, 1)
    return {
        "trend": middle + trend,
        **{f"season_{period}": season for period, season in seasons.items()},
        "short_term": _moving_mean(rest - trend - sum(seasons.values()), near, near),
    }
