"""Compiled programs for a loop that runs in Python."""

import enum
import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from ssmjax.core.ordering import is_unordered, ordered, restored

# Up to this many numbers, compiling takes far longer than all the runs of a fit.
_SMALL = 10_000
# On a small job these halve the time that XLA takes to compile for a CPU, and the program runs as fast.
_QUICKER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}

cache: ContextVar[Callable | None] = ContextVar("cache", default=None)
"""While it is set, `cache(runs, ...)` stands in for `jitted(runs)(...)`, and may find the program on disk."""


class Runs(enum.IntEnum):
    """How often a program will run, as the level of optimisation that a small one is worth."""

    ONCE = 0
    OFTEN = 1


def at_top_level() -> bool:
    """Whether no `jit`, `grad` or `vmap` is under way, so that not even a closure holds a traced value."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def call(static: tuple, arrays: list, *more: Any) -> Any:
    """The result of a bound function, whose arguments are put together again from `static` and `arrays`."""
    function, structure, others = static
    leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
    return function(*restored(jax.tree.unflatten(structure, leaves)), *more)


def _is_taken(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return False
    return True


@functools.cache
def _quicker() -> dict[str, Any]:
    return {name: value for name, value in _QUICKER.items() if _is_taken({name: value})}


def options(runs: Runs | None) -> dict[str, Any] | None:
    """XLA's options for a program that runs this often."""
    if runs is None or jax.default_backend() != "cpu":
        return None
    return _quicker() | {"xla_backend_optimization_level": int(runs)}


@functools.cache
def jitted(runs: Runs | None) -> Any:
    """`jitted(runs)(static, *arguments)` runs a program. With `runs=None` it is optimised in full."""
    return jax.jit(call, static_argnums=0, compiler_options=options(runs))


def bind(function: Callable, *arguments: Any, runs: Runs, size: int | None = None) -> Callable:
    """`equinox.filter_jit(function)`, with its first arguments given once for all its runs.

    `size` is how many numbers the whole job works through, if that is not the size of these arguments.
    """
    if cache.get() and any(map(is_unordered, jax.tree.leaves(arguments, is_unordered))):
        arguments = ordered(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    size = sum(each.size for each in jax.tree.leaves(arrays)) if size is None else size
    # JAX takes options only for an outermost program, and only that is compiled by itself.
    if not at_top_level():
        run = jitted(None)
    elif cached := cache.get():
        run = functools.partial(cached, runs if size <= _SMALL else None)
    else:
        run = jitted(runs if size <= _SMALL else None)
    return functools.partial(run, (function, structure, others), jax.device_put(arrays))
