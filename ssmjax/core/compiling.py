"""How the verbs and the fits are compiled, and how many of their programs are kept."""

import enum
import functools
import gc
import threading
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from ssmjax.core.ordering import is_unordered, ordered, restored

# Up to this many numbers, compiling takes far longer than all the runs of a fit.
_SMALL = 10_000
# On a small job these halve the time that XLA takes to compile for a CPU, and the program runs as fast.
_QUICKER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_traced = threading.Event()
"""Set when a program has been traced since the memory maps were last counted."""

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
    _traced.set()
    with jax.numpy_rank_promotion("allow"):
        return function(*restored(jax.tree.unflatten(structure, leaves)), *more)


def _bound_programs() -> None:
    """Drop JAX's compiled programs once they hold half of the memory maps that Linux allows a process."""
    if not _traced.is_set():
        return
    _traced.clear()
    try:
        used, allowed = _MAPS.read_bytes().count(b"\n"), int(_MOST_MAPS.read_text())
    except (OSError, ValueError):  # Other systems have no such limit.
        return
    if used > allowed // 2:
        jax.clear_caches()
        gc.collect()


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
    _bound_programs()
    if cache.get() and any(map(is_unordered, jax.tree.leaves(arguments, is_unordered))):
        arguments = ordered(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    size = sum(each.size for each in jax.tree.leaves(arrays)) if size is None else size
    # JAX takes options only for an outermost program, and only that is compiled by itself.
    if not at_top_level():
        return functools.partial(jitted(None), (function, structure, others), arrays)
    level, cached = runs if size <= _SMALL else None, cache.get()
    program = functools.partial(cached, level) if cached else jitted(level)
    return functools.partial(program, (function, structure, others), jax.device_put(arrays))


class _Result(eqx.Module):
    """Any pytree as the result of a program, whose leaves need not all be arrays."""

    arrays: list
    rest: tuple = eqx.field(static=True)


def _as_result(function: Callable, *arguments: Any) -> _Result:
    leaves, structure = jax.tree.flatten(function(*arguments))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _Result([leaf if eqx.is_array(leaf) else None for leaf in leaves], (structure, others))


def run(function: Callable, *arguments: Any) -> Any:
    """`equinox.filter_jit(function)(*arguments)`, compiled as hard as the size of the arguments is worth."""
    token = cache.set(None)
    try:
        result = bind(_as_result, function, *arguments, runs=Runs.OFTEN)()
    finally:
        cache.reset(token)
    structure, others = result.rest
    pairs = zip(result.arrays, others, strict=True)
    return jax.tree.unflatten(structure, [other if array is None else array for array, other in pairs])
