"""Minimising a loss over a model's free parameters: descents and surveys in turn, in one loop."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.parameters import in_working_precision
from ssmjax.learning.descent import LBFGS, Descent, OptaxDescent, check_optimizer
from ssmjax.learning.implicit import at_minimum
from ssmjax.learning.linesearch import Point
from ssmjax.learning.patterns import Fixed, Priors
from ssmjax.learning.result import FitResult, Status
from ssmjax.learning.route import Route
from ssmjax.learning.survey import Survey
from ssmjax.learning.tolerances import Tolerances
from ssmjax.learning.unconstrained import FreeParameters

_PATIENCE = 3
# The steepest slope, as a share of the loss's size, that a kink such as the pinball loss's may leave.
_STEEPEST_KINK = 0.1


class _Run(NamedTuple):
    trial: Float[Array, " free"]
    descent: Descent
    survey: Survey
    surveying: Bool[Array, ""]
    before_survey: Float[Array, ""]
    best: Point
    losses: Float[Array, " step"]
    steps: Int[Array, ""]
    varies: Bool[Array, ""]
    """Whether any trial has given another loss than the first."""
    status: Int[Array, ""]


def _verdict(run: _Run, tolerances: Tolerances) -> Int[Array, ""]:
    """The status of a fit whose descent has stopped, and whose survey has found nothing."""
    value, slope = run.best.value, jnp.abs(run.survey.basis.slopes(run.best.gradient)).max()
    size = tolerances.size(value)
    # With the curvature `size`, a Newton step would gain slope^2 / (2 size).
    steep = slope > jnp.sqrt(2 * size) * jnp.sqrt(tolerances.significant(value))
    stalled = steep & ~(run.descent.at_kink & (slope < _STEEPEST_KINK * size))
    surveyed = (run.survey.route.groups >= 0).any()
    return jnp.select([surveyed & ~run.varies, stalled], [Status.NO_DATA, Status.STALLED], Status.CONVERGED)


def _record(run: _Run, here: Point, counts: Bool[Array, ""]) -> _Run:
    later = counts & (jnp.arange(len(run.losses)) >= run.steps)
    best = optax.tree.where((run.steps == 0) | (here.finite & (here.value <= run.best.value)), here, run.best)
    return run._replace(best=best, losses=jnp.where(later, here.value, run.losses), steps=run.steps + counts)


def _advance(run: _Run, objective: Callable[[Array], Array], tolerances: Tolerances) -> _Run:
    """Evaluate one trial, tell whichever asked for it, and choose the next."""
    found = Point(run.trial, *jax.value_and_grad(objective)(run.trial))
    first = run.steps == 0
    surveying, descending = run.surveying, ~run.surveying & ~first
    survey = optax.tree.where(surveying, run.survey.tell(found, tolerances), run.survey)
    negligible = tolerances.negligible(run.descent.here.value)
    descent = optax.tree.where(descending, run.descent.tell(found, negligible), run.descent)

    here = optax.tree.where(first, found, optax.tree.where(surveying, survey.here, descent.here))
    counts = first | jnp.where(surveying, here.value < run.survey.here.value, descent.stepped)
    varies = run.varies | (~first & found.finite & (jnp.abs(found.value - run.losses[0]) > negligible))
    run = _record(run._replace(varies=varies), here, counts)

    stopped = descending & (descent.quiet_steps >= _PATIENCE)
    begins = stopped | (first & descent.opens_with_survey)
    survey = optax.tree.where(begins, survey.restart(run.best, first), survey)
    before_survey = jnp.where(begins, run.best.value, run.before_survey)
    survey = survey.aim(tolerances)
    ends = (surveying | begins) & survey.done
    surveying = (surveying | begins) & ~ends

    gained = before_survey - survey.here.value > tolerances.significant(survey.here.value)
    finished = ends & ~survey.opening & ~gained
    verdict = _verdict(run._replace(descent=descent, survey=survey), tolerances)
    status = jnp.select(
        [tolerances.absolute == 0, first & ~found.finite, ~here.finite, finished],
        [Status.NO_DATA, Status.NOT_FINITE_AT_START, Status.DIVERGED, verdict],
        Status.MAX_STEPS,
    ).astype(int)

    here = optax.tree.where(ends, survey.here, here)
    descent = optax.tree.where(ends | first, descent.resume(here, tolerances.size(here.value)), descent)
    descent = jax.lax.cond(
        ~surveying & descent.stepped, lambda: descent.aim(survey.basis, objective), lambda: descent
    )
    trial = jnp.where(surveying, survey.trial, descent.trial)
    return run._replace(
        trial=trial,
        descent=descent,
        survey=survey,
        surveying=surveying,
        before_survey=before_survey,
        status=status,
    )


def _search(
    objective: Callable[[Array], Array],
    start: Float[Array, " free"],
    route: Route,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerances: Tolerances,
) -> _Run:
    infinity, zero, no = jnp.array(jnp.inf, start.dtype), jnp.zeros((), int), jnp.array(False)
    unseen = Point(start, infinity, jnp.zeros_like(start))
    descent = LBFGS.at(unseen, infinity) if optimizer is None else OptaxDescent.at(unseen, optimizer)
    survey = Survey.of(route, unseen)
    losses, running = jnp.full(max_steps, infinity), zero + Status.MAX_STEPS
    return jax.lax.while_loop(
        lambda run: (run.status == running) & (run.steps < max_steps),
        lambda run: _advance(run, objective, tolerances),
        _Run(start, descent, survey, no, infinity, unseen, losses, zero, no, running),
    )


@eqx.filter_jit
def _minimize(
    loss: Callable[..., Array],
    free: FreeParameters,
    data: tuple,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerances: Tolerances,
    measure: bool,
) -> tuple[PyTree, Array, Array, Array]:
    def penalized(position: Array) -> Array:
        model = free.model_at(position)
        return as_scalar(loss(model, *data)) - free.log_prior(model)

    start = free.start()
    # As a pytree, the objective shows all that it depends on, even what the user's loss has closed over.
    objective = eqx.filter_closure_convert(penalized, start)
    still, start, tolerances = without_gradient((objective, start, tolerances))
    run = _search(
        still, start, Route.of(free.transforms(), free.per_trial, measure), optimizer, max_steps, tolerances
    )
    position, change = at_minimum(objective, run.best.position, run.status == Status.CONVERGED)
    losses = jnp.where(jnp.arange(max_steps) >= run.steps - 1, run.losses + change, run.losses)
    return free.model_at(position), losses, run.status, run.steps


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
    if not is_concrete(status, steps):
        return FitResult(model, losses, status)
    if is_concrete(losses):
        return FitResult(model, jnp.asarray(np.asarray(losses)[: int(steps)]), Status(int(status)))
    if status != Status.CONVERGED:
        warnings.warn(
            f"The fit ended as {Status(int(status)).name}, so derivatives through it are NaN. "
            "Only a fit that has converged has them.",
            stacklevel=5,
        )
    return FitResult(model, losses[: int(steps)], Status(int(status)))


def minimize_free(
    loss: Callable[..., Float[Array, ""]],
    free: FreeParameters,
    data: tuple,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerance: float | None,
    size: tuple[Any, Any] | None = None,
) -> FitResult:
    """`size` is the `absolute` and `relative` of `Tolerances`, for a problem in the data's units.

    Without it, the loss and the real parameters are taken to be of order one.
    """
    check_options(optimizer, max_steps)
    if tolerance is None:
        tolerance = np.finfo(jnp.result_type(float)).eps ** 0.7
    elif is_concrete(tolerance) and not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance}.")
    free.check_start()
    tolerances = Tolerances(*(jnp.asarray(each, float) for each in (tolerance, *(size or (1, 1)))))
    return as_result(*_minimize(loss, free, data, optimizer, max_steps, tolerances, size is not None))


def minimize(
    loss: Callable[..., Float[Array, ""]],
    model: PyTree,
    *data: Any,
    optimizer: optax.GradientTransformation | None = None,
    fixed: Fixed = (),
    priors: Priors | None = None,
    max_steps: int = 500,
    tolerance: float | None = None,
) -> FitResult:
    """Minimise `loss(model, *data)` less the log prior, for any pytree `model`. The options are `fit`'s."""
    free = FreeParameters.of(in_working_precision(model), fixed, priors)
    return minimize_free(loss, free, data, optimizer, max_steps, tolerance)
