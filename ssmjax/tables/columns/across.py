"""Tables whose times run across the columns, and turning them into a row for each value."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ssmjax.tables.cells import periods
from ssmjax.tables.cells.date_codes import CODE
from ssmjax.tables.cells.dates import holds_dates, is_date, read_clock
from ssmjax.tables.cells.numbers import holds_numbers, read_numbers
from ssmjax.tables.cells.text import distinct_text, factorize, is_total, nearest_filled
from ssmjax.tables.cells.times import TIME_NAME
from ssmjax.tables.columns.time_parts import named_part
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import check_rows
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import note, option, warn

HEADERS = {
    "date": "ds",
    "step": "ds",
    "clock": "time of day",
    **{part: part for part in ("year", "quarter", "month", "week", "day", "hour")},
}
"""For each kind of header, the name of the column that its cells go to."""
_ROW_LABEL, _MEASURE = "row", "measure"
_NUMBERED = {
    "hour": re.compile(r"(?:H|HE|Hour|Hr)?[ _]?([01]?\d|2[0-4])", re.I),
    "day": re.compile(r"(?:D|Day)?[ _]?([0-2]?\d|3[01])", re.I),
    "week": re.compile(r"(?:W|Wk|Week|KW|CW)?[ _]?([0-4]?\d|5[0-3])", re.I),
    "quarter": re.compile(r"([1-4])"),
    "month": re.compile(r"(0?[1-9]|1[0-2])"),
    "step": re.compile(r"(?:D|Day|W|Wk|Week|KW|Month|Q|Quarter|Year|Period|Step)[ _]?(\d{1,6})", re.I),
}
_MEASURE_AND_TIME = re.compile(r"(\D+?)[ _./]?((?:19|20)\d\d.*)|((?:19|20)\d\d\S*?)[ _/](\D{3,})")


def _cell(name: str, kind: str) -> str | None:
    """The time in a column's name, or None unless it is of this kind."""
    if kind == "date":
        bare = re.sub(r"^X(?=\d)| \[YR\w+\]$", "", name)
        return bare if is_date(bare) or CODE.fullmatch(bare) or periods.year_number(bare) else None
    if kind in _NUMBERED and (match := _NUMBERED[kind].fullmatch(name)):
        return match[1]
    if kind == "clock":
        return None if np.isnan(read_clock(name)[0]) else name
    if kind == "year":
        return name if periods.any_year(name) else None
    part = periods.part_of_year(name) if kind == "month" else None
    return name if part and part[1] in (1, 3) else None


def _with_measures(names: list[str]) -> dict[str, tuple[str, str]]:
    """The time and the measure in each name that has both, such as "Sales 2020" or "2020/Men"."""
    matches = filter(None, map(_MEASURE_AND_TIME.fullmatch, names))
    return {
        match[0]: (cell, match[1] or match[4])
        for match in matches
        if not _cell(match[0], "date") and (cell := _cell(match[2] or match[3], "date"))
    }


def _headers(frame: pd.DataFrame, kind: str, layout: Layout) -> dict[str, str]:
    """The time in each column's name, for the columns whose name holds one of this kind."""
    names = [name for name in frame.columns if name not in (*layout.ids, *layout.inputs)]
    cells = {name: cell for name in names if (cell := _cell(name, kind)) is not None}
    if kind == "step" and not cells:  # Months with no year count from the first.
        months = {name: month for name in names if (month := periods.month_number(name))}
        first = next(iter(months.values()), 0)
        return {name: str(month + 12 * (month < first)) for name, month in months.items()}
    if kind == "date" and not cells:
        return {name: time for name, (time, _) in _with_measures(names).items()}
    return cells


def _in_words(frame: pd.DataFrame, kind: str, layout: Layout) -> list[str]:
    """The columns whose name holds a time of this kind as more than a bare number, such as "Jan" or "H1"."""
    return [name for name in _headers(frame, kind, layout) if not name.isdigit()]


