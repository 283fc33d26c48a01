"""A series as a solver takes it: the values, and a way to build the matrices of any of its rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssmjax.kalman.system import System


def previous_times(time: Float[Array, ""], t: Float[Array, " time"]) -> Float[Array, " time"]:
    """The time before each of `t`. The first observation ever is made on the initial state itself."""
    return jnp.concatenate([jnp.where(jnp.isinf(time), t[0], time)[None], t[:-1]])


class Steps(NamedTuple):
    """The times that a series steps between, for a model whose steps of one length have one system."""

    previous: Float[Array, " time"]
    t: Float[Array, " time"]
    system_over: Callable[[Float[Array, ""]], System]
    """The system of one step of a given length."""


class LinearSeries(NamedTuple):
    """Values of a linear system. `build(rows)` gives its matrices, so that a solver can work in chunks."""

    y: Float[Array, "time output"]
    """Less the systems' offsets, where `build` leaves those at zero."""
    rows: PyTree
    build: Callable[[PyTree], System]
    steps: Steps | None = None

    @staticmethod
    def of(systems: System, y: Float[Array, "time output"], steps: Steps | None = None) -> "LinearSeries":
        """The series of systems that are built already."""
        rows = systems._replace(offset=jnp.zeros_like(systems.offset))
        return LinearSeries(y - systems.offset, rows, lambda rows: rows, steps)

    def systems(self) -> System:
        return self.build(self.rows)

    def only_seen(self) -> "LinearSeries":
        """A series with independent noise and at most one value in each row, as one of a single output."""

        def build(rows: tuple) -> System:
            system, chosen = self.build(rows[0]), rows[1]
            observation, noise = ((chosen[..., None] * each).sum(1, keepdims=True) for each in system[2:4])
            return system._replace(
                observation=observation, noise_covariance=noise, offset=system.offset[:, :1]
            )

        chosen = jnp.arange(self.y.shape[1]) == jnp.argmax(~jnp.isnan(self.y), 1, keepdims=True)
        return LinearSeries(jnp.where(chosen, self.y, 0).sum(1, keepdims=True), (self.rows, chosen), build)
