"""Expectation maximisation (Dempster, Laird and Rubin 1977), with a numerical maximisation step.

A model gives only its expected log density. So one loop serves every model, constraint, fixed entry and
prior.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.core.checks import is_concrete
from ssmjax.core.compiling import Runs, at_top_level, bind
from ssmjax.core.observations import Observations
from ssmjax.core.solving import with_solver
from ssmjax.learning.objectives.trials import TrialsLoss
from ssmjax.learning.optimize.arrays import choose, namespace, only_when, while_loop
from ssmjax.learning.optimize.implicit import at_minimum
from ssmjax.learning.optimize.lbfgs import LBFGS
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.learning.optimize.minimize import as_result, as_tolerances, check_options, without_gradient
from ssmjax.learning.optimize.plan import SearchPlan
from ssmjax.learning.optimize.preconditioner import Preconditioner
from ssmjax.learning.optimize.search import search
from ssmjax.learning.optimize.tolerances import Tolerances
from ssmjax.learning.problem import FitProblem
from ssmjax.learning.result import FitResult, Status

_MOST_TRIALS = 100
"""In one maximisation step. One that stops short still raises the likelihood."""


def _rows_alike(data: Observations) -> tuple[np.ndarray, np.ndarray] | None:
    """The first row of each group with one length of step and one pattern of gaps, and each row's group."""
    if not is_concrete(data) or data.y_variance is not None:
        return None
    t, y = np.asarray(data.t), np.asarray(data.y)
    marks = np.column_stack([np.diff(t, prepend=t[0]), np.isnan(y)])
    _, first, groups = np.unique(marks, axis=0, return_index=True, return_inverse=True)
    return first, groups.ravel()


def _loss(problem: FitProblem, position: Array) -> Float[Array, ""]:
    model = problem.free.model_at(position)
    return problem.loss(model, problem.series) - problem.free.log_prior(model)


def _expect(problem: FitProblem, groups: tuple | None, position: Array) -> tuple[Array, PyTree]:
    """The loss at a position, and the expected log density there, as a function of the model."""
    loss: Any = problem.loss
    (free, _, series), trials = problem, isinstance(loss, TrialsLoss)
    model = with_solver(free.model_at(position), (loss.loss if trials else loss).solver)
    if trials:
        return _loss(problem, position), jax.vmap(lambda one: model.expectation(one, None), (loss.axes,))(
            series
        )
    return _loss(problem, position), model.expectation(series, groups)


def _bound(problem: FitProblem, expected: Callable, position: Array) -> Float[Array, " 1+free"]:
    """The maximisation step's loss and then its gradient. Where it falls, the true loss falls as much."""

    def loss(position: Array) -> Array:
        model = problem.free.model_at(position)
        found = (
            jax.vmap(lambda one: one(model))(expected).sum()
            if isinstance(problem.loss, TrialsLoss)
            else expected(model)
        )
        return -found - problem.free.log_prior(model)

    return jnp.append(*jax.value_and_grad(loss)(position))


def _point(bound: Callable, expected: PyTree, position: Any) -> Point:
    found = namespace(position).asarray(bound(expected, position))
    return Point(position, found[0], found[1:])


def _descend(evaluate: Callable, start: Array, axes: Preconditioner, tolerances: Tolerances) -> Array:
    """The position that L-BFGS reaches along these axes."""
    here = evaluate(start)

    def advance(state: tuple[Any, LBFGS]) -> tuple[Any, LBFGS]:
        trials, descent = state
        descent = only_when(descent.stepped, lambda: descent.begin_step(axes, None), descent)
        return trials + 1, descent.tell(evaluate(descent.trial), tolerances.negligible(here.value) / 100)

    scale = tolerances.scale(here.value)
    first = namespace(start).zeros((), int), LBFGS.at(here, scale).restart(here, scale)
    return while_loop(lambda now: (now[0] < _MOST_TRIALS) & (now[1].quiet_steps < 2), advance, first)[
        1
    ].here.position


class _Iterate(NamedTuple):
    steps: Int[Array, ""]
    position: Float[Array, " free"]
    """The best so far."""
    proposal: Float[Array, " free"]
    losses: Float[Array, " step"]
    status: Int[Array, ""]


