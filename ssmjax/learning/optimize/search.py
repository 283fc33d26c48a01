"""The search for a minimum: descents and surveys in turn, in one loop that evaluates in one place."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.optimize.arrays import choose, namespace, only_when, when, while_loop
from ssmjax.learning.optimize.descent import LBFGS, Descent, OptaxDescent, Optimizer
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.learning.optimize.route import Route
from ssmjax.learning.optimize.survey import Survey
from ssmjax.learning.optimize.tolerances import Tolerances
from ssmjax.learning.result import Status

_PATIENCE = 3
# The steepest slope, as a share of the loss's size, that a kink such as the pinball loss's may leave.
_STEEPEST_KINK = 0.1


class Run(NamedTuple):
    trial: Float[Array, " free"]
    descent: Descent
    survey: Survey
    surveying: Bool[Array, ""]
    before_survey: Float[Array, ""]
    before_descent: Float[Array, ""]
    best: Point
    losses: Float[Array, " step"]
    steps: Int[Array, ""]
    varies: Bool[Array, ""]
    """Whether any trial has given another loss than the first."""
    status: Int[Array, ""]


def _verdict(run: Run, tolerances: Tolerances) -> Int[Array, ""]:
    """The status of a fit whose descent has stopped, and whose survey has found nothing."""
    xp = namespace(run.best.value)
    value, slope = run.best.value, xp.abs(run.survey.basis.slopes(run.best.gradient)).max()
    size = tolerances.size(value)
    # With the curvature `size`, a Newton step would gain slope^2 / (2 size).
    steep = slope > xp.sqrt(2 * size) * xp.sqrt(tolerances.significant(value))
    stalled = steep & ~(run.descent.at_kink & (slope < _STEEPEST_KINK * size))
    surveyed = (run.survey.route.groups >= 0).any()
    return xp.select([surveyed & ~run.varies, stalled], [Status.NO_DATA, Status.STALLED], Status.CONVERGED)


def _is_unsettled(run: Run, survey: Survey, tolerances: Tolerances) -> Bool[Array, ""]:
    """Whether a descent that was still gaining has stopped on a slope, as rounding makes it in a valley."""
    value, slope = survey.here.value, abs(survey.basis.slopes(survey.here.gradient)).max()
    significant = tolerances.significant(value)
    sloping = slope > (2 * tolerances.plain(value)) ** 0.5 * significant**0.5
    return sloping & (run.before_descent - value > significant)


def _record(run: Run, here: Point, counts: Bool[Array, ""]) -> Run:
    xp = namespace(here.value)
    later = counts & (xp.arange(len(run.losses)) >= run.steps)
    best = choose((run.steps == 0) | (here.finite & (here.value <= run.best.value)), here, run.best)
    return run._replace(best=best, losses=xp.where(later, here.value, run.losses), steps=run.steps + counts)


def _advance(run: Run, found: Point, objective: Any, tolerances: Tolerances) -> Run:
    """Tell whichever asked for the trial what was `found` there, and choose the next."""
    xp, first = namespace(found.value), run.steps == 0
    surveying, descending = run.surveying, ~run.surveying & ~first
    survey = when(surveying, lambda: run.survey.tell(found, tolerances), run.survey)
    negligible = tolerances.negligible(run.descent.here.value)
    descent = when(descending, lambda: run.descent.tell(found, negligible), run.descent)

    here = choose(first, found, choose(surveying, survey.here, descent.here))
    counts = first | xp.where(surveying, here.value < run.survey.here.value, descent.stepped)
    varies = run.varies | (~first & found.finite & (xp.abs(found.value - run.losses[0]) > negligible))
    run = _record(run._replace(varies=varies), here, counts)

    stopped = descending & (descent.quiet_steps >= _PATIENCE)
    begins = stopped | (first & descent.opens_with_survey)
    survey = when(begins, lambda: survey.restart(run.best, first), survey)
    before_survey = xp.where(begins, run.best.value, run.before_survey)
    survey = when(surveying | begins, lambda: survey.aim(tolerances), survey)
    ends = (surveying | begins) & survey.done
    surveying = (surveying | begins) & ~ends

    gained = before_survey - survey.here.value > tolerances.significant(survey.here.value)
    again = when(ends & ~gained, lambda: _is_unsettled(run, survey, tolerances), gained)
    finished = ends & ~survey.opening & ~again
    status = when(
        finished, lambda: _verdict(run._replace(descent=descent, survey=survey), tolerances), run.status
    )
    status = xp.where(here.finite, status, xp.where(first, Status.NOT_FINITE_AT_START, Status.DIVERGED))
    status = xp.where(tolerances.absolute == 0, Status.NO_DATA, status).astype(int)

    here = choose(ends, survey.here, here)
    descent = when(ends | first, lambda: descent.resume(here, tolerances.size(here.value)), descent)
    descent = only_when(~surveying & descent.stepped, lambda: descent.aim(survey.basis, objective), descent)
    trial = when(surveying, lambda: survey.trial, descent.trial)
    return run._replace(
        trial=trial,
        descent=descent,
        survey=survey,
        surveying=surveying,
        before_survey=before_survey,
        before_descent=xp.where(ends & ~survey.opening, here.value, run.before_descent),
        status=status,
    )


def search(
    evaluate: Callable[[Array], Point],
    start: Float[Array, " free"],
    route: Route,
    optimizer: Optimizer | None,
    max_steps: int,
    tolerances: Tolerances,
    objective: Callable[[Array], Array] | None = None,
) -> Run:
    """In NumPy if `start` is a NumPy array. Otherwise traced, as an `optimizer` and its `objective` need."""
    xp = namespace(start)
    infinity, zero, no = xp.array(xp.inf, start.dtype), xp.zeros((), int), xp.array(False)
    unseen = Point(start, infinity, xp.zeros_like(start))
    descent = LBFGS.at(unseen, infinity) if optimizer is None else OptaxDescent.at(unseen, optimizer)
    survey = Survey.of(route, unseen)
    losses, running = xp.full(max_steps, infinity), zero + Status.MAX_STEPS
    return while_loop(
        lambda run: (run.status == running) & (run.steps < max_steps),
        lambda run: _advance(run, evaluate(run.trial), objective, tolerances),
        Run(start, descent, survey, no, infinity, infinity, unseen, losses, zero, no, running),
    )
