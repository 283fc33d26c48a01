"""The search for a minimum: preconditioning and descent in turn, until neither lowers the loss."""

import enum
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.optimize.arrays import choose, namespace, only_when, switch, when, while_loop
from ssmjax.learning.optimize.descent import Descent, OptaxDescent, Optimizer
from ssmjax.learning.optimize.lbfgs import LBFGS
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.learning.optimize.plan import SearchPlan
from ssmjax.learning.optimize.preconditioning import Preconditioning
from ssmjax.learning.optimize.tolerances import Tolerances
from ssmjax.learning.result import Status

# A descent ends after this many steps in a row that do not move the loss.
_PATIENCE = 3
# The steepest slope, as a share of the loss's scale, that a kink such as the pinball loss's may leave.
_STEEPEST_KINK = 0.1


class Stage(enum.IntEnum):
    START = 0
    PRECONDITIONING = 1
    DESCENT = 2


class SearchState(NamedTuple):
    stage: Stage | Int[Array, ""]
    preconditioning: Preconditioning
    descent: Descent
    before_descent: Float[Array, ""]
    """The loss when the latest descent began, or infinity during the first."""
    best: Point
    losses: Float[Array, " step"]
    steps: Int[Array, ""]
    varies: Bool[Array, ""]
    """Whether any trial has given another loss than the first."""
    status: Int[Array, ""]
    """`MAX_STEPS` until the search ends for another reason."""

    @property
    def trial(self) -> Float[Array, " free"]:
        preconditions = self.stage == Stage.PRECONDITIONING
        return when(preconditions, lambda: self.preconditioning.trial, self.descent.trial)

    def after_reaching(self, here: Point, is_step: Bool[Array, ""]) -> "SearchState":
        """The state with `here` taken into the best point, the status and, after a step, the losses."""
        xp, first = namespace(here.value), self.steps == 0
        later = is_step & (xp.arange(len(self.losses)) >= self.steps)
        failure = xp.where(first, Status.NOT_FINITE_AT_START, Status.DIVERGED)
        return self._replace(
            best=choose(first | (here.finite & (here.value <= self.best.value)), here, self.best),
            losses=xp.where(later, here.value, self.losses),
            steps=self.steps + is_step,
            status=xp.where(here.finite, self.status, failure),
        )

    def begin_preconditioning(self, initial: Bool[Array, ""]) -> "SearchState":
        preconditioning = self.preconditioning.restart(self.best, initial)
        return self._replace(stage=Stage.PRECONDITIONING, preconditioning=preconditioning)

    def begin_descent(self, here: Point, tolerances: Tolerances) -> "SearchState":
        descent = self.descent.restart(here, tolerances.scale(here.value))
        return self._replace(stage=Stage.DESCENT, descent=descent)


def _tell(state: SearchState, stage: Stage, found: Point, tolerances: Tolerances) -> tuple:
    """The state once `stage` is told what its trial `found`, where it stands, and whether that is a step."""
    match stage:
        case Stage.START:
            return state.begin_descent(found, tolerances), found, state.steps == 0
        case Stage.PRECONDITIONING:
            after = state.preconditioning.tell(found, tolerances)
            gained = after.here.value < state.preconditioning.here.value
            return state._replace(preconditioning=after), after.here, gained
        case Stage.DESCENT:
            descent = state.descent.tell(found, tolerances.negligible(state.descent.here.value))
            return state._replace(descent=descent), descent.here, descent.stepped


def _final_status(state: SearchState, tolerances: Tolerances) -> Int[Array, ""]:
    """The status of a search that neither stage can take further."""
    xp, value = namespace(state.best.value), state.best.value
    slope = xp.abs(state.preconditioning.preconditioner.slopes(state.best.gradient)).max()
    scale = tolerances.scale(value)
    # With the curvature `scale`, a Newton step would gain slope^2 / (2 scale).
    steep = slope > xp.sqrt(2 * scale) * xp.sqrt(tolerances.significant(value))
    stalled = steep & ~(state.descent.at_kink & (slope < _STEEPEST_KINK * scale))
    constant = (state.preconditioning.plan.groups >= 0).any() & ~state.varies
    return xp.select([constant, stalled], [Status.NO_DATA, Status.STALLED], Status.CONVERGED)


