"""The one place where a solver is chosen."""

from typing import Any

import numpy as np

from ssmjax.core.checks import as_floats, is_concrete
from ssmjax.core.observations import Observations
from ssmjax.core.solving import HasSolver
from ssmjax.kalman.solvers.base import Solver
from ssmjax.kalman.solvers.grid import SHORTEST_CHUNK
from ssmjax.kalman.solvers.parallel import Parallel
from ssmjax.kalman.solvers.sequential import Sequential
from ssmjax.kalman.solvers.settled import SettledGain

LONG = 4096
"""From this many rows on, `SettledGain` repays its longer compilation."""


def choose_solver(data: Observations) -> Solver:
    """`SettledGain` for a long series that is mostly in even steps without gaps, and else `Sequential`.

    Traced times cannot be read, so they get `Sequential`. Traced values are taken to have no gaps.
    """
    if data.x is not None or data.y_variance is not None or not is_concrete(data.t) or np.size(data.t) < LONG:
        return Sequential()
    t = as_floats(data.t, "t")
    t = t if t.ndim == 1 else t[0]
    if len(t) < LONG:
        return Sequential()
    steps = np.diff(t)
    usual = np.median(steps[:: len(steps) // 99])
    regular = (np.abs(steps - usual) <= 1e-9 * usual) & (usual > 0)
    if data.y is not None and is_concrete(data.y) and np.shape(data.y)[:1] == t.shape:
        regular &= ~np.isnan(as_floats(data.y, "y")).reshape(len(t), -1)[1:].any(1)
    chunks = regular[len(regular) % SHORTEST_CHUNK :].reshape(-1, SHORTEST_CHUNK)
    return SettledGain() if chunks.all(1).mean() > 0.3 else Sequential()


def stated_solver(solver: Solver | None, parallel: bool = False) -> Solver | None:
    """The solver that a constructor's arguments ask for."""
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be Sequential(), SettledGain(), Parallel() or None; got {solver!r}.")
    if parallel and not isinstance(solver, Parallel | None):
        raise ValueError(f"parallel=True means solver=Parallel(), but solver is {solver}. Give only one.")
    return Parallel() if parallel else solver


class UsesSolver(HasSolver):
    """A model that runs on the Kalman solvers."""

    @property
    def _solver(self) -> Solver:
        return Sequential() if self.solver is None else self.solver

    @property
    def _is_invariant(self) -> bool:
        """Whether steps of one length have one system of one output, but for its offset and any inputs."""
        return False

    def choose_solver(self, t: Any, y: Any = None, x: Any = None, *, y_variance: Any = None) -> Solver:
        if self.solver is None and self._is_invariant:
            return choose_solver(Observations(t, y, x, y_variance))
        return self._solver
