"""A check that the forecast of a user's model agrees with its own sample paths."""

import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core import compiling
from ssmjax.core.model import Model, State
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import in_working_precision

_PATHS = 1024
_TAILS = 0.2
_SLACK = 0.1
"""The difference in coverage that is worth a warning. It is eight times the simulation's own error."""


def _shares_outside(model: Model, state: State, new: Observations) -> Float[Array, " 2"]:
    """The shares of the paths that end outside the forecast's central interval, and outside it or on it."""
    model, state = in_working_precision((model, model.initial_state() if state is None else state))
    ends = new.passed_to(model.sample, state, after=(jax.random.key(0), _PATHS))[:, -1]
    low, high = new.passed_to(model.forecast, state).quantile(jnp.array([_TAILS / 2, 1 - _TAILS / 2]))[:, -1]
    judged = jnp.isfinite(ends).all() & jnp.isfinite(high - low).all()
    shares = [((ends < low) | (ends > high)).mean(), ((ends <= low) | (ends >= high)).mean()]
    return jnp.where(judged, jnp.stack(shares), _TAILS)


def warn_if_paths_disagree(model: Model, state: State, new: Observations) -> None:
    """Warn where the default `forecast`, which steps over missing values, is not that of a user's model."""
    is_default = type(model).forecast is Model.forecast and not model.forecasts_by_simulation
    if not is_default or type(model).__module__.startswith("ssmjax.") or len(new.t) < 2:
        return
    if not compiling.at_top_level():
        return
    try:
        outside, outside_or_on = map(float, compiling.run(_shares_outside, model, state, new))
    except NotImplementedError:  # The prediction has no quantiles, or no draws.
        return
    if outside > _TAILS + _SLACK or outside_or_on < _TAILS - _SLACK:
        warnings.warn(
            f"The 80% interval of {type(model).__name__}'s last forecast holds {1 - outside:.0%} of its own "
            "sample paths. Its `step` does not carry the uncertainty of a missing value forward. Make it do "
            "so, or set `forecasts_by_simulation = True` in the class.",
            stacklevel=3,
        )
