"""Minimising a loss over a model's free parameters: from NumPy on concrete data, and otherwise traced."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.compiling import Runs, at_top_level, bind, cache
from ssmjax.core.parameters import in_working_precision, parameters, with_parameters
from ssmjax.learning.free.patterns import Fixed, Priors
from ssmjax.learning.free.unconstrained import FreeParameters
from ssmjax.learning.optimize.descent import Optimizer, check_optimizer
from ssmjax.learning.optimize.implicit import at_minimum
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.learning.optimize.plan import SearchPlan
from ssmjax.learning.optimize.search import search
from ssmjax.learning.optimize.tolerances import Tolerances
from ssmjax.learning.result import FitResult, Status

# Light compilation takes a third of the time, and its program runs four times slower. Over the hundred or so
# runs of a fit, that pays up to this much work in each.
_LIGHT_WORK = 2e5


def _penalized(
    loss: Callable[..., Array], free: FreeParameters, data: tuple, position: Array
) -> tuple[Array, PyTree]:
    model = free.model_at(position)
    return as_scalar(loss(model, *data)) - free.log_prior(model), model


def _start_and_plan(free: FreeParameters, measure: bool) -> tuple[dict[str, Array], SearchPlan]:
    return free.coordinates(), SearchPlan.of(free, measure)


def _evaluate(loss: Callable[..., Array], free: FreeParameters, data: tuple, position: Array) -> Array:
    """The loss, its gradient and the free parameters, as one vector, which is quickest to fetch."""
    objective = functools.partial(_penalized, loss, free, data)
    (value, model), gradient = jax.value_and_grad(objective, has_aux=True)(position)
    values = parameters(model)
    return jnp.concatenate([value[None], gradient, *(values[name].ravel() for name in sorted(free.held))])


def _minimize_on_host(
    loss: Callable[..., Array],
    free: FreeParameters,
    data: tuple,
    max_steps: int,
    tolerances: Tolerances,
    measure: bool,
    work: float,
) -> tuple[PyTree, Array, Array, Array]:
    """The best model, losses, status and steps, by a search in NumPy that compiles only the loss."""
    coordinates, plan = jax.device_get(bind(_start_and_plan, free, measure, runs=Runs.ONCE)())
    free.check_start(coordinates)
    start: Any = np.concatenate([each.ravel() for each in jax.tree.leaves(coordinates)])
    # A program that is kept on disk is compiled once for all time.
    runs = Runs.ONCE if work <= _LIGHT_WORK and not cache.get() else Runs.OFTEN
    program = bind(_evaluate, loss, free, data, runs=runs)

    def evaluate(position: Any) -> Point:
        position = position.astype(start.dtype)
        found: Any = np.asarray(program(position))
        return Point(position, found[0], found[1 : 1 + len(start)])

    ended = search(evaluate, start, plan, None, max_steps, tolerances)
    flat, values = np.asarray(program(ended.best.position))[1 + len(start) :], {}
    for name, held in sorted(free.held.items()):
        values[name], flat = jax.device_put(flat[: held.size].reshape(held.shape)), flat[held.size :]
    return with_parameters(free.model, values), ended.losses, ended.status, ended.steps


@eqx.filter_jit
def _minimize_traced(
    loss: Callable[..., Array],
    free: FreeParameters,
    data: tuple,
    optimizer: Optimizer | None,
    max_steps: int,
    tolerances: Tolerances,
    measure: bool,
) -> tuple[PyTree, Array, Array, Array]:
    """The same by a compiled search, with the derivatives of the minimum."""
    start, plan = free.start(), SearchPlan.of(free, measure)
    # As a pytree, the objective shows all that it depends on, even what the user's loss has closed over.
    objective = eqx.filter_closure_convert(lambda position: _penalized(loss, free, data, position)[0], start)
    still, start, tolerances = without_gradient((objective, start, tolerances))

    def evaluate(position: Array) -> Point:
        return Point(position, *jax.value_and_grad(still)(position))

    ended = search(evaluate, start, plan, optimizer, max_steps, tolerances, still)
    position, change = at_minimum(objective, ended.best.position, ended.status == Status.CONVERGED)
    losses = jnp.where(jnp.arange(max_steps) >= ended.steps - 1, ended.losses + change, ended.losses)
    return free.model_at(position), losses, ended.status, ended.steps


def without_gradient(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def as_scalar(value: Any) -> Float[Array, ""]:
    if not isinstance(value, float | jax.Array | np.generic) or jnp.shape(value) != ():
        kind = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"The loss must return one number, got {kind}. Sum it or take its mean.")
    return jnp.asarray(value, float)


def check_options(optimizer: Any, max_steps: int) -> None:
    check_whole(max_steps, "max_steps", 1)
    check_optimizer(optimizer)


def as_result(model: PyTree, losses: Array, status: Array, steps: Array) -> FitResult:
    """The result, with its losses cut to the steps and its status by name wherever those can be read."""
    if not is_concrete(status, steps):
        return FitResult(model, losses, status, _steps=steps)
    if is_concrete(losses):
        return FitResult(model, jax.device_put(np.asarray(losses)[: int(steps)]), Status(int(status)))
    if status != Status.CONVERGED:
        warnings.warn(
            f"The fit ended as {Status(int(status)).name}, so derivatives through it are NaN. "
            "Only a fit that has converged has them.",
            stacklevel=5,
        )
    return FitResult(model, losses[: int(steps)], Status(int(status)))


def as_tolerances(tolerance: float, scale: tuple[Any, Any] | None) -> Tolerances:
    if is_concrete(tolerance) and not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance}.")
    xp: Any = np if is_concrete(tolerance, scale) else jnp
    return Tolerances(*(xp.asarray(each, jnp.result_type(float)) for each in (tolerance, *(scale or (1, 1)))))


def minimize_free(
    loss: Callable[..., Float[Array, ""]],
    free: FreeParameters,
    data: tuple,
    optimizer: Optimizer | None,
    max_steps: int,
    tolerance: float | None,
    scale: tuple[Any, Any] | None = None,
    work: float = np.inf,
) -> FitResult:
    """The result of minimising `loss(model, *data)`, less the log prior, over the `free` parameters.

    `scale` is the `absolute` and `relative` of `Tolerances`, for a problem in the data's units. Without it,
    the loss and the real parameters are taken to be of order one. `work` is about how many numbers one
    evaluation goes through, which decides how hard the loss is compiled.
    """
    check_options(optimizer, max_steps)
    limits = as_tolerances(
        np.finfo(jnp.result_type(float)).eps ** 0.7 if tolerance is None else tolerance, scale
    )
    options = max_steps, limits, scale is not None
    if optimizer is None and at_top_level():
        return as_result(*_minimize_on_host(loss, free, data, *options, work))
    free.check_start()
    return as_result(*_minimize_traced(loss, free, data, optimizer, *options))


def minimize(
    loss: Callable[..., Float[Array, ""]],
    model: PyTree,
    *data: Any,
    optimizer: Optimizer | None = None,
    fixed: Fixed = (),
    priors: Priors | None = None,
    max_steps: int = 500,
    tolerance: float | None = None,
) -> FitResult:
    """Minimise `loss(model, *data)` less the log prior, for any pytree `model`. The options are `fit`'s."""
    free = FreeParameters.of(in_working_precision(model), fixed, priors)
    return minimize_free(loss, free, data, optimizer, max_steps, tolerance)
