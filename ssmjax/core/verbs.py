"""What users do with any model. Each verb checks its arguments, then runs the model's method compiled."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core import compiling
from ssmjax.core.agreement import warn_if_paths_disagree
from ssmjax.core.arguments import (
    Data,
    check_follows,
    check_future,
    check_new_times,
    check_observations,
    nan_unless_ordered,
)
from ssmjax.core.checks import check_whole
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.states import Regimes, States
from ssmjax.core.model import FilterResult, Model, Paths, State, Times
from ssmjax.core.observations import Observations
from ssmjax.core.padding import padded, unpadded
from ssmjax.core.parameters import in_working_precision
from ssmjax.core.solving import solver_for, with_solver

_TAKE_THE_RECORD = "filter_states", "sample_states", "infer_regimes"


def _call(model: Model, function: Callable, t: Times, *arguments: Any) -> Any:
    return nan_unless_ordered(function(in_working_precision(model), t, *arguments), t)


def run_compiled(model: Model, function: Callable, t: Times, *arguments: Any) -> Any:
    """The result of `function(model, t, *arguments)`, compiled."""
    return compiling.run(_call, model, function, t, *arguments)


def _call_method(
    model: Model, solver: Any, name: str, states: tuple, data: Observations, after: tuple
) -> Any:
    model = with_solver(in_working_precision(model), solver)
    states = tuple(model.initial_state() if each is None else in_working_precision(each) for each in states)
    method = getattr(model, name)
    found = method(data, *after) if name in _TAKE_THE_RECORD else data.passed_to(method, *states, after=after)
    return nan_unless_ordered(found, data.t, *states)


def _run(model: Model, name: str, data: Observations, *after: Any, states: tuple = ()) -> tuple[Any, int]:
    """The result of the model's method on the data, with its solver chosen; and the data's padded length."""
    solver, data = solver_for(model, data), padded(model, data)
    return compiling.run(_call_method, model, solver, name, states, data, after), len(data.t)


def _run_by_row(model: Model, name: str, data: Observations, *after: Any, axis: int = 0) -> Any:
    """The same for a method whose result has the data's times on this axis."""
    result, length = _run(model, name, data, *after)
    return unpadded(result, len(data.t), length, axis)


def _run_at(
    model: Model, name: str, data: Observations, new: Observations, *after: Any, axis: int = 0
) -> Any:
    """The same for a method whose result has the `new` times on this axis."""
    longer = padded(model, new)
    return unpadded(_run(model, name, data, longer.t, longer.x, *after)[0], len(new.t), len(longer.t), axis)


def log_likelihood(
    model: Model, t: Data, y: Data, x: Data = None, *, y_variance: Data = None
) -> Float[Array, ""]:
    r"""The log density of the observed values: $\log p(y) = \sum_i \log p(y_i \mid y_1, \dots, y_{i-1})$.

    Args:
        model: Any model.
        t: The times, which must not decrease. Concrete times that do are refused, and traced ones give NaN.
        y: One value, or one row of values, for each time. NaN is a missing value.
        x: The inputs, as times by inputs, if the model has any. pandas arguments are matched by their index.
        y_variance: Known error bars, squared: one for each value, or one for all. They add to the noise.

    Returns:
        A scalar, which can be differentiated in the model, the times and the data.

    Example:
        ```python
        gradient = jax.grad(sj.log_likelihood)(model, t, y)  # a tree shaped like the model
        ```
    """
    return _run(model, "log_likelihood", check_observations(model, t, y, x, y_variance))[0]


def filter(
    model: Model, t: Data, y: Data, x: Data = None, *, state: State = None, y_variance: Data = None
) -> FilterResult:
    """Predict each observation from those before it.

    Args:
        model: Any model. It, `t`, `y`, `x` and `y_variance` are as in `log_likelihood`.
        state: The state of an earlier pass, to resume from.

    Returns:
        The one-step-ahead predictions, the last state and the log likelihood.

    Example:
        ```python
        run = sj.filter(model, t[:100], y[:100])
        later = sj.filter(model, t[100:], y[100:], state=run.state)
        ```
    """
    data = check_observations(model, t, y, x, y_variance)
    check_follows(model, state, data.t)
    result, length = _run(model, "filter", data, states=(state,))
    return result._replace(predictions=unpadded(result.predictions, len(data.t), length))


def forecast(model: Model, state: State, t: Data, x: Data = None, *, y_variance: Data = None) -> Prediction:
    """Predict observations after those that a filter has seen.

    Args:
        model: The model that made `state`.
        state: The `.state` of `filter`'s result.
        t: The times to forecast, in order.
        x: The inputs at those times, with the columns in the filter's order: a state holds no names.
        y_variance: The squared error bars that those observations will have.

    Returns:
        The distribution of each observation by itself. For joint paths, use `sample`.

    Example:
        ```python
        low, high = sj.forecast(model, sj.filter(model, t, y).state, t_new).quantile([0.1, 0.9])
        ```
    """
    new = check_future(model, state, t, x, y_variance)
    warn_if_paths_disagree(model, state, new)
    prediction, length = _run(model, "forecast", new, states=(state,))
    return unpadded(prediction, len(new.t), length)


