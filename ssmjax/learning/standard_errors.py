"""Standard errors of a model's parameters, from the Hessian of its log likelihood."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.core.arguments import Data
from ssmjax.core.compiling import Runs, at_top_level, bind
from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import in_working_precision, parameters, with_parameters
from ssmjax.learning.free.patterns import Fixed, Priors
from ssmjax.learning.free.unconstrained import FreeParameters
from ssmjax.learning.objectives.trials import PerTrial
from ssmjax.learning.optimize.implicit import equilibrated, hessian_from_products
from ssmjax.learning.problem import FitProblem
from ssmjax.particles.seeded import is_noisy

# In nats: a slope this slight in a logarithm is a plateau, and a point this far below the top is not the top.
_PLATEAU, _FARTHEST = 0.01, 0.1
# The least eigenvalue, of a Hessian with a unit diagonal, that is told from what an inexact optimum leaves.
_LEAST_CURVATURE = 1e-9


class _Errors(NamedTuple):
    errors: dict[str, Array]
    at_edge: dict[str, Bool[Array, "..."]]
    shortfall: Float[Array, ""]
    """What a Newton step would gain."""


def _find(loss: Callable[..., Array], free: FreeParameters, series: Observations) -> _Errors:
    def natural(position: Array) -> dict[str, Array]:
        values = parameters(free.model_at(position))
        return {name: values[name] for name in free.held}

    # The Hessian is that of the natural values, along the lines that each coordinate moves them on.
    start, estimates = free.start(), parameters(free.model)
    _, along = jax.linearize(natural, jnp.nan_to_num(start, nan=0, posinf=30, neginf=-30))

    def objective(offset: Array) -> Array:
        model = with_parameters(
            free.model, {name: estimates[name] + by for name, by in along(offset).items()}
        )
        return loss(model, series) - free.log_prior(model)

    gradient, product = jax.linearize(jax.grad(objective), jnp.zeros_like(start))
    hessian = hessian_from_products(product, len(start))
    bounded = np.concatenate(
        [np.full(each.moves.size, not each.linear) for each in free.transforms().values()]
    )
    # Where a Newton step would cross the bound, the maximum is on it.
    edge = bounded & (jnp.abs(gradient) < _PLATEAU) & (jnp.abs(gradient) > jnp.diagonal(hessian))
    # A likelihood may also have its peak on the bound, as a moving average's does at a unit root.
    unitless = bounded & ~np.concatenate([each.logarithmic.ravel() for each in free.transforms().values()])
    edge |= unitless & (jnp.abs(start) > 3) & (jnp.abs(jnp.diagonal(hessian)) * start**2 < 1e-2)
    edge = free.moves() & (edge | ~jnp.isfinite(start))
    used = free.moves() & ~edge
    scaled, factors = equilibrated(jnp.where(used[:, None] & used, hessian, 0))
    curvatures, axes = jnp.linalg.eigh(scaled + jnp.diag(factors == 0))
    # A slope that is left over bends a curved ridge by about its own size.
    slopes = factors * jnp.where(used, gradient, 0)
    least = jnp.clip(10 * jnp.abs(slopes).max(), _LEAST_CURVATURE + 100 * jnp.finfo(start.dtype).eps, 1e-6)
    known = curvatures > jnp.maximum(least, 100 * jnp.finfo(start.dtype).eps)
    roots = jnp.where(known, axes / jnp.sqrt(jnp.where(known, curvatures, 1)), 0)
    unknown = used & ((factors == 0) | (jnp.where(known, 0, axes**2).sum(1) > 1e-4))

    def moved_by(coordinates: Array) -> dict[str, Array]:
        """Which entries depend on these coordinates. The weights are unequal so that they cannot cancel."""
        weights = coordinates * jnp.sqrt(jnp.arange(2.0, 2 + len(start)))
        return jax.tree.map(lambda by: by != 0, along(weights))

    spreads = jax.vmap(along)((factors[:, None] * roots).T)
    errors = {
        name: jnp.where(
            lacking | ~jnp.isfinite(hessian).all(), jnp.nan, jnp.linalg.norm(spreads[name], axis=0)
        )
        for name, lacking in moved_by(edge | unknown).items()
    }
    return _Errors(errors, moved_by(edge), ((slopes @ roots) ** 2).sum() / 2)


def _warn_of_doubts(found: _Errors, stacklevel: int) -> None:
    at_edge = [name for name, mask in found.at_edge.items() if np.any(mask)]
    unknown = [name for name, each in found.errors.items() if np.any(np.isnan(each) & ~found.at_edge[name])]
    doubts = []
    if found.shortfall > _FARTHEST:
        doubts.append(
            "The model is not at a maximum of the likelihood, which the errors assume. Fit it first."
        )
    if at_edge:
        doubts.append(
            f"No standard error for {', '.join(at_edge)}: the estimate is at the edge of its range. "
            "The other errors take it as known."
        )
    if unknown:
        doubts.append(
            f"No standard error for {', '.join(unknown)}: the likelihood has no peak along it. "
            "Fit the model first, or fix a parameter that another can stand in for."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=stacklevel + 2)


def errors_of(problem: FitProblem, stacklevel: int = 2) -> dict[str, Array]:
    """The standard errors at the problem's model. `stacklevel` is for warnings, as the caller counts it."""
    if is_noisy(problem.free.model):
        raise ValueError("A particle filter's Hessian is too noisy for standard errors. Use ssmjax.infer.")
    if not at_top_level():
        return bind(_find, problem.loss, problem.free, problem.series, runs=Runs.OFTEN)().errors
    # Second derivatives lose twice the digits, and in float32 the cube of a large variance overflows.
    with jax.enable_x64(True):
        free, loss, series = in_working_precision(problem)
        found = jax.device_get(bind(_find, loss, free, series, runs=Runs.ONCE)())
    _warn_of_doubts(found, stacklevel)
    return {
        name: jnp.asarray(found.errors[name], float)
        for name in parameters(problem.free.model)
        if name in found.errors
    }


