"""Checks on concrete arguments. Traced values pass: there, failure shows as NaN and a status."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

ANY_INPUTS = -1
"""The `input_size` of a model that hands `x` to the user's functions, whatever its columns."""


def is_concrete(*trees: PyTree) -> bool:
    """Whether the values can be read now, which they cannot under jit, grad or vmap."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_floats(value: Any, name: str) -> Float[Array, "..."] | np.ndarray:
    """A float array: NumPy's float64 when concrete, so that checks see every digit, and JAX's if traced."""
    try:
        if not is_concrete(value):
            return jnp.asarray(value, dtype=float)
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if value is None or array.dtype.kind in "Mmc":
            raise TypeError(f"got {'None' if value is None else array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers ({error}). For dates and dataframes, use ssmjax.Forecaster."
        ) from error


def check_finite(value: Any, name: str, *, allow_nan: bool = False) -> None:
    """Refuse infinities, and NaN unless it stands for a missing value."""
    if not is_concrete(value):
        return
    value = np.atleast_1d(value)
    bad = np.isinf(value) if allow_nan else ~np.isfinite(value)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        remedy = "Use NaN for a missing value." if allow_nan else "Fill it in or drop its row."
        raise ValueError(f"{name}{list(index)} is {value[index]}. {remedy}")


def check_whole(value: Any, name: str, minimum: int) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")


def check_covariance(matrix: Any, name: str) -> None:
    """Refuse a matrix, or a stack of them, that is not symmetric and positive semi-definite."""
    if jnp.ndim(matrix) < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must hold square matrices, got shape {jnp.shape(matrix)}.")
    if not is_concrete(matrix):
        return
    check_finite(matrix, name)
    matrix = np.asarray(matrix)
    tolerance = 100 * np.finfo(matrix.dtype).eps * np.abs(matrix).max(axis=(-2, -1))
    asymmetric = np.abs(matrix - matrix.swapaxes(-2, -1)).max(axis=(-2, -1)) > tolerance
    least = np.linalg.eigvalsh(matrix)[..., 0]
    for index in map(tuple, np.argwhere(asymmetric | (least < -tolerance))):
        label = name + "".join(f"[{i}]" for i in index)
        fault = "is not symmetric" if asymmetric[index] else f"has the eigenvalue {least[index]:.3g}"
        raise ValueError(f"{label} {fault}: a covariance must be symmetric and positive semi-definite.")


def check_times(t: Any, name: str = "t", *, ordered: bool = True) -> Float[Array, " time"]:
    """Times as a JAX vector: finite, in order unless any order will do, and still distinct in float32."""
    t = as_floats(t, name)
    if t.ndim != 1 or t.size == 0:
        raise ValueError(f"{name} must be a vector of at least one time, got shape {t.shape}.")
    if not is_concrete(t):
        return jnp.asarray(t)
    check_finite(t, name)
    steps = np.diff(t if ordered else np.sort(t))
    if (steps < 0).any():
        i = int(np.argmax(steps < 0))
        raise ValueError(
            f"{name} must not decrease, but {name}[{i + 1}] = {t[i + 1]:g} follows {t[i]:g}. "
            "Sort the data by time first, for example with np.argsort(t)."
        )
    if not jax.config.jax_enable_x64 and (steps > 0).any():  # type: ignore[attr-defined]
        # Where float32 skips whole numbers, the times may have been rounded before they came here.
        resolution = np.spacing(np.abs(t).max().astype(np.float32))
        error = resolution / 2 if resolution > 1 else np.abs(t.astype(np.float32) - t).max()
        if error > 0.01 * np.median(steps[steps > 0]):
            raise ValueError(
                f"float32 cannot tell the times in {name} apart: it moves them by up to {error:.3g}. "
                'Subtract the first time, or call jax.config.update("jax_enable_x64", True).'
            )
    return _as_jax(t)


def check_values(y: Any, length: int, shape: tuple[int, ...]) -> Float[Array, " time *output"]:
    """Observations as a JAX array with one row of the given shape per time. NaN is a missing value."""
    y = as_floats(y, "y")
    if y.shape != (length, *shape):
        raise ValueError(
            f"y has shape {y.shape}, but t has {length} times and this model needs shape {(length, *shape)}."
        )
    check_finite(y, "y", allow_nan=True)
    return _as_jax(y)


def check_inputs(x: Any, length: int, size: int, name: str = "x") -> Float[Array, "time input"] | None:
    """Inputs as a JAX matrix with one row per time and `size` columns, or None where the model has none."""
    if x is None and size in (0, ANY_INPUTS):
        return None
    if x is None:
        raise ValueError(f"This model needs inputs: pass {name} with shape {(length, size)}.")
    if size == 0:
        raise ValueError(
            f"{name} was given, but this model takes no inputs. Leave {name} out, or give it a kernel "
            "that takes them: a Regression, or your own with an input_size."
        )
    x = as_floats(x, name)
    x = x[:, None] if x.ndim == 1 else x
    size = x.shape[-1] if size == ANY_INPUTS and x.ndim else size
    if x.shape != (length, size):
        raise ValueError(f"{name} has shape {x.shape}, but needs {(length, size)}: times by inputs.")
    check_finite(x, name)
    return _as_jax(x)


def check_error_bars(
    y_variance: Any, shape: tuple[int, ...], y: Array | None
) -> Float[Array, " time *output"]:
    """One variance for each value, as a JAX array. Where `y` is missing, the variance may be too."""
    variance = as_floats(y_variance, "y_variance")
    if variance.shape not in ((), shape):
        raise ValueError(
            f"y_variance has shape {variance.shape}, but needs {shape}, one for each value, or one for all."
        )
    xp: Any = np if is_concrete(variance, y) else jnp
    variance, missing = xp.broadcast_to(variance, shape), False if y is None else xp.isnan(y)
    variance = xp.where(missing & ~xp.isfinite(variance), 0, variance)
    for index in np.argwhere((variance < 0) | ~np.isfinite(variance)).tolist() if xp is np else ():
        raise ValueError(
            f"y_variance{index} is {variance[tuple(index)]}. It is a squared error bar, so it must "
            "be finite and not negative. To leave a value out, make it NaN in y."
        )
    return _as_jax(xp.where(variance < 0, np.nan, variance))


def _as_jax(values: Any) -> Array:
    """A float array of JAX's that stays concrete inside jit, so that it can still be read."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(values.astype(jnp.result_type(float))) if is_concrete(values) else values
