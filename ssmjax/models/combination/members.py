"""What a combination asks of its members."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.model import Inputs, State, Times
from ssmjax.models.process.gaussian import GaussianProcess


class Members(eqx.Module):
    """Linear forecasters, each of which runs on all the scales at once, as columns that share its gains.

    Values are standardised, and a variance is a multiple of one that the combination estimates.
    """

    kind: ClassVar[str]
    """What `summary()` calls them."""
    input_names: eqx.AbstractVar[tuple[str, ...]]
    """The component that each input belongs to."""

    @property
    @abc.abstractmethod
    def input_size(self) -> int: ...

    @abc.abstractmethod
    def initial_state(self, scales: int) -> State: ...

    def system(self, step: Float[Array, ""], leads: tuple[int, ...]) -> Any:
        """The constants of a step of this length, for the other methods. A loop can build them once."""
        return leads

    @abc.abstractmethod
    def predict(
        self, system: Any, state: State, t: Array, x: Array | None
    ) -> tuple[State, Float[Array, "member scale"], Float[Array, " member"]]:
        """The state moved on to `t`, and the mean and variance of the value there."""

    @abc.abstractmethod
    def update(
        self, system: Any, state: State, t: Array, values: Float[Array, " scale"], x: Array | None
    ) -> State:
        """The state from `predict`, given the values at `t`. They are all NaN if they are missing."""

    @abc.abstractmethod
    def ahead(self, system: Any, state: State, t: Array) -> Float[Array, "lead member scale"]:
        """The means at each lead after `t`, if the inputs there were zero."""

    @abc.abstractmethod
    def effect(self, state: State, x: Float[Array, " input"]) -> Float[Array, "member scale"]:
        """What the inputs add to a mean."""

    @abc.abstractmethod
    def forecast(
        self, state: State, now: Array, t: Times, x: Inputs
    ) -> tuple[Float[Array, "time member scale"], Float[Array, "time member"]]:
        """The means and variances at the times `t`, from the state at the time `now`."""

    def errors(
        self, state: State, now: Array, t: Times, x: Inputs, key: PRNGKeyArray, count: int
    ) -> Float[Array, "time member sample"]:
        """Joint draws of the errors of `forecast`, each over its standard deviation."""
        raise NotImplementedError(
            f"{type(self).__name__} has no model of its errors, so it needs LeadErrors."
        )

    def process(self, member: Array) -> GaussianProcess:
        """One member as a Gaussian process, whose inputs are `design`."""
        raise NotImplementedError(
            "With a long season, auto only looks forward in time. Use ssmjax.components within the data, "
            "and ssmjax.forecast beyond it."
        )

    def design(self, t: Times, x: Inputs) -> Inputs:
        return x

    @abc.abstractmethod
    def components(
        self,
        state: State,
        chosen: Int[Array, "choice scale"],
        t: Times,
        values: Float[Array, "time scale"],
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
    ) -> dict[str, Gaussian]:
        """The parts that add up to the values, but for noise, as new times by chosen members by scales."""
