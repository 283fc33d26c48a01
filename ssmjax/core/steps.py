"""Times that advance in whole steps, as those of a model in discrete time do."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ssmjax.core.checks import is_concrete


def _tolerance() -> float:
    """Times such as 0.1, 1.1, 2.1 are whole steps apart only up to their rounding."""
    return 1e-3 if jnp.result_type(float) == jnp.float32 else 1e-8


def whole_steps(step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The nearest whole number, or NaN for a step that is fractional or negative."""
    nearest = jnp.round(step)
    return jnp.where((jnp.abs(step - nearest) <= _tolerance()) & (nearest >= 0), nearest, jnp.nan)


def check_whole_steps(t: Float[ArrayLike, " time"], owner: str, remedy: str) -> None:
    """Refuse concrete times, in any order, that are not whole steps apart."""
    if not is_concrete(t):
        return
    times = np.sort(np.asarray(t, dtype=float))
    for earlier in times[:-1], np.full(len(times) - 1, times[0]):
        steps = times[1:] - earlier
        for i in np.flatnonzero(np.abs(steps - np.round(steps)) > _tolerance()):
            raise ValueError(
                f"{owner} moves in whole steps, but the times {earlier[i]:.10g} and {times[i + 1]:.10g} are "
                f"{steps[i]:.10g} apart. Count time in steps, such as np.arange(len(y)). {remedy}"
            )


def single_steps(previous: Float[Array, "*time"], t: Float[Array, "*time"]) -> Float[Array, "*time"]:
    """1 or 0, and NaN for any other step. The first observation is made on the initial state itself."""
    steps = whole_steps(jnp.where(jnp.isinf(previous), 0, t - previous))
    return jnp.where(steps > 1, jnp.nan, steps)


def check_consecutive(t: np.ndarray, t_new: np.ndarray, owner: str, remedy: str) -> None:
    """Refuse times that skip a step, or that come before the first of `t`."""
    times = np.sort(np.concatenate([t, t_new]))
    check_whole_steps(times, owner, remedy)
    if times[0] < t[0] - 0.5:
        raise ValueError(
            f"t_new holds {times[0]:g}, but the initial state is that of time {t[0]:g}. "
            "To start the model sooner, begin t there with NaN in y."
        )
    for i in np.flatnonzero(np.diff(times) > 1.5):
        raise ValueError(
            f"The times skip from {times[i]:g} to {times[i + 1]:g}, but {owner} takes one step "
            "at a time. Give every step a row, with NaN in y where nothing was observed."
        )
