"""The two ways downhill, L-BFGS and a user's optax optimiser, behind one interface."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from ssmjax.learning.linesearch import Point, WolfeSearch
from ssmjax.learning.route import Basis


class Descent(eqx.Module):
    """Moves in steps, each of one or more trials: `aim`, evaluate the `trial`, `tell`, and again."""

    opens_with_survey: eqx.AbstractClassVar[bool]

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


_CURVATURE_MEMORY = optax.scale_by_lbfgs(memory_size=20)


class LBFGS(Descent):
    """optax's L-BFGS directions, in a survey's basis, with a Wolfe line search."""

    opens_with_survey: ClassVar[bool] = True

    line: WolfeSearch
    memory: optax.OptState
    travelled: Float[Array, " free"]
    heading: Float[Array, " free"]
    """Both in the basis: the way come since resuming, and the line's direction."""
    size: Float[Array, ""]

    @staticmethod
    def at(here: Point, size: Float[Array, ""]) -> "LBFGS":
        zeros = jnp.zeros_like(here.position)
        line = WolfeSearch.begin(here, zeros)._replace(done=jnp.array(True))
        return LBFGS(jnp.zeros((), int), line, _CURVATURE_MEMORY.init(zeros), zeros, zeros, size)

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
        travelled = self.travelled + self.line.low * self.heading
        # Before it gives up, it forgets its curvature and tries plain descent.
        memory = optax.tree.where(self.quiet_steps == 1, _CURVATURE_MEMORY.init(travelled), self.memory)
        uphill, memory = _CURVATURE_MEMORY.update(
            basis.slopes(self.here.gradient) / self.size, memory, travelled
        )
        heading = basis.within_reach(-uphill)
        line = WolfeSearch.begin(self.here, basis.step(heading))
        return LBFGS(self.quiet_steps, line, memory, travelled, heading, self.size)

    def tell(self, found: Point, negligible: Array) -> "LBFGS":
        line = self.line.tell(found)
        quiet = line.start.value - line.end.value <= negligible
        quiet_steps = jnp.where(line.done, jnp.where(quiet, self.quiet_steps + 1, 0), self.quiet_steps)
        return replace(self, line=line, quiet_steps=quiet_steps)


class OptaxDescent(Descent):
    """Takes each update of an optax optimiser as it comes, from the user's own start."""

    opens_with_survey: ClassVar[bool] = False

    rule: optax.GradientTransformationExtraArgs = eqx.field(static=True)
    state: optax.OptState
    point: Point
    update: Float[Array, " free"]

    @staticmethod
    def at(here: Point, optimizer: optax.GradientTransformation) -> "OptaxDescent":
        rule = optax.with_extra_args_support(optimizer)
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


def optax_update(
    rule: optax.GradientTransformationExtraArgs,
    state: optax.OptState,
    here: Point,
    objective: Callable[[Array], Array],
    **more: Array,
) -> tuple[Float[Array, " free"], optax.OptState]:
    """One update, with all that any of optax's optimisers asks for. The state keeps its types, for a loop."""
    position, value, gradient = here
    update, after = rule.update(
        gradient, state, position, value=value, grad=gradient, value_fn=objective, **more
    )
    return update, jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), after, state)
