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