def sample(
    model: Model,
    t: Data,
    x: Data = None,
    *,
    key: PRNGKeyArray,
    num_samples: int = 1,
    state: State = None,
    y_variance: Data = None,
) -> Paths:
    """Draw joint paths of the observations, from the prior or onward from a filter's state.

    Args:
        model: Any model. It, `t`, `x` and `y_variance` are as in `forecast`.
        key: A JAX random key.
        num_samples: How many paths.
        state: The state to go on from. With None the paths are from the prior, and a diffuse start is zero.

    Returns:
        An array of samples by times, and by outputs if there are several. A value that depends on a diffuse
        start which the data has not identified is infinite.
    """
    check_whole(num_samples, "num_samples", 1)
    new = check_future(model, state, t, x, y_variance)
    paths, length = _run(model, "sample", new, key, int(num_samples), states=(state,))
    return unpadded(paths, len(new.t), length, axis=1)


def predict(
    model: Model,
    t: Data,
    y: Data,
    t_new: Data,
    *,
    x: Data = None,
    x_new: Data = None,
    latent: bool = False,
    y_variance: Data = None,
) -> Prediction:
    """Predict at any times, given all of the data: before it, within it or after it.

    Args:
        model: A model that can look back. It, `t`, `y`, `x` and `y_variance` are as in `log_likelihood`.
        t_new: The times to predict at, in any order.
        x_new: The inputs at those times.
        latent: Whether to predict the signal, without the noise or the likelihood.

    Returns:
        The distribution at each new time by itself. A new observation has the model's noise and no error bar.
    """
    data = check_observations(model, t, y, x, y_variance)
    return _run_at(model, "predict", data, check_new_times(model, data.t, t_new, x_new, x), latent)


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
    y_variance: Data = None,
) -> Paths:
    """Draw joint paths at any times, given all of the data (Durbin and Koopman 2002).

    Args:
        model: A model that can look back. It and the data are as in `predict`.
        key: A JAX random key.
        num_samples: How many paths.

    Returns:
        An array of samples by new times, and by outputs if there are several.
    """
    check_whole(num_samples, "num_samples", 1)
    data = check_observations(model, t, y, x, y_variance)
    new = check_new_times(model, data.t, t_new, x_new, x)
    return _run_at(model, "sample_posterior", data, new, latent, key, int(num_samples), axis=1)


def components(
    model: Model,
    t: Data,
    y: Data,
    t_new: Data = None,
    *,
    x: Data = None,
    x_new: Data = None,
    y_variance: Data = None,
) -> dict[str, Prediction]:
    """Split the signal into the terms of the model's kernel, given all of the data.

    Args:
        model: A model with a kernel. It and the data are as in `predict`.
        t_new: The times to give the terms at. By default, `t`.

    Returns:
        The posterior of each term, under its label or the name that `Kernel.named` gave it.

    Example:
        ```python
        adjusted = y - sj.components(model, t, y)["local_season"].mean
        ```
    """
    data = check_observations(model, t, y, x, y_variance)
    new = (
        Observations(data.t, None, data.x)
        if t_new is None
        else check_new_times(model, data.t, t_new, x_new, x)
    )
    return _run_at(model, "components", data, new)


def smooth(model: Model, t: Data, y: Data, x: Data = None, *, y_variance: Data = None) -> States:
    r"""The hidden state at each time, given all of the data: $p(z_i \mid y_1, \dots, y_n)$.

    Args:
        model: A state-space model. It, `t`, `y`, `x` and `y_variance` are as in `log_likelihood`.

    Returns:
        The states' `mean` (times by states) and `covariance` (times by states by states), and the
        `cross_covariance` of each with the one before. For a sum of
        kernels, `terms` says which states are whose.

    Example:
        ```python
        states = sj.smooth(sj.GaussianProcess(sj.LocalLevel(0.1) + sj.LocalTrend(0.01), 1.0), t, y)
        slope = states["local_trend"].mean[:, 1]
        ```
    """
    return _run_by_row(model, "smooth_states", check_observations(model, t, y, x, y_variance))


def filter_states(model: Model, t: Data, y: Data, x: Data = None, *, y_variance: Data = None) -> States:
    r"""The hidden state at each time, given the data up to then: $p(z_i \mid y_1, \dots, y_i)$.

    The arguments and the result are as in `smooth`, but for the `cross_covariance`.
    """
    return _run_by_row(model, "filter_states", check_observations(model, t, y, x, y_variance))


def sample_states(
    model: Model,
    t: Data,
    y: Data,
    x: Data = None,
    *,
    key: PRNGKeyArray,
    num_samples: int = 1,
    y_variance: Data = None,
) -> Float[Array, "sample time state"]:
    """Draw joint paths of the hidden state, given all of the data.

    Args:
        model: A state-space model. It, `t`, `y`, `x` and `y_variance` are as in `log_likelihood`.
        key: A JAX random key.
        num_samples: How many paths.

    Returns:
        An array of samples by times by states, which are in the order of `smooth`'s.
    """
    check_whole(num_samples, "num_samples", 1)
    data = check_observations(model, t, y, x, y_variance)
    return _run_by_row(model, "sample_states", data, key, int(num_samples), axis=1)


def regimes(model: Model, t: Data, y: Data, x: Data = None, *, y_variance: Data = None) -> Regimes:
    """The probability of each regime at each time, and the most likely path of regimes.

    Args:
        model: A model with regimes. It, `t`, `y`, `x` and `y_variance` are as in `log_likelihood`.

    Returns:
        The probabilities `filtered` and `smoothed`, as times by regimes, and the path `most_likely`.
    """
    return _run_by_row(model, "infer_regimes", check_observations(model, t, y, x, y_variance))