def _has_times(frame: pd.DataFrame, names: list[str]) -> bool:
    return any(
        holds_dates(frame[name])
        or ((named_part(name) or TIME_NAME.fullmatch(name)) and holds_numbers(frame[name]))
        for name in names
    )


def _whole_times(frame: pd.DataFrame, dates: dict[str, str], stated: Layout) -> str | None:
    """What a header of years or dates holds: "date" for times, "year" for a part of them, None for names."""
    others = [name for name in frame.columns if name not in dates]
    parts = {named_part(name) for name in others}
    months_down = any(
        frame[name].iloc[:4].map(lambda cell: bool(periods.month_number(str(cell)))).all() for name in others
    )
    if (months_down or parts & {"month", "quarter", "week"}) and _headers(frame, "year", stated) == dates:
        return None if "year" in parts or any(holds_dates(frame[name]) for name in others) else "year"
    if stated.time or "ds" in others:
        return None
    if all(is_date(name) and not periods.year_number(name) for name in dates):
        # After a first column of times, dates name such as the months of futures.
        first = [name for name in others[:1] if name not in stated.ids and frame[name].astype(str).is_unique]
        return None if len(frame) > 2 and _has_times(frame, first) else "date"
    # Such numbers could also name series, as they do beside a column of times.
    labelled = others or len(frame) == 1 or frame.index.dtype.kind == "O"
    return "date" if labelled and not _has_times(frame, others) else None


def _bare_numbers(frame: pd.DataFrame, stated: Layout, years_down: bool, days_down: bool) -> str | None:
    """The part of the time that a header such as 1 to 12 counts, or None if the numbers name series."""
    numbers = [int(name) for name in frame.columns if name.isascii() and name.isdigit()]
    if not numbers or numbers[0] > 1 or numbers != list(range(numbers[0], numbers[-1] + 1)):
        return None
    if days_down:
        kind = {24: "hour"}.get(len(numbers))
    elif years_down and numbers[0] == 1:
        by_month = any(named_part(name) == "month" for name in frame.columns)
        kind = ({31: "day"} if by_month else {4: "quarter", 12: "month", 52: "week", 53: "week"}).get(
            len(numbers)
        )
    else:
        return None
    if kind is None or kind in frame.columns or (stated.time and kind not in stated.time_columns):
        return None
    if not stated.time:
        likely = kind in ("month", "week", "day")
        warn(
            f"The columns {numbers[0]} to {numbers[-1]} are read as {f'{kind}s' if likely else 'series'}. "
            f"To say that they are {kind}s, give {option('time')} the other columns of the time and then "
            f"{kind!r}. To say that they are series, give it those alone."
        )
        return kind if likely else None
    return kind


def find_across(table: RawTable, stated: Layout) -> str | None:
    """What the header holds, as a key of `HEADERS`; or None if it holds no time and no part of one."""
    frame = table.frame
    if len(frame.columns) < 3 or any(name in frame.columns for name in ("y", *stated.targets)):
        return None
    dates = _headers(frame, "date", stated)
    # A column with a mistyped value is reported when it is read.
    if (
        len(set(dates.values())) >= 2
        and stated.time not in dates
        and 2 * sum(holds_numbers(frame[name]) for name in dates) > len(dates)
    ):
        return _whole_times(frame, dates, stated)
    years_down = (
        "year" in map(named_part, frame.columns)
        or frame.iloc[:4, 0].map(lambda cell: bool(periods.year_number(str(cell)))).all()
    )
    months = _in_words(frame, "month", stated)
    # M1, M2 and M3 are kinds of money, and the like.
    plain = all(re.match(r"[Qq]|[^\W\dIV]{3}", name) for name in months)
    plain = plain or (len(months) >= 12 and not any(name[0] in "Pp" for name in months))
    if len(months) >= 4 and plain and years_down and "month" not in frame.columns:
        return "month"
    days_down = len(frame.columns) > 3 and any(holds_dates(frame[name]) for name in frame.columns[:20])
    by_month = years_down and "month" in map(named_part, frame.columns)
    for kind, least, rest in (
        ("clock", 3, days_down),
        ("hour", 23, days_down),
        ("day", 28, by_month and not days_down),
        ("week", 52, years_down and not days_down),
    ):
        if rest and len(_in_words(frame, kind, stated)) >= least and HEADERS[kind] not in frame.columns:
            return kind
    steps = _headers(frame, "step", stated)
    others = [name for name in frame.columns if name not in steps]
    if len(steps) >= 4 and others and not (stated.time or years_down or _has_times(frame, others)):
        # D1 or Q1 may be a sensor or a question, beside a column that counts the rows.
        spelled = all(re.match(r"[^\W\d_]{3}", name) for name in steps)
        counted = (np.diff(list(map(int, steps.values()))) == 1).all()
        if counted and (spelled or (len(steps) >= 12 and not holds_numbers(frame[others[0]]))):
            return "step"
    return _bare_numbers(frame, stated, years_down, days_down)


