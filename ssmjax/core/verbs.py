"""What users do with any model. Each verb checks its arguments, then runs the model's method compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssmjax.core.checks import check_inputs, check_times, check_values, check_whole, is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, State, Times, Values
from ssmjax.core.parameters import in_working_precision

Data: TypeAlias = Any
"""Whatever NumPy or JAX reads as an array of numbers."""


def check_series(model: Model, t: Data, y: Data, x: Data) -> tuple[Times, Values, Inputs]:
    """A series as JAX arrays that suit the model."""
    _check_model(model)
    t = check_times(t)
    y, x = check_values(y, len(t), model.output_shape), check_inputs(x, len(t), model.input_size)
    model.check(t, y, x)
    return t, y, x


def check_new_times(model: Model, t_new: Data, x_new: Data) -> tuple[Times, Inputs]:
    """Times to predict at, in any order, and their inputs, as JAX arrays."""
    t_new = check_times(t_new, "t_new", ordered=False)
    x_new = check_inputs(x_new, len(t_new), model.input_size, "x_new")
    model.check_new(t_new)
    return t_new, x_new


def _check_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an ssmjax.Model, got {type(model).__name__}. "
            "A kernel goes inside GaussianProcess, and the result of fit has its model in `.model`."
        )


def _check_future(model: Model, state: State, t: Data, x: Data) -> tuple[Times, Inputs]:
    _check_model(model)
    t = check_times(t)
    x = check_inputs(x, len(t), model.input_size)
    model.check(t, None, x)
    _check_follows(state, t)
    return t, x


def _check_follows(state: State, t: Times) -> None:
    if isinstance(state, FilterResult):
        raise TypeError("state is the whole result of filter. Pass its `.state`.")
    time = getattr(state, "time", None)
    if time is not None and is_concrete(time, t) and np.asarray(t)[0] < np.asarray(time):
        raise ValueError(
            f"t starts at {np.asarray(t)[0]:g}, before the state's time of {np.asarray(time):g}. "
            "Give later times, or use ssmjax.predict for times within the data."
        )


def nan_unless_ordered(result: PyTree, t: Times, state: State = None) -> PyTree:
    """Turn the result and its gradient to NaN if time runs backwards, which traced code cannot refuse."""
    ordered = (t[1:] >= t[:-1]).all() & (t[0] >= getattr(state, "time", -jnp.inf))
    factor = jnp.where(ordered, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor if eqx.is_inexact_array(leaf) else leaf, result)


@eqx.filter_jit
def run_compiled(model: Model, method: str | Callable, t: Times, *arguments: Any) -> Any:
    """Compile and call a model's method (or a function of the model) whose first argument is `t`."""
    model = in_working_precision(model)
    function = getattr(type(model), method) if isinstance(method, str) else method
    return nan_unless_ordered(function(model, t, *arguments), t)


@eqx.filter_jit
def _run_from_state(model: Model, method: str, state: State, t: Times, *arguments: Any) -> Any:
    model = in_working_precision(model)
    state = model.initial_state() if state is None else in_working_precision(state)
    return nan_unless_ordered(getattr(model, method)(state, t, *arguments), t, state)


def log_likelihood(model: Model, t: Data, y: Data, x: Data = None) -> Float[Array, ""]:
    """The log density of the observed entries of `y` at times `t`, given inputs `x`.

    Times must not decrease. Concrete times that do are refused, and traced ones give NaN.
    """
    return run_compiled(model, "log_likelihood", *check_series(model, t, y, x))


def filter(model: Model, t: Data, y: Data, x: Data = None, *, state: State = None) -> FilterResult:
    """Predict each observation from those before it. `state` resumes from an earlier pass."""
    t, y, x = check_series(model, t, y, x)
    _check_follows(state, t)
    return _run_from_state(model, "filter", state, t, y, x)


def forecast(model: Model, state: State, t: Data, x: Data = None) -> Prediction:
    """Predict observations at the times `t`, which come after those that `state` has absorbed."""
    return _run_from_state(model, "forecast", state, *_check_future(model, state, t, x))


def sample(
    model: Model, t: Data, x: Data = None, *, key: PRNGKeyArray, num_samples: int = 1, state: State = None
) -> Paths:
    """Joint paths of the observations at `t`: from the prior, or onward from a filter's `state`."""
    check_whole(num_samples, "num_samples", 1)
    return _run_from_state(model, "sample", state, *_check_future(model, state, t, x), key, int(num_samples))


def predict(
    model: Model, t: Data, y: Data, t_new: Data, *, x: Data = None, x_new: Data = None, latent: bool = False
) -> Prediction:
    """Predict at the times `t_new`, in any order, given all of `y`. `latent` leaves out the noise."""
    series, new = check_series(model, t, y, x), check_new_times(model, t_new, x_new)
    return run_compiled(model, "predict", *series, *new, latent)


def sample_posterior(
    model: Model,
    t: Data,
    y: Data,
    t_new: Data,
    *,
    key: PRNGKeyArray,
    num_samples: int = 1,
    x: Data = None,
    x_new: Data = None,
    latent: bool = False,
) -> Paths:
    """Joint paths at the times `t_new`, in any order, given all of `y`. `latent` leaves out the noise."""
    check_whole(num_samples, "num_samples", 1)
    series, new = check_series(model, t, y, x), check_new_times(model, t_new, x_new)
    return run_compiled(model, "sample_posterior", *series, *new, latent, key, int(num_samples))


def components(
    model: Model, t: Data, y: Data, t_new: Data = None, *, x: Data = None, x_new: Data = None
) -> dict[str, Prediction]:
    """The posterior of each term of the model's kernel, by name, at `t_new` (by default `t`)."""
    series = check_series(model, t, y, x)
    new = (series[0], series[2]) if t_new is None else check_new_times(model, t_new, x_new)
    return run_compiled(model, "components", *series, *new)