def _iterate(
    expect: Callable, bound: Callable, start: Any, plan: SearchPlan, max_steps: int, tolerances: Tolerances
) -> _Iterate:
    xp, (value, expected) = namespace(start), expect(start)
    # The first maximisation measures the parameters' units, and the later ones keep them.
    first = search(functools.partial(_point, bound, expected), start, plan, None, _MOST_TRIALS, tolerances)

    def advance(now: _Iterate) -> _Iterate:
        value, expected = expect(now.proposal)
        gain, small = now.losses[-1] - xp.asarray(value), tolerances.negligible(now.losses[-1])
        outcomes = {
            Status.MAX_STEPS: gain > small,
            Status.CONVERGED: gain >= -small,
            Status.STALLED: gain < 0,
        }
        evaluate = functools.partial(_point, bound, expected)
        after = _Iterate(
            now.steps + 1,
            now.proposal,
            _descend(evaluate, now.proposal, first.preconditioning.preconditioner, tolerances),
            xp.where(xp.arange(max_steps) >= now.steps, xp.asarray(value), now.losses),
            now.status,
        )
        status = xp.select([*outcomes.values()], [*outcomes], Status.DIVERGED)
        return choose((gain >= 0) & xp.isfinite(gain), after, now)._replace(status=status)

    status = xp.where(xp.isfinite(xp.asarray(value)), Status.MAX_STEPS, Status.NOT_FINITE_AT_START)
    initial = _Iterate(
        xp.ones((), int), start, first.best.position, xp.full(max_steps, xp.asarray(value)), status
    )
    return while_loop(
        lambda now: (now.status == Status.MAX_STEPS) & (now.steps < max_steps), advance, initial
    )


def _prepare(problem: FitProblem) -> tuple[dict[str, Array], SearchPlan, Array]:
    start = problem.free.start()
    return problem.free.coordinates(), SearchPlan.of(problem.free, True), jax.grad(_loss, 1)(problem, start)


def _warn_of_unlearned(coordinates: dict[str, Any], true: np.ndarray, expected: np.ndarray) -> None:
    """Name the parameters in which the two losses differ in slope. By Fisher's identity, none should."""
    ends, slack = np.cumsum([each.size for each in coordinates.values()]), np.finfo(true.dtype).eps ** 0.2
    parts = zip(coordinates, np.split(true, ends), np.split(expected, ends), strict=False)
    names = [name for name, one, other in parts if (abs(one - other) > slack * (abs(one).max() + 0.01)).any()]
    if names:
        warnings.warn(
            f"EM cannot learn the entries of {', '.join(names)} that act where a state or a value follows "
            "from the states with no noise of its own, as an autoregression's values do. "
            'Hold them with fixed=, or leave method="em" out.',
            stacklevel=5,
        )


@eqx.filter_jit
def _fit_traced(problem: FitProblem, groups: tuple | None, max_steps: int, tolerances: Tolerances) -> tuple:
    still, tolerances = without_gradient((problem, tolerances))
    expect, bound = functools.partial(_expect, still, groups), functools.partial(_bound, still)
    start = still.free.start()
    ended = _iterate(expect, bound, start, SearchPlan.of(still.free, True), max_steps, tolerances)
    objective = eqx.filter_closure_convert(functools.partial(_loss, problem), start)
    position, change = at_minimum(objective, ended.position, ended.status == Status.CONVERGED)
    losses = jnp.where(jnp.arange(max_steps) >= ended.steps - 1, ended.losses + change, ended.losses)
    return problem.free.model_at(position), losses, ended.status, ended.steps


def expectation_maximization(
    problem: FitProblem, max_steps: int, tolerance: float | None, scale: tuple
) -> FitResult:
    """The result of EM, whose loss never rises. The arguments are as in `minimize_free`."""
    check_options(None, max_steps)
    tolerances = as_tolerances(
        np.finfo(jnp.result_type(float)).eps ** 0.6 if tolerance is None else tolerance, scale
    )
    groups = None if isinstance(problem.loss, TrialsLoss) else _rows_alike(problem.series)
    if not at_top_level():
        return as_result(*_fit_traced(problem, groups, max_steps, tolerances))
    coordinates, plan, slopes = jax.device_get(bind(_prepare, problem, runs=Runs.ONCE)())
    problem.free.check_start(coordinates)
    start = np.concatenate([each.ravel() for each in coordinates.values()])
    expect, bound = bind(_expect, problem, groups, runs=Runs.OFTEN), bind(_bound, problem, runs=Runs.OFTEN)
    _warn_of_unlearned(coordinates, slopes, _point(bound, expect(start)[1], start).gradient)  # type: ignore[arg-type]

    def typed(function: Callable) -> Callable:
        return lambda *given: function(*given[:-1], given[-1].astype(start.dtype))

    ended = _iterate(typed(expect), typed(bound), start, plan, max_steps, tolerances)
    model = eqx.filter_jit(type(problem.free).model_at)(problem.free, ended.position.astype(start.dtype))
    return as_result(model, ended.losses, ended.status, ended.steps)