def _after_preconditioning(state: SearchState, tolerances: Tolerances) -> SearchState:
    """The state at the start of another descent, or with its final status if none would gain."""
    ended, here = state.preconditioning, state.preconditioning.here
    significant = tolerances.significant(here.value)
    gained = ended.first_value - here.value > significant
    # In a narrow valley, rounding can stop a descent that was still gaining.
    slope = abs(ended.preconditioner.slopes(here.gradient)).max()
    sloping = slope > (2 * tolerances.large(here.value)) ** 0.5 * significant**0.5
    cut_short = sloping & (state.before_descent - here.value > significant)
    goes_on = ended.initial | gained | cut_short | (state.status != Status.MAX_STEPS)
    return state.begin_descent(here, tolerances)._replace(
        before_descent=choose(ended.initial, state.before_descent, here.value),
        status=when(~goes_on, lambda: _final_status(state, tolerances), state.status),
    )


def _ask(state: SearchState, first: Array, objective: Callable | None, tolerances: Tolerances) -> SearchState:
    """The state with its next trial ready, which may take a new stage, a new line search or a new step."""
    stopped = (state.stage == Stage.DESCENT) & (state.descent.quiet_steps >= _PATIENCE)
    begins = stopped | (first & state.descent.is_preconditioned)
    state = when(begins, lambda: state.begin_preconditioning(initial=first), state)

    preconditions, current = state.stage == Stage.PRECONDITIONING, state.preconditioning
    current = when(preconditions & ~current.searching, lambda: current.begin_line(tolerances), current)
    state = state._replace(preconditioning=current)
    state = when(preconditions & current.done, lambda: _after_preconditioning(state, tolerances), state)

    descent, due = state.descent, state.descent.stepped & (state.stage == Stage.DESCENT)
    descent = only_when(due, lambda: descent.begin_step(current.preconditioner, objective), descent)
    return state._replace(descent=descent)


def search(
    evaluate: Callable[[Array], Point],
    start: Float[Array, " free"],
    plan: SearchPlan,
    optimizer: Optimizer | None,
    max_steps: int,
    tolerances: Tolerances,
    objective: Callable[[Array], Array] | None = None,
) -> SearchState:
    """The last state of a search for a minimum from `start`.

    It runs in NumPy if `start` is a NumPy array. Otherwise it is traced, as an optax `optimizer` needs, which
    is also given the `objective`.
    """
    xp = namespace(start)

    def advance(state: SearchState) -> SearchState:
        found, first = evaluate(state.trial), state.steps == 0
        moved = xp.abs(found.value - state.losses[0]) > tolerances.negligible(state.descent.here.value)
        state = state._replace(varies=state.varies | (~first & found.finite & moved))
        state, here, is_step = switch(
            state.stage, Stage, lambda stage: _tell(state, stage, found, tolerances)
        )
        state = _ask(state.after_reaching(here, is_step), first, objective, tolerances)
        return state._replace(status=xp.where(tolerances.absolute == 0, Status.NO_DATA, state.status))

    infinity, zero = xp.array(xp.inf, start.dtype), xp.zeros((), int)
    unseen = Point(start, infinity, xp.zeros_like(start))
    initial = SearchState(
        stage=zero + Stage.START,
        preconditioning=Preconditioning.of(plan, unseen),
        descent=LBFGS.at(unseen, infinity) if optimizer is None else OptaxDescent.at(unseen, optimizer),
        before_descent=infinity,
        best=unseen,
        losses=xp.full(max_steps, infinity),
        steps=zero,
        varies=xp.array(False),
        status=zero + Status.MAX_STEPS,
    )
    return while_loop(
        lambda now: (now.status == Status.MAX_STEPS) & (now.steps < max_steps), advance, initial
    )
