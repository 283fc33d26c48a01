"""Where the data begins and ends among a file's lines, and what its columns are called."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ssmjax.tables.cells import periods
from ssmjax.tables.cells.date_codes import CODE
from ssmjax.tables.cells.dates import is_date
from ssmjax.tables.cells.numbers import is_missing, is_number
from ssmjax.tables.cells.times import TIME_NAME

Lines: TypeAlias = dict[int, list[str]]
"""The rows that are not blank, by their line."""

SAMPLE_ROWS = 200
_MOST_COLUMNS = 300
_UNIT = re.compile(
    r"[(\[].*[)\]]|in .*|.*[%°€$£].{0,2}|.*= ?100|[ymd]{2,4}[-/.][-/.:a-z ]+|per ?cent|index|number|count"
    r"|units?|anzahl|tsd\.?|(thousand|million|billion)s?|deg ?[cfk]?|celsius|usd|eur|gbp|pp[mb]|h?pa|utc"
    r"|[kmgµ]?(wh?|g|m[23²³]?|l)(/\w{1,3})?|t|pcs",
    re.I,
)
_KEY_ROW = re.compile(r"cdid|series id|mnemonic", re.I)
"""The row that names the columns, where each row above the data holds one fact about every series."""


class Header(NamedTuple):
    """A file's column names, the lines that hold them, and where its data starts."""

    names: list[str]
    """A column with no name has ""."""
    lines: list[int]
    start: int
    """The first line of data."""
    key_column: int | None = None
    """The column in which every row of data has a date, or failing that a number."""


def kind_of(cell: str) -> str:
    """What the cell holds: "year", "number", "date", "text", or "" if it is missing."""
    cell = cell.strip()
    if is_missing(cell):
        return ""
    if cell[:4].isdigit() and periods.year_number(cell):
        return "year"
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def join_levels(levels: Sequence[Sequence[str]]) -> list[str]:
    """One name for each column of a header of several rows. A row that says the same of all is left out."""
    varying = [level for level in levels if len(set(level) - {""}) > 1] or levels[:1]
    return [
        "/".join(filter(None, (level[i] for level in varying))) or next(filter(None, column), "")
        for i, column in enumerate(zip(*levels, strict=True))
    ]


