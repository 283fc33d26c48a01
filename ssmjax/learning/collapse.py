"""Catching a variance that has shrunk onto one value, where the likelihood has no maximum."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ssmjax.core import compiling
from ssmjax.core.checks import is_concrete
from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.learning.result import FitResult, Status

_FEWEST_VISITS = 0.1
_NARROWEST = 1e-3
"""A standard deviation under this share of the usual gap between the sorted values covers only one."""


def _narrowest(model: Model, data: Observations) -> tuple[Array, Array, Array, Array]:
    """Whether some prediction of a value has collapsed; and that one's regime, column and mean."""
    found = data.passed_to(model.filter, model.initial_state()).predictions
    found, y = getattr(found, "components", found), data.y.reshape(len(data.t), 1, -1)
    mean, variance = (each.reshape(len(y), -1, y.shape[2]) for each in (found.mean, found.variance))
    gaps = jnp.diff(jnp.sort(y, axis=0), axis=0)
    usual = jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan), axis=0)
    usual = jnp.where(jnp.isnan(usual), jnp.nanmax(jnp.abs(y), axis=0) + 1e-30, usual)
    ratios = jnp.where(jnp.isnan(y + variance) | found.discrete, jnp.inf, variance / usual**2)
    at = jnp.unravel_index(ratios.argmin(), ratios.shape)
    return ratios[at] < _NARROWEST**2, at[1] % max(model.num_regimes, 1), at[2], mean[at]


def _warn_of_unused_regimes(model: Model, data: Observations) -> None:
    if not (model.num_regimes and is_concrete(model, data)):
        return
    visits = np.asarray(compiling.run(_visits, model, data))
    for regime in np.flatnonzero(visits < _FEWEST_VISITS):
        warnings.warn(
            f"The fitted model is never in regime {regime}, so its parameters there mean nothing. Start each "
            "regime near some of the data, or use fewer.",
            stacklevel=5,
        )


def _visits(model: Model, data: Observations) -> Array:
    return model.infer_regimes(data).filtered.sum(0)


def with_collapse_named(result: FitResult, data: Observations) -> FitResult:
    """The result, with the status `COLLAPSED` and a warning if a variance has collapsed."""
    model = result.model
    collapsed, regime, column, value = compiling.run(_narrowest, model, data)
    if not is_concrete(collapsed, result.status):
        return replace(result, status=jnp.where(collapsed, Status.COLLAPSED, result.status))
    if not collapsed:
        _warn_of_unused_regimes(model, data)
        return result
    owners = [f"column {column}"] * bool(model.output_shape) + [f"regime {regime}"] * bool(model.num_regimes)
    near = f" {value:.6g}" if is_concrete(value) else ""
    warnings.warn(
        f"The variance of {' in '.join(owners) or 'the values'} has collapsed onto the value{near}, "
        f"where the "
        "likelihood has no maximum. Give that variance a prior, fix it, or start from another model.",
        stacklevel=4,
    )
    return replace(result, status=Status.COLLAPSED)
