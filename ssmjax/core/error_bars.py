"""Known error bars. They travel with the inputs, so that whatever passes `x` along passes them too."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.checks import as_floats, is_concrete


class WithErrorBars(NamedTuple):
    inputs: Float[Array, "*time input"] | None
    variance: Float[Array, "..."]


def with_error_bars(x: Array | None, variance: Array | None) -> Any:
    return x if variance is None else WithErrorBars(x, variance)


def split_error_bars(x: Any) -> tuple[Array | None, Array | None]:
    """The inputs and the error bars' variances, either of which may be None."""
    return x if isinstance(x, WithErrorBars) else (x, None)


def check_error_bars(
    y_variance: Any, shape: tuple[int, ...], y: Array | None
) -> Float[Array, " time *output"]:
    """One variance for each value. Where `y` is missing, the variance may be too."""
    variance = as_floats(y_variance, "y_variance")
    if variance.shape not in ((), shape):
        raise ValueError(
            f"y_variance has shape {variance.shape}, but needs {shape}, one for each value, or one for all."
        )
    missing = False if y is None else jnp.isnan(y)
    if is_concrete(variance, missing):
        variance = np.broadcast_to(variance, shape)
        bad = (variance < 0) | (~np.isfinite(variance) & ~np.asarray(missing))
        for index in np.argwhere(bad).tolist():
            raise ValueError(
                f"y_variance{index} is {variance[tuple(index)]}. It is a squared error bar, so it must "
                "be finite and not negative. To leave a value out, make it NaN in y."
            )
    variance = jnp.broadcast_to(jnp.asarray(variance, dtype=float), shape)
    return jnp.where(missing & ~jnp.isfinite(variance), 0, jnp.where(variance < 0, jnp.nan, variance))
