"""Giving a solver to the models that leave theirs open. It happens once, before tracing."""

import abc
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from ssmjax.core.observations import Observations

Tree = TypeVar("Tree")


class HasSolver(eqx.Module):
    """A model with a `solver`, which the verbs choose where it is None."""

    if TYPE_CHECKING:  # mypy would take an AbstractVar for the first argument of every constructor.

        def __getattr__(self, name: Literal["solver"]) -> Any: ...  # type: ignore[misc]
    else:
        solver: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def choose_solver(self, t: Any, y: Any = None, x: Any = None, *, y_variance: Any = None) -> Any:
        """The solver that the verbs use on this data: the model's own, or else the one that suits it."""


def _is_open(node: object) -> bool:
    return isinstance(node, HasSolver) and node.solver is None


def solver_for(model: PyTree, data: Observations) -> Any:
    """The solver for the model, or for those inside it, that have none. If all have one, it is None."""
    for node in filter(_is_open, jax.tree.leaves(model, _is_open)):
        return node.choose_solver(*data[:3], y_variance=data.y_variance)
    return None


def with_solver(model: Tree, solver: Any) -> Tree:
    """The model with `solver` wherever it, or a model inside it, has none."""

    def given(node: Any) -> Any:
        if not _is_open(node):
            return node
        return eqx.tree_at(lambda own: own.solver, node, solver, is_leaf=lambda leaf: leaf is None)

    return model if solver is None else jax.tree.map(given, model, is_leaf=_is_open)
