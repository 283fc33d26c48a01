"""A line search that names the loss once. optax's zoom names it twice, which doubles a fit's compilation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

_MOST_TRIALS = 20
_DECREASE, _CURVATURE = 1e-4, 0.9


class Evaluation(NamedTuple):
    value: Float[Array, ""]
    grad: Float[Array, " free"]


class _Bracket(NamedTuple):
    """`low` is the longest step known to descend enough, and `high` the shortest known not to."""

    low: Float[Array, ""]
    at_low: Evaluation
    high: Float[Array, ""]
    size: Float[Array, ""]
    trials: Int[Array, ""]
    done: Bool[Array, ""]


def scale_by_wolfe_search() -> optax.GradientTransformationExtraArgs:
    """Scale a direction until it meets the weak Wolfe conditions, or to zero if no step descends.

    The state is the loss and its gradient where the step ends.
    """

    def init(position: Array) -> Evaluation:
        return Evaluation(jnp.array(jnp.inf, position.dtype), jnp.zeros_like(position))

    def update(
        direction: Array, state: Evaluation, position: Array, *, value_fn: Callable, **_: Any
    ) -> tuple[Array, Evaluation]:
        slope = state.grad @ direction
        rounding = 10 * jnp.finfo(slope.dtype).eps * jnp.abs(state.value)

        def attempt(bracket: _Bracket) -> _Bracket:
            size = bracket.size
            found = Evaluation(*jax.value_and_grad(value_fn)(position + size * direction))
            finite = jnp.isfinite(found.value) & jnp.isfinite(found.grad).all()
            descends = finite & (found.value <= state.value + _DECREASE * size * slope + rounding)
            low, at_low = optax.tree.where(descends, (size, found), (bracket.low, bracket.at_low))
            high = jnp.where(descends, bracket.high, size)
            # After an overshoot, the lowest point of the parabola through both ends of the bracket.
            fall = -(at_low.grad @ direction) * (high - low)
            share = jnp.clip(fall / (2 * (found.value - at_low.value + fall)), 0.1, 0.5)
            share = jnp.where(descends | jnp.isnan(share), 0.5, share)
            trial = jnp.where(jnp.isinf(high), 2 * size, low + share * (high - low))
            flat = descends & (found.grad @ direction >= _CURVATURE * slope)
            return _Bracket(low, at_low, high, trial, bracket.trials + 1, flat | ~(-trial * slope > rounding))

        zero = jnp.zeros_like(slope)
        first = _Bracket(zero, state, zero + jnp.inf, zero + 1, jnp.zeros((), int), jnp.array(False))
        last = jax.lax.while_loop(lambda each: ~each.done & (each.trials < _MOST_TRIALS), attempt, first)
        return jnp.where(last.low > 0, last.low * direction, 0), last.at_low

    return optax.GradientTransformationExtraArgs(init, update)
