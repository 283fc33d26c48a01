"""Finding the columns that name the series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssmjax.tables.cells.names import joint_codes
from ssmjax.tables.cells.numbers import holds_numbers
from ssmjax.tables.cells.text import factorize, sample_text
from ssmjax.tables.columns.across import HEADERS
from ssmjax.tables.columns.candidates import count_codes, has_at_most, only_one, row_codes, varies
from ssmjax.tables.columns.time_parts import named_part
from ssmjax.tables.layout import Layout
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing, option, warn

_ID_NAME = re.compile(r"(.*[_ ])?id|series", re.I)
_NUMBERING = re.compile(r"line(/line)?|.*code|no\.?|#|unnamed: \d+", re.I)
_PART_OF_TIME = re.compile(r"(.*[\W_])?(period|interval|season|term|time|slot|half.?hour|weekday)\W*", re.I)
_SEASONS = {"winter", "spring", "summer", "autumn", "fall"}


def _fewest_that_separate(frame: pd.DataFrame, names: list[str], times: np.ndarray) -> list[str]:
    """The leftmost columns of `names` that together leave no time twice in a series; empty if none do."""
    codes = {name: factorize(frame[name])[0] for name in names}

    def separate(names: list[str]) -> bool:
        return bool(names) and count_codes(joint_codes([times, *(codes[name] for name in names)])) == len(
            frame
        )

    if not separate(names):
        return []
    for name in reversed(names):
        if separate(fewer := [each for each in names if each != name]):
            names = fewer
    return names


def warn_of_times_as_names(frame: pd.DataFrame, ids: Sequence[str]) -> None:
    for name in ids:
        labels = sample_text(frame[name].iloc[:1000], 1000)
        if named_part(name) or _PART_OF_TIME.fullmatch(name) or set(map(str.lower, labels)) <= _SEASONS:
            warn(
                f"Column {name!r} is taken to name series, such as {listing(labels[:2])}. If it is a part "
                "of the time, join the parts into one column of dates or steps. "
                f"If not, give {option('id', name)}."
            )


def find_ids(table: RawTable, layout: Layout, free: list[str]) -> list[str]:
    """The columns that name the series; none if each target is a series."""
    frame = table.frame
    if "unique_id" in free and "unique_id" not in table.index_levels[1:]:
        return ["unique_id"]
    levels = [name for name in table.index_levels if name in free]
    if any(varies(frame[name]) for name in levels):
        return levels
    if not free or (len(free) == 1 and not layout.targets and "y" not in frame.columns):
        return []  # That one is the target.
    named = [
        name
        for name in free
        if _ID_NAME.fullmatch(name) and count_codes(row_codes(frame, [name])) < len(frame)
    ]
    times = row_codes(frame, layout.time_columns) if layout.time else np.arange(len(frame))
    if layout.across:
        # A name says more than a line's number or a code.
        free = sorted(free, key=lambda name: bool(_NUMBERING.fullmatch(name)) and holds_numbers(frame[name]))
        alone = free[:1] if HEADERS[layout.across] == "ds" else []
        return _fewest_that_separate(frame, free, times) or free if count_codes(times) < len(frame) else alone
    # A few repeated times are a fault to report, not a sign of several series.
    if count_codes(times) > 0.9 * len(frame):
        return [only_one(named, "series' name", "id")] if named and not layout.aggregate else []
    labels = [name for name in free if not holds_numbers(frame[name])]
    # A column of numbers may name the series too, if it has about as many values as a time has rows.
    most = 2 * np.bincount(times).max()
    coded = [
        name
        for name in free
        if name not in labels and not named_part(name) and has_at_most(frame[name], most)
    ]

    def dense(names: list[str]) -> bool:
        """Whether the series share their times, as the rows of events that happen to differ do not."""
        count = count_codes(row_codes(frame, names))
        return count * count_codes(times) <= 4 * len(frame) and 3 * count <= len(frame)

    for candidates in [named] if named else [labels, coded]:
        single = [name for name in candidates if _fewest_that_separate(frame, [name], times)]
        if single and (not layout.aggregate or (candidates is not coded and dense(single[:1]))):
            # A code and its label name the same series.
            alike = len(single) == 1 or (
                len(
                    {count_codes(row_codes(frame, names)) for names in [single, *([name] for name in single)]}
                )
                == 1
            )
            return [single[0] if alike else only_one(single, "series' name", "id")]
    if layout.aggregate:
        return []
    for candidates in (named, [*named, *labels], [*named, *labels, *coded]):
        several = _fewest_that_separate(frame, [name for name in free if name in candidates], times)
        if several and dense(several):
            return several
    if len(candidates := named or [name for name in labels if varies(frame[name])] or labels[:1]) > 1:
        raise ValueError(
            f"Times repeat, and any of {listing(candidates)} could be the series' name. "
            "Choose one or more with "
            f"{option('id')}; or if the rows are events, add them up with {option('aggregate', 'sum')}."
        )
    return candidates