class _Sample:
    """A file's first lines without comments, with each cell's kind and each column's usual kind."""

    def __init__(self, rows: Lines) -> None:
        uncommented = (line for line in rows if not rows[line][0].startswith("# "))
        self.lines = list(itertools.islice(uncommented, SAMPLE_ROWS)) or list(rows)[:SAMPLE_ROWS]
        self.cells = {line: [cell.strip() for cell in rows[line]] for line in self.lines}
        self.kinds = {line: list(map(kind_of, row[:_MOST_COLUMNS])) for line, row in self.cells.items()}
        filled = [kinds for kinds in self.kinds.values() if {"number", "year", "date"} & set(kinds)]
        if any(kinds.count("number") > 3 for kinds in filled):  # Footnotes may be numbered.
            filled = [kinds for kinds in filled if list(filter(None, kinds)) != ["number", "text"]]
        columns = itertools.zip_longest(*filled[len(filled) // 2 :], fillvalue="")
        self.usual = [max(("date", "number", "year", "text", ""), key=column.count) for column in columns]
        self.dated = "date" in self.usual
        wanted = ("date",) if self.dated else ("year", "number")
        self.key_column = next((i for i, kind in enumerate(self.usual) if kind in wanted), None)

    def cell(self, line: int, column: int) -> str:
        return "".join(self.cells[line][column : column + 1])

    def kind(self, line: int, column: int) -> str:
        return "".join(self.kinds[line][column : column + 1])

    def count(self, line: int) -> int:
        """The number of cells in the line that are not missing."""
        return sum(map(bool, self.kinds[line]))

    def value_columns(self, width: int) -> list[int]:
        """The columns that hold numbers, from the first that holds more than years."""
        first = self.usual.index("number") if "number" in self.usual else width
        return [i for i in range(first, width) if i >= len(self.usual) or self.usual[i] in ("number", "year")]

    def heads_with_numbers(self, line: int, before: int | None, after: int) -> bool:
        """Whether the line's numbers are periods in order, such as years, and so a header."""
        if self.dated or (before and self.kinds[before].count("text") >= self.count(line) > 2):
            return False
        cells = zip(self.cells[line], self.kinds[line], strict=False)
        numbers = [cell for cell, kind in cells if kind in ("year", "number")]
        if all(map(CODE.fullmatch, numbers)):
            return len(numbers) >= 3 and sorted(set(numbers)) in (numbers, numbers[::-1])
        if "number" in self.kinds[line]:
            return False
        if sum(bool(periods.part_of_year(cell)) for cell in self.cells[after]) >= 3:
            return True
        steps = [int(later[:4]) - int(earlier[:4]) for earlier, later in itertools.pairwise(numbers)]
        in_order = all(0 < step <= 20 for step in steps) or all(-20 <= step < 0 for step in steps)
        labelled = "text" in self.kinds[line] or set(self.kinds[after]) == {"text"}
        return in_order and (len(steps) >= 2 or (steps in ([1], [-1]) and labelled))

    def is_faulty_data(self, line: int, key_column: int) -> bool:
        """Whether a line just above the data is a row of it, with a mistyped time or a missing value."""
        values = {self.kind(line, i) for i in self.value_columns(len(self.usual))}
        if line == self.lines[0] or not values <= {"number", ""}:
            return False
        if self.dated:
            return "number" in values and self.cell(line, key_column)[:1].isdigit()
        return not self.kind(line, key_column) and ("number" in values or self.count(line) > 1)

    def find_start(self, key_column: int) -> int:
        """The first line of data: the first with a time or number in the key column, if no header."""
        wanted, lines = ("year", "date" if self.dated else "number"), self.lines
        for i, line in enumerate(lines):
            if self.kind(line, key_column) not in wanted:
                continue
            if after := next(iter(lines[i + 1 :]), None):
                title = (
                    self.count(line) == 1 < sum(map(bool, self.usual))
                    and self.kind(after, key_column) == "text"
                )
                if title or self.heads_with_numbers(line, lines[i - 1] if i else None, after):
                    continue
            faulty = itertools.takewhile(
                lambda each: self.is_faulty_data(each, key_column), reversed(lines[:i])
            )
            return min(faulty, default=line)
        return lines[-1] + 1

    def header_score(self, line: int, key_column: int) -> tuple:
        """A sort key that is highest for a header, and lower for a title or a row of units."""
        # Over a column of dates, the header may be blank where each row of notes has its label.
        columns = [i for i in range(len(self.usual)) if i != key_column or not self.dated]
        names = [self.cell(line, i) for i in columns if self.kind(line, i) not in ("", "number")]
        over_values = [self.cell(line, i) for i in self.value_columns(len(self.usual)) if self.cell(line, i)]
        is_time = bool(TIME_NAME.fullmatch(self.cell(line, key_column)))
        is_units = all(map(_UNIT.fullmatch, over_values)) or self.cell(line, 0).lower() in ("unit", "units")
        is_units = is_units and line - 1 in self.cells and not is_time
        is_key = bool(_KEY_ROW.fullmatch(self.cell(line, 0)))
        is_note = self.cell(line, 0).endswith(":")
        count = len(set(names)) + bool(self.dated and self.cell(line, key_column)) / 2
        place = -line if is_units else line
        return is_key, bool(over_values), not is_units, not is_note, count, is_time, place


def _filled_across(cells: list[str]) -> list[str]:
    """The cells with each blank filled from its left, since a merged cell is written only once."""
    filled: list[str] = []
    for cell in cells:
        filled.append(cell or "".join(filled[-1:]))
    return filled


def _name_values(
    sample: _Sample, main: int, others: list[int], columns: list[int]
) -> tuple[list[str], list[int]]:
    """The names of the columns of values, and the lines that they come from.

    The `main` line is joined with `others` while its names repeat, or are months that lack their year.
    """
    lines, names = [main], [sample.cell(main, i) for i in columns]
    for line in others:
        own = [sample.cell(line, i) for i in columns]
        lacks_year = all(map(periods.part_of_year, filter(None, names))) and any(
            map(periods.year_number, own)
        )
        if any(own) and (lacks_year or len(set(names) - {""}) < len(names)):
            lines = sorted([*lines, line])
            levels = [[sample.cell(each, i) for i in columns] for each in lines]
            levels = [*map(_filled_across, levels[:-1]), levels[-1]]
            names = list(map(" ".join, zip(*levels, strict=True))) if lacks_year else join_levels(levels)
    return names, lines


def find_header(rows: Lines) -> Header:
    """The header of these rows: the line above the data that has the most names."""
    sample = _Sample(rows)
    if (key_column := sample.key_column) is None:
        return Header(sample.cells[sample.lines[0]], sample.lines[:1], sample.lines[0] + 1)
    start = sample.find_start(key_column)
    width, above = len(rows.get(start, ())), [line for line in sample.lines if line < start]
    if not above:
        # The header may be written as a comment.
        comments = [line for line in itertools.takewhile(start.__gt__, rows) if len(rows[line]) == width > 1]
        names = [cell.strip("# ") for cell in rows[comments[-1]]] if comments else [""] * width
        return Header(names, comments[-1:], start, key_column)
    main = max(above, key=lambda line: sample.header_score(line, key_column))
    below, over = (
        list(itertools.takewhile(above.__contains__, itertools.count(main + i, i))) for i in (1, -1)
    )
    columns = sample.value_columns(width)
    value_names, lines = _name_values(sample, main, [*below, *over], columns)
    # pandas writes the name of the index in a line of its own, under those of the columns.
    own_line = [
        line for line in below[-1:] if len(below) > 1 and not any(sample.cell(line, i) for i in columns)
    ]
    names = [
        next(filter(None, (sample.cell(line, i) for line in (*own_line, main, *lines, *below))), "")
        for i in range(max(len(rows[line]) for line in lines))
    ]
    for i, name in zip(columns, value_names, strict=True):
        names[i : i + 1] = [name] if i < len(names) else []
    if _KEY_ROW.fullmatch(names[0]) and sample.dated:
        names[0] = "period"
    return Header(names, lines, start, key_column)


def is_footnote(row: list[str], key_column: int | None) -> bool:
    """Whether a line at the end of a file is a note, rather than a row of data with a mistake in it."""
    cells = [cell.strip() for cell in row]
    if key_column is None or "".join(cells).startswith("#"):
        return key_column is not None and cells[0].startswith("#")
    kinds = list(map(kind_of, cells))
    if "number" in kinds[1:] or "".join(kinds[key_column : key_column + 1]) in ("date", "year"):
        return False
    text = " ".join(filter(None, cells))
    return (" " in text and bool(re.search(r"[^\W\d]{3}", text))) or not re.search(r"\d", text)