class StandardErrorsAt(eqx.Module):
    """The function from a fitted model to its standard errors on the data of `problem`."""

    problem: FitProblem

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem._replace(free=problem.free.at(None))

    def __call__(self, model: Model | PerTrial) -> dict[str, Array]:
        free = self.problem.free.at(model.model if isinstance(model, PerTrial) else model)
        return errors_of(self.problem._replace(free=free), stacklevel=3)


def standard_errors(
    model: Model | PerTrial,
    t: Data,
    y: Data,
    x: Data = None,
    fixed: Fixed = (),
    *,
    y_variance: Data = None,
    priors: Priors | None = None,
    trials: bool = False,
) -> dict[str, Array]:
    r"""The standard error of each free parameter of a fitted model, in its natural units.

    They are the roots of the diagonal of the inverse observed information,

    $$\left(-\nabla^2_\theta \log p(y \mid \theta)\right)^{-1},$$

    with an exact Hessian. statsmodels approximates the same with `cov_type="approx"`.

    Args:
        model: The fitted model.
        t: The times that it was fitted to.
        y: The observations.
        x: The inputs, if the model takes any.
        fixed: What the fit held, as in `fit`.
        y_variance: The fit's error bars, if any.
        priors: The fit's priors, if any. The errors are then those of the Laplace approximation.
        trials: Whether the first axis of `y` is independent series, as in `fit`.

    Returns:
        An array for each free parameter, by name and in its shape, which is zero at an entry that is held.
            It is NaN, with a warning outside `jit`, where the estimate is at the edge of its range or
            the likelihood has no peak.

    Example:
        ```python
        fitted = sj.fit(model, t, y)
        sj.standard_errors(fitted.model, t, y)["noise_variance"]
        ```
    """
    return errors_of(
        FitProblem.of(
            model, t, y, x, y_variance, fixed=fixed, priors=priors, trials=trials
        ).without_aliasing()
    )
