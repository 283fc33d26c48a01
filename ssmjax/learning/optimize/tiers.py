"""Compiling a small loss lightly at first, and in full once it has run often enough to repay that.

Light compilation takes a third of the time, and the program runs four times slower. The change comes after a
count of runs and never a time, so that a script gives the same last digits whenever it is run.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from ssmjax.core.compiling import Runs, bind, cache

# The values of y, times the numbers in the filter's state, that light code gets through in the time it saves.
_REPAID_AT = 2e7
# A fit takes about the fewest runs. The most allows for a step that costs more than its state shows.
_FEWEST_RUNS, _MOST_RUNS = 100, 500


@functools.lru_cache(256)
def _counter(program: Hashable) -> Iterator[int]:
    return itertools.count()


def bind_in_tiers(function: Callable, *arguments: Any, work: float) -> Callable:
    """`bind`, for a program that works through about this many numbers in each run."""
    light_runs = min(_REPAID_AT / max(work, 1), _MOST_RUNS)
    if jax.config.read("jax_disable_most_optimizations"):
        return bind(function, *arguments, runs=Runs.ONCE)
    # A program that is kept on disk is compiled once for all time.
    if light_runs < _FEWEST_RUNS or cache.get():
        return bind(function, *arguments, runs=Runs.OFTEN)
    leaves, structure = jax.tree.flatten(arguments)
    runs = _counter((function, structure, *(getattr(leaf, "shape", None) for leaf in leaves)))
    tier = functools.cache(lambda level: bind(function, *arguments, runs=level))
    return lambda *more: tier(Runs.ONCE if next(runs) < light_runs else Runs.OFTEN)(*more)
