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
