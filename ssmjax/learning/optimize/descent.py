"""The two ways downhill, L-BFGS and a user's optax optimiser, behind one interface."""

import abc
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssmjax.learning.optimize.arrays import STATIC, choose, namespace, record
from ssmjax.learning.optimize.curvature import Secants
from ssmjax.learning.optimize.linesearch import Point, WolfeSearch
from ssmjax.learning.optimize.route import Basis

Optimizer: TypeAlias = Any
"""An `optax.GradientTransformation`."""


@record
class Descent(abc.ABC):
    """Moves in steps, each of one or more trials: `aim`, evaluate the `trial`, `tell`, and again."""

    opens_with_survey: ClassVar[bool]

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
    def resume(self, here: Point, size: Float[Array, ""]) -> "Descent":
        """Carry on from another point, where the loss has this size."""

    @abc.abstractmethod
    def aim(self, basis: Basis, objective: Callable[[Array], Array]) -> "Descent":
        """Begin a step."""

    @abc.abstractmethod
    def tell(self, found: Point, negligible: Float[Array, ""]) -> "Descent": ...


@record
class LBFGS(Descent):
    """L-BFGS directions, in a survey's basis, with a Wolfe line search."""

    opens_with_survey: ClassVar[bool] = True

    line: WolfeSearch
    secants: Secants
    heading: Float[Array, " free"]
    """The line's direction. It and the secants are in the basis."""
    size: Float[Array, ""]

    @staticmethod
    def at(here: Point, size: Float[Array, ""]) -> "LBFGS":
        xp = namespace(here.value)
        zeros = xp.zeros_like(here.position)
        line = WolfeSearch.begin(here, zeros)._replace(done=xp.array(True))
        return LBFGS(xp.zeros((), int), line, Secants.none(zeros), zeros, size)

    @property
    def trial(self) -> Array:
        return self.line.trial

    @property
    def here(self) -> Point:
        return self.line.end

    @property
    def stepped(self) -> Array:
        return self.line.done

    @property
    def at_kink(self) -> Array:
        return self.line.turns

    def resume(self, here: Point, size: Array) -> "LBFGS":
        return LBFGS.at(here, size)

    def aim(self, basis: Basis, objective: Callable[[Array], Array]) -> "LBFGS":
        slopes, before = (basis.slopes(each.gradient) / self.size for each in (self.here, self.line.start))
        secants = self.secants.after(self.line.low * self.heading, slopes - before)
        # Before it gives up, it forgets its curvature and tries plain descent.
        secants = choose(self.quiet_steps == 2, Secants.none(slopes), secants)
        heading = basis.within_reach(-secants.solve(slopes))
        line = WolfeSearch.begin(self.here, basis.step(heading))
        return LBFGS(self.quiet_steps, line, secants, heading, self.size)

    def tell(self, found: Point, negligible: Array) -> "LBFGS":
        line = self.line.tell(found)
        quiet = line.start.value - line.end.value <= negligible
        quiet_steps = choose(line.done, quiet * (self.quiet_steps + 1), self.quiet_steps)
        return LBFGS(quiet_steps, line, self.secants, self.heading, self.size)


@record
class OptaxDescent(Descent):
    """Takes each update of an optax optimiser as it comes, from the user's own start."""

    opens_with_survey: ClassVar[bool] = False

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

    def resume(self, here: Point, size: Array) -> "OptaxDescent":
        return replace(self, point=here, quiet_steps=jnp.zeros((), int))

    def aim(self, basis: Basis, objective: Callable[[Array], Array]) -> "OptaxDescent":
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


def with_extra_arguments(optimizer: Optimizer) -> Optimizer:
    import optax  # a fit by L-BFGS does not wait for it

    return optax.with_extra_args_support(optimizer)


def optax_update(
    rule: Optimizer,
    state: PyTree,
    here: Point,
    objective: Callable[[Array], Array],
    **more: Array,
) -> tuple[Float[Array, " free"], PyTree]:
    """One update, with all that any of optax's optimisers asks for. The state keeps its types, for a loop."""
    position, value, gradient = here
    update, after = rule.update(
        gradient, state, position, value=value, grad=gradient, value_fn=objective, **more
    )
    return update, jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), after, state)
