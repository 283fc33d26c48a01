"""What the verbs ask of their arguments, given the model."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ssmjax.core.alignment import align_columns, align_rows
from ssmjax.core.checks import check_error_bars, check_inputs, check_times, check_values, is_concrete
from ssmjax.core.model import FilterResult, Inputs, Model, State, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import batch_shape

Data: TypeAlias = Any
"""Whatever NumPy or JAX reads as an array of numbers."""


def _check_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an ssmjax.Model, got {type(model).__name__}. "
            "A kernel goes inside GaussianProcess, and the result of fit has its model in `.model`."
        )
    if shape := batch_shape(model):
        raise ValueError(
            f"model is a batch of shape {shape}, but a verb takes one model. Call the verb under jax.vmap, "
            "or give the batch to SeriesDistribution."
        )


def _checked(model: Model, t: Data, y: Data, x: Data, y_variance: Data, future: bool) -> Observations:
    _check_model(model)
    t, y, x, y_variance = align_rows(t=t, y=y, x=x, y_variance=y_variance)
    t = check_times(t)
    y = None if future else check_values(y, len(t), model.output_shape)
    x = check_inputs(x, len(t), model.input_size)
    with jax.ensure_compile_time_eval():
        model.check(t, y, x)
    if y_variance is None:
        return Observations(t, y, x)
    if not model.takes_error_bars:
        raise ValueError(
            f"This {type(model).__name__} takes no error bars, since they add to Gaussian or Student-t noise "
            "in a process or a linear system. Leave y_variance out."
        )
    return Observations(t, y, x, check_error_bars(y_variance, (len(t), *model.output_shape), y))


def check_observations(model: Model, t: Data, y: Data, x: Data, y_variance: Data = None) -> Observations:
    """A series as JAX arrays that suit the model."""
    return _checked(model, t, y, x, y_variance, future=False)


def check_series(model: Model, t: Data, y: Data, x: Data) -> tuple[Times, Values, Inputs]:
    """The same for a model that takes no error bars."""
    return check_observations(model, t, y, x)[:3]


def check_new_times(model: Model, t: Times, t_new: Data, x_new: Data, x: Data) -> Observations:
    """Times to predict at, in any order, and their inputs, as JAX arrays. `x` is as the user gave it."""
    t_new, x_new = align_rows(t_new=t_new, x_new=align_columns(x_new, x))
    t_new = check_times(t_new, "t_new", ordered=False)
    x_new = check_inputs(x_new, len(t_new), model.input_size, "x_new")
    with jax.ensure_compile_time_eval():
        model.check_new(t_new)
        if is_concrete(model, t, t_new):
            model.check_reach(np.asarray(t), np.asarray(t_new))
    return Observations(t_new, None, x_new)


def check_future(model: Model, state: State, t: Data, x: Data, y_variance: Data) -> Observations:
    """Times to forecast from a state, with their inputs and error bars, as JAX arrays."""
    new = _checked(model, t, None, x, y_variance, future=True)
    check_follows(model, state, new.t)
    return new


def check_follows(model: Model, state: State, t: Times) -> None:
    if isinstance(state, FilterResult):
        raise TypeError("state is the whole result of filter. Pass its `.state`.")
    time = getattr(state, "time", None)
    if time is None or not is_concrete(time, t):
        return
    # The state may be of the other precision, and is about to be rounded to this one.
    time, times = np.asarray(time, t.dtype), np.asarray(t)
    if times[0] < time:
        raise ValueError(
            f"t starts at {times[0]:g}, before the state's time of {time:g}. "
            "Give later times, or use ssmjax.predict for times within the data."
        )
    if np.isfinite(time) and is_concrete(model):
        with jax.ensure_compile_time_eval():
            model.check_reach(time.reshape(1), times)


def nan_unless_ordered(result: PyTree, t: Times, state: State = None) -> PyTree:
    """Turn the result and its gradient to NaN on times that `check_times` would refuse if it saw them."""
    steps = t[1:] - t[:-1]
    sound = (steps >= 0).all() & (t[0] >= getattr(state, "time", -jnp.inf))
    if t.dtype == jnp.float32:
        resolution = jnp.spacing(jax.lax.stop_gradient(jnp.abs(t).max()))
        sound &= (resolution <= 1) | (resolution / 2 * (steps > 0).sum() <= 0.01 * (t[-1] - t[0]))
    factor = jnp.where(sound, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor if eqx.is_inexact_array(leaf) else leaf, result)
