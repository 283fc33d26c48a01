"""One way to time things, for every benchmark."""

import os
import platform
import re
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


def race(functions: Sequence[Callable[[], Any]], repeats: int, burst: int = 1) -> list[Timing]:
    """Time the functions in turns, so that any other load on the machine falls on all of them.

    A turn is a `burst` of calls, of which the later ones find the processor's cache as a fit would.
    """
    results: list[Any] = [None] * len(functions)
    seconds: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for i in sorted([*range(len(functions))] * burst):
            start = time.perf_counter()
            results[i] = jax.block_until_ready(functions[i]())
            seconds[i].append(time.perf_counter() - start)
    return [Timing(result, own[0], min(own[1:] or own)) for result, own in zip(results, seconds, strict=True)]


def measure(function: Callable[[], Any], repeats: int = 5) -> Timing:
    return race([function], repeats)[0]


def duel(mine: list[Callable], theirs: list[Callable], repeats: int) -> tuple[list[Timing], list[Timing]]:
    """Race each of one list against its partner in the other."""
    pairs = [race(pair, repeats, burst=3) for pair in zip(mine, theirs, strict=True)]
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    """Begin a Markdown table."""
    print_row(*cells)
    print("|---" * len(cells) + "|")


def describe_machine() -> str:
    device, processors = jax.devices()[0], Path("/proc/cpuinfo")
    name = device.device_kind
    if device.platform == "cpu":
        found = re.search(r"model name\s*: (.*)", processors.read_text() if processors.exists() else "")
        name = found[1] if found else platform.processor() or platform.machine()
    return f"{name} ({device.platform}), Python {platform.python_version()}, jax {jax.__version__}"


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
