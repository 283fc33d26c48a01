"""The totals of a hierarchy or a crossed grouping: which series each holds, and its own values."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.series import Names, Position, Series, Track
from ssmjax.tables.wording import listing, option

Levels: TypeAlias = tuple[tuple[int, ...], ...]
"""For each level, the id columns that it keeps apart, by their places."""
LONGEST_DELAY = 3
"""A series whose last row is more than this many steps behind the table's present has ended."""
_LONGEST_LEAD = 60
_LEAST_SHARE = 0.01
"""A total is unknown while series with more than this share of it have yet to report."""


def as_levels(totals: Sequence[Sequence[str]], ids: Sequence[str]) -> Levels:
    if unknown := [name for level in totals for name in level if name not in ids]:
        raise ValueError(
            f"{option('totals')} names {listing(unknown)}, but the id columns are {listing(ids) or 'none'}. "
            f"Name them with {option('id')}."
        )
    levels = (tuple(sorted({ids.index(name) for name in level})) for level in totals)
    return tuple(level for level in dict.fromkeys(levels) if len(level) < max(len(ids), 1))


def is_total(end: Position) -> bool:
    return None in end.labels


def present(last_steps: np.ndarray) -> int:
    """The step that half of the series still running have reached. A few may be ahead of it."""
    return int(np.quantile(last_steps[last_steps >= last_steps.max() - _LONGEST_LEAD], 0.5, method="lower"))


def groups(ends: Sequence[Position], levels: Levels) -> dict[tuple, list[int]]:
    """Each total's labels, with None for what it adds over; and the places of its series among `ends`."""
    found = defaultdict(list)
    for level in levels:
        for i, end in enumerate(ends):
            if not is_total(end):
                found[tuple(label if j in level else None for j, label in enumerate(end.labels))].append(i)
    return found


def name_of(labels: tuple) -> Names:
    return ("/".join(label for label in labels if label is not None) or "total",)


def _sums(
    ends: Sequence[Position], rows: Sequence[Series], members: dict[tuple, list[int]]
) -> dict[tuple, Series]:
    """Each total on the clock that the series share. A series' gap is filled with its value before."""
    starts = [end.epoch + int(each.t[0]) for end, each in zip(ends, rows, strict=True)]
    first, stop = min(starts), max(start + len(each.t) for start, each in zip(starts, rows, strict=True))
    table = np.full((stop - first, len(rows)), np.nan)
    for i, (start, each) in enumerate(zip(starts, rows, strict=True)):
        table[start - first : start - first + len(each.t), i] = each.y
    filled = np.nan_to_num(pd.DataFrame(table).ffill().to_numpy())
    stops = np.array([start - first + len(each.t) for start, each in zip(starts, rows, strict=True)])
    overdue = max(present(stops) - LONGEST_DELAY - 1, 0)
    filled[(np.arange(len(table))[:, None] >= stops) & (stops <= overdue)] = 0
    guessed, found = np.abs(filled) * np.isnan(table), {}
    for labels, own in members.items():
        known = guessed[:, own].sum(1) <= _LEAST_SHARE * np.abs(filled[:, own]).sum(1)
        # An old gap in one of many series is better guessed than lost.
        known[:overdue] = ~np.isnan(table[:overdue, own]).all(1)
        begins = min(starts[i] for i in own) - first
        found[labels] = Series(
            first + np.arange(len(table)), np.where(known, filled[:, own].sum(1), np.nan), None
        ).rows(slice(begins, None))
    return found


def _track(labels: tuple, rows: Series, like: Position) -> Track:
    times = like.times(rows.t - like.epoch)
    end = Position(like.calendar, times[0], times[-1], float(len(times) - 1), None, labels)
    return Track(name_of(labels), times, rows._replace(t=np.arange(float(len(times)))), end)


def _check(ends: Sequence[Position], names: Sequence[Names], members: dict[tuple, Any]) -> None:
    calendar, origins = ends[0].calendar, np.array([end.origin for end in ends])
    if any(end.calendar != calendar for end in ends) or not (
        calendar.regular and calendar.fits(np.full(len(ends), origins[0]), origins).all()
    ):
        raise ValueError(
            f"{option('totals')} needs all series on the same regular times. "
            f"Give them periods with {option('freq')}."
        )
    every = pd.Index([str(each[0]) for each in (*names, *map(name_of, members))])
    if every.has_duplicates:
        raise ValueError(
            f"With {option('totals')}, two series would be named {every[every.duplicated()][0]!r}. "
            f"Rename one."
        )


def total_tracks(tracks: list[Track], levels: Levels) -> list[Track]:
    """The totals of these series, as series of their own with no inputs."""
    ends = [track.end for track in tracks]
    if not (members := groups(ends, levels)):
        return []
    _check(ends, [track.names for track in tracks], members)
    return [
        _track(labels, rows, ends[0])
        for labels, rows in _sums(ends, [track.series for track in tracks], members).items()
    ]


def revised_totals(
    series: list,
    rows: dict[Names, Series],
    corrected: dict[Names, float],
    before: dict[Names, Position],
    levels: Levels,
) -> tuple[dict[Names, Series], list[Track]]:
    """The totals' rows from the first that an update has touched, at the table's times; and any new
    totals."""
    bottom = [each for each in series if not is_total(each.end)]
    ends, own = [each.end for each in bottom], [rows.get(each.names, each.recent) for each in bottom]
    _check(ends, [each.names for each in bottom], members := groups(ends, levels))
    touched = np.array(
        [
            each.end.epoch
            + (
                min(corrected.get(each.names, np.inf), before[each.names].step + 1)
                if each.names in before
                else 0
            )
            if each.names in rows
            else np.inf
            for each in bottom
        ]
    )
    # Before this, a series' rows are no longer held.
    held = np.array(
        [end.epoch + each.t[0] if each.t[0] else -np.inf for end, each in zip(ends, own, strict=True)]
    )
    fitted, known, fresh = {each.names: each for each in series}, {}, []
    for labels, total in _sums(ends, own, members).items():
        if (old := fitted.get(name_of(labels))) is None:
            fresh.append(_track(labels, total.since(held[members[labels]].max()), ends[0]))
            continue
        first = min(touched[members[labels]].min(), old.end.epoch + old.end.step + 1 - LONGEST_DELAY)
        total = total.since(
            max(first, held[members[labels]].max(), old.end.epoch + max(old.history.step + 1, 0))
        )
        known[old.names] = total._replace(t=old.end.times(total.t - old.end.epoch))
    return known, fresh
