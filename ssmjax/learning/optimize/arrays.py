"""Array code that runs both in NumPy and traced by JAX, so that the optimiser is written once.

On concrete data the optimiser runs in NumPy, which leaves only the loss to compile. There a condition takes
one branch. Traced, it computes both and selects.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

Tree = TypeVar("Tree")
Case = TypeVar("Case", bound=int)


STATIC = {"static": True}
"""The metadata of a `pytree_dataclass`'s field that is no array."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree_dataclass(cls: type[Tree]) -> type[Tree]:
    """The class as a frozen dataclass and a pytree. An Equinox module is too slow for a loop in Python."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array or tracer, and `numpy` for anything else."""
    return jnp if isinstance(array, jax.Array) else np


def choose(flag: Bool[Array, ""] | bool, if_true: Tree, if_false: Tree) -> Tree:
    if namespace(flag) is np:
        return if_true if flag else if_false
    return jax.tree.map(
        lambda one, other: one if one is other else jnp.where(flag, one, other), if_true, if_false
    )


def when(flag: Bool[Array, ""] | bool, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    if namespace(flag) is np and not flag:
        return otherwise
    return choose(flag, compute(), otherwise)


def only_when(flag: Bool[Array, ""], compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `flag`, else `otherwise`. Unlike `when`, a compiled loop skips the work too."""
    if namespace(flag) is np:
        return when(flag, compute, otherwise)
    return jax.lax.cond(flag, compute, lambda: otherwise)


def switch(case: Int[Array, ""] | int, cases: Iterable[Case], compute: Callable[[Case], Tree]) -> Tree:
    first, *others = sorted(cases)
    if namespace(case) is np:
        return compute(next((each for each in others if each == case), first))
    chosen = compute(first)
    for other in others:
        chosen = choose(case == other, compute(other), chosen)
    return chosen


def while_loop(goes_on: Callable[[Tree], Array], advance: Callable[[Tree], Tree], state: Tree) -> Tree:
    if namespace(jax.tree.leaves(state)[0]) is jnp:
        return jax.lax.while_loop(goes_on, advance, state)
    # As in JAX, an overflow or a NaN is a value that the code looks for.
    with np.errstate(all="ignore"):
        while goes_on(state):
            state = advance(state)
    return state


def scan(
    step: Callable, carry: Array, rows: tuple[PyTree, ...], reverse: bool = False
) -> tuple[Array, Array]:
    if namespace(carry) is jnp:
        return jax.lax.scan(step, carry, rows, reverse=reverse)
    outputs, order = [], slice(None, None, -1 if reverse else 1)
    for row in zip(*(each[order] for each in rows), strict=True):
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.array(outputs[order])  # type: ignore[return-value]


def with_entries(array: Array, where: Int[Array, " entry"], values: Array) -> Array:
    if namespace(array) is jnp:
        return array.at[where].set(values)
    array = array.copy()
    array[where] = values
    return array


def segment_sum(values: Float[Array, " n"], segments: Int[Array, " n"], count: int) -> Float[Array, " count"]:
    """The sum of the values in each segment. A segment of -1 is none."""
    if namespace(values) is jnp:
        return jax.ops.segment_sum(values, segments, count)
    return np.bincount(segments + 1, values, count + 1)[1:]  # type: ignore[return-value]
