"""Greedy grid search over hyperparameters (Busseti, 2019, section 4)."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ssmjax.core.checks import check_whole
from ssmjax.core.progress import progress_display

Cursor = tuple[int, ...]


class SearchResult(NamedTuple):
    best: dict[str, Any]
    """The chosen value of every hyperparameter."""
    losses: tuple[float, ...]
    """The loss at the start and after each move. Empty if there was nothing to choose."""
    trials: tuple[tuple[dict[str, Any], float], ...]
    """Every combination that was evaluated, in order, with its loss."""
    model: Any = None
    """What `refit` returned for the best combination."""


def doubling(most: int) -> list[int]:
    """0, 1, 2, 4 and so on up to `most`: a range for counts whose loss is too bumpy for single steps."""
    return sorted({0, most, *(2**power for power in range(most.bit_length()))})


def _neighbors(cursor: Cursor, sizes: Cursor, width: int) -> Iterator[Cursor]:
    """The points of the grid within an l1 distance of `width`."""
    if not cursor:
        yield ()
        return
    for index in range(max(cursor[0] - width, 0), min(cursor[0] + width + 1, sizes[0])):
        for rest in _neighbors(cursor[1:], sizes[1:], width - abs(index - cursor[0])):
            yield (index, *rest)


def _ranges(grid: Mapping[str, Iterable], fixed: Mapping[str, Any]) -> dict[str, tuple]:
    if unknown := [name for name in fixed if name not in grid]:
        raise ValueError(f"fixed names {unknown}, but the grid has only {list(grid)}.")
    ranges = {}
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ValueError(f"grid[{name!r}] must list the values to try, got {values!r}.")
        ranges[name] = (fixed[name],) if name in fixed else tuple(values)
        if not ranges[name]:
            raise ValueError(f"grid[{name!r}] is empty. Give it at least one value.")
    return ranges


def greedy_search(
    loss: Callable[..., Any],
    grid: Mapping[str, Iterable],
    *,
    width: int = 1,
    fixed: Mapping[str, Any] | None = None,
    refit: Callable[..., Any] | None = None,
    progress: bool = False,
) -> SearchResult:
    """Find a combination from `grid` whose `loss(**combination)` is least among its neighbours.

    Each range of the grid runs from the simplest value to the most complex. The search starts from the
    simplest of all, and moves to the best point within `width` steps in total until that is where it stands.
    A tie goes to the point fewest steps from the start, then to the first in the grid's order. No point is
    evaluated twice, and a NaN loss counts as infinite.

    `fixed` pins hyperparameters by name. If that leaves no choice, `loss` is never called.
    `refit(**best)` is called once at the end, to fit on all the data.
    """
    check_whole(width, "width", 1)
    ranges = _ranges(grid, fixed or {})
    sizes = tuple(map(len, ranges.values()))
    cache: dict[Cursor, float] = {}

    def combination(cursor: Cursor) -> dict[str, Any]:
        return {name: values[index] for (name, values), index in zip(ranges.items(), cursor, strict=True)}

    def order(cursor: Cursor) -> tuple[float, int, Cursor]:
        if cursor not in cache:
            value = float(loss(**combination(cursor)))
            cache[cursor] = math.inf if math.isnan(value) else value
        return cache[cursor], sum(cursor), cursor

    path = [(0,) * len(sizes)]
    if math.prod(sizes) > 1:
        with progress_display(progress) as display:
            task = display.add_task(f"Searching {', '.join(ranges)}")
            while True:
                value, _, best = min(map(order, _neighbors(path[-1], sizes, width)))
                if progress:
                    where = ", ".join(_describe(*item) for item in combination(best).items())
                    display.update(task, description=f"{len(cache)} tried; loss {value:.5g} at {where}")
                if best == path[-1]:
                    break
                path.append(best)
        if value == math.inf:
            raise ValueError(
                f"The loss is not finite at {combination(best)} or within {width} steps of it. "
                "Start each range at a value that works, or raise width."
            )
    chosen = combination(path[-1])
    return SearchResult(
        chosen,
        tuple(cache[cursor] for cursor in path if cursor in cache),
        tuple((combination(cursor), value) for cursor, value in cache.items()),
        None if refit is None else refit(**chosen),
    )


def _describe(name: str, value: Any) -> str:
    return f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
