"""The stage that goes downhill from a start: its interface, and its form for an optax optimiser."""

import abc
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssmjax.learning.optimize.arrays import STATIC, pytree_dataclass
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.learning.optimize.preconditioner import Preconditioner

Optimizer: TypeAlias = Any
"""An `optax.GradientTransformation`."""


@pytree_dataclass
class Descent(abc.ABC):
    """A way downhill. A step is `begin_step`, and then `tell` for each `trial` until it has `stepped`."""

    is_preconditioned: ClassVar[bool]
    """Whether preconditioning comes before the first descent, as well as after each."""

    quiet_steps: Int[Array, ""]
    """How many steps in a row have not moved the loss."""

    @property
    @abc.abstractmethod
    def trial(self) -> Float[Array, " free"]: ...

    @property
    @abc.abstractmethod
    def here(self) -> Point: ...

    @property
    @abc.abstractmethod
    def stepped(self) -> Bool[Array, ""]:
        """Whether the last trial ended a step."""

    @property
    def at_kink(self) -> Bool[Array, ""]:
        """Whether the last step found the loss rising just ahead, though the gradient points there."""
        return jnp.array(False)

    @abc.abstractmethod
    def restart(self, here: Point, scale: Float[Array, ""]) -> "Descent":
        """A descent from another point, where the loss has this scale."""

    @abc.abstractmethod
    def begin_step(self, preconditioner: Preconditioner, objective: Callable | None) -> "Descent":
        """The descent with the first trial of its next step ready."""

    @abc.abstractmethod
    def tell(self, found: Point, negligible: Float[Array, ""]) -> "Descent":
        """The descent after what was `found` at the trial."""


@pytree_dataclass
class OptaxDescent(Descent):
    """A descent that takes each update of an optax optimiser as it comes, from the user's own start."""

    is_preconditioned: ClassVar[bool] = False

    rule: Optimizer = field(metadata=STATIC)
    state: PyTree
    point: Point
    update: Float[Array, " free"]

    @staticmethod
    def at(here: Point, optimizer: Optimizer) -> "OptaxDescent":
        rule = with_extra_arguments(optimizer)
        return OptaxDescent(
            jnp.zeros((), int), rule, rule.init(here.position), here, jnp.zeros_like(here.position)
        )

    @property
    def trial(self) -> Array:
        return self.point.position + self.update

    @property
    def here(self) -> Point:
        return self.point

    @property
    def stepped(self) -> Array:
        return jnp.array(True)

    def restart(self, here: Point, scale: Array) -> "OptaxDescent":
        return replace(self, point=here, quiet_steps=jnp.zeros((), int))

    def begin_step(self, preconditioner: Preconditioner, objective: Callable | None) -> "OptaxDescent":
        update, state = optax_update(self.rule, self.state, self.point, objective)
        return replace(self, update=update, state=state)

    def tell(self, found: Point, negligible: Array) -> "OptaxDescent":
        quiet = jnp.abs(found.value - self.point.value) <= negligible
        # An optimiser that accumulates gradients stands still on a slope, and has not stopped.
        waits = (self.update == 0).all() & (found.gradient != 0).any()
        quiet_steps = jnp.where(waits, self.quiet_steps, jnp.where(quiet, self.quiet_steps + 1, 0))
        return replace(self, point=found, quiet_steps=quiet_steps)


def check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01); got {optimizer!r}.")
    if optimizer is not None and _keeps_slow_weights(optimizer):
        raise ValueError(
            "ssmjax cannot use optimizer=lookahead, which needs a fast and a slow copy of the parameters. "
            "Pass the optimiser that it wraps."
        )


def _keeps_slow_weights(optimizer: Optimizer) -> bool:
    import optax

    def is_lookahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(lambda: optimizer.init(optax.LookaheadParams.init_synced(jnp.zeros(1))))
    except (AttributeError, TypeError, ValueError):  # It takes no such pair.
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))


def with_extra_arguments(optimizer: Optimizer) -> Optimizer:
    import optax  # a fit by L-BFGS does not wait for it

    return optax.with_extra_args_support(optimizer)


def optax_update(
    rule: Optimizer,
    state: PyTree,
    here: Point,
    objective: Callable | None,
    **more: Array,
) -> tuple[Float[Array, " free"], PyTree]:
    """An optimiser's next update and state. The state keeps its types, so that a loop can carry it."""
    position, value, gradient = here
    update, after = rule.update(
        gradient, state, position, value=value, grad=gradient, value_fn=objective, **more
    )
    return update, jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), after, state)
