"""One way to time things, for every benchmark."""

import os
import resource
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float
    """Seconds for the first call, which includes compilation."""
    best: float
    """The least seconds of the later calls, or `first` if there were none."""


def race(functions: Sequence[Callable[[], Any]], repeats: int) -> list[Timing]:
    """Time the functions in turns, so that a slow spell of the machine falls on all of them."""
    results: list[Any] = [None] * len(functions)
    seconds: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            results[i] = jax.block_until_ready(function())
            seconds[i].append(time.perf_counter() - start)
    return [Timing(result, own[0], min(own[1:] or own)) for result, own in zip(results, seconds, strict=True)]


def measure(function: Callable[[], Any], repeats: int = 5) -> Timing:
    return race([function], repeats)[0]


def use_one_core() -> None:
    """Pin every thread of this process to one core, where the system allows that."""
    if hasattr(os, "sched_setaffinity"):
        core = {min(os.sched_getaffinity(0))}
        for thread in os.listdir("/proc/self/task"):  # noqa: PTH208
            os.sched_setaffinity(int(thread), core)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