def _without_total_row(frame: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    last = [frame.index[-1], *(frame[name].iloc[-1] for name in labels)]
    if len(frame) > 2 and any(isinstance(cell, str) and is_total(cell, alone=True) for cell in last):
        note("The last row is a total, and is left out.")
        return frame.iloc[:-1]
    return frame


def _with_outer_labels(frame: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """The frame with blank labels filled from above, if some rows cannot be told apart otherwise.

    A merged cell is written only in its first row.
    """
    for name in labels[:-1]:
        codes, cells = distinct_text(frame[name])
        if "" in cells[1:] and cells[codes[0]] and frame[labels].astype(str).duplicated().any():
            above = nearest_filled(codes == cells.index(""))
            frame = frame.assign(**{name: frame[name].array.take(above)})
    return frame


def melt(table: RawTable, layout: Layout) -> RawTable:
    """The table in long form: a row for each cell under a time, with that time, its row's labels and `y`."""
    assert layout.across is not None
    headers = _headers(table.frame, layout.across, layout)
    if not headers:
        return table  # Later rows may also come as a long table.
    names = list(table.frame.columns)
    first = names.index(next(iter(headers)))
    # What follows the times is a total or a flag, unless it is text under a name of its own.
    labels = [
        name
        for i, name in enumerate(names)
        if name not in headers
        and name not in (HEADERS[layout.across], "y")
        and (
            i < first
            or name in layout.columns
            or not (name.startswith("Unnamed") or holds_numbers(table.frame[name]))
        )
    ]
    frame = _with_outer_labels(_without_total_row(table.frame, labels), labels)
    check_rows(len(frame) * len(headers), "The table")
    rows = np.repeat(np.arange(len(frame)), len(headers))
    columns = {name: frame[name].array.take(rows) for name in labels}
    if layout.across == "date" and not labels and (len(frame) > 1 or frame.index.dtype.kind == "O"):
        columns[_ROW_LABEL] = (np.arange(1, len(frame) + 1) if table.notation.from_file else frame.index)[
            rows
        ]
    measures = [measure for _, measure in _with_measures(list(headers)).values()]
    if layout.across == "date" and measures and (len(set(measures)) > 1 or _MEASURE in layout.ids):
        columns[_MEASURE] = np.tile(measures, len(frame))
    codes, cells = factorize(pd.Series(list(headers.values())))
    columns[HEADERS[layout.across]] = pd.Categorical.from_codes(np.tile(codes, len(frame)), cells)
    columns["y"] = np.column_stack([read_numbers(frame[name], table.notation) for name in headers]).ravel()
    note(f"The times run across the columns, from {names[first]!r} to {list(headers)[-1]!r}.")
    long = pd.DataFrame(columns).set_axis(frame.index[rows])
    if layout.across in ("day", "week"):  # The grid has cells for 30 February, and for a week 53.
        long = long[
            long["y"].notna().to_numpy()
            | (np.tile(list(map(int, headers.values())), len(frame)) < (29 if layout.across == "day" else 53))
        ]
    return replace(table, frame=long)
