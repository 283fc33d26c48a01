"""Where the work on a list of series runs: here, or in parts on a Dask cluster."""

from collections.abc import Callable
from typing import Any

import jax

from ssmjax.core.progress import progress_bar
from ssmjax.forecasting.runtime.cache import caching
from ssmjax.tables.extras import require

_MOST_SERIES = 512


def _in_float64(items: list, work: Callable[..., list], arguments: tuple, progress: bool) -> list:
    with jax.enable_x64(True), caching():
        return work(items, *arguments, progress=progress)


class _Part:
    """A share of the work, closed to Dask, which would otherwise search and rebuild the tuples in it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def run(self) -> list:
        return _in_float64(*self.arguments)


def distribute(work: Callable[..., list], items: list, *arguments: Any, client: Any, progress: bool) -> list:
    """`work(items, *arguments)` in float64, where `work` gives each item a result of its own."""
    if client is None or not items:
        return _in_float64(items, work, arguments, progress)
    distributed = require("distributed", "distributed", "A cluster")
    # A few parts for each worker even out the load, and a lost worker costs only its own.
    size = min(_MOST_SERIES, -(-len(items) // (4 * max(len(client.nthreads()), 1))))
    parts = [items[start : start + size] for start in range(0, len(items), size)]
    futures = [client.submit(_Part(part, work, arguments, False).run, pure=False) for part in parts]
    results = {}
    try:
        with progress_bar("On the cluster", len(items), progress) as advance:
            for future in distributed.as_completed(futures, loop=client.loop):
                results[future.key] = future.result()
                advance(len(results[future.key]))
    finally:
        client.cancel(futures)
    return [result for future in futures for result in results[future.key]]
