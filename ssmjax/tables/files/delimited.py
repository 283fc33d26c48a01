"""Finding a text's delimiter, and splitting its lines into cells."""

import csv
import io
import itertools
import re
from collections import Counter

from ssmjax.tables.cells.dates import is_date
from ssmjax.tables.cells.numbers import is_missing, is_number
from ssmjax.tables.files.header import SAMPLE_ROWS, Lines

HEAD = 2**20
"""The characters that are searched for the delimiter and the header."""
_MOST_LINES_IN_A_ROW = 20


def _between_spaces(row: list[str]) -> list[str]:
    """The cells of a row that is aligned with spaces. A comment's "#" stays with its first word."""
    words = list(filter(None, row))
    return [" ".join(words[:2]), *words[2:]] if words[0] == "#" else words


def with_plain_comments(text: str) -> str:
    """The text with "# " before each comment, if it opens with lines under another mark, such as "%"."""
    if opening := re.match(r"(%|//|!|#(?=[^ \r\n]))(?!N/A).*\r?\n\1", text):
        text = re.sub(rf"(?m)^{opening[1]} ?(?!N/A)", "# ", text)
    if not text.startswith("#"):
        return text
    # A lone quotation mark in a comment would open a cell.
    return (
        re.sub(r'(?m)^# [^"\n]*"[^"\n]*$', lambda line: line[0].replace('"', ""), text[:HEAD]) + text[HEAD:]
    )


def split_text(text: str, delimiter: str, limit: int | None = None) -> Lines:
    """The cells of each row that is not blank, by line.

    With a `limit`, a faulty row ends the sample quietly.
    """
    lines = io.StringIO(text, newline=None)
    # An unclosed quotation mark would take this last line into its cell.
    reader = csv.reader(itertools.chain(lines, ["", "\x1f"]), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in itertools.islice(reader, limit):
            if row == ["\x1f"]:
                break
            if reader.line_num > line + _MOST_LINES_IN_A_ROW or (row and row[-1].endswith("\x1f")):
                raise csv.Error("a quotation mark is never closed")
            if "".join(row).strip() not in ("", "#"):
                rows[line] = _between_spaces(row) if delimiter == " " else row
            line = reader.line_num + 1
    except csv.Error as error:
        if limit is None:
            raise ValueError(
                f"Line {line} cannot be split into cells: {error}. Correct that line."
            ) from error
    return rows


def find_delimiter(text: str) -> str:
    """The delimiter that splits the most rows into several cells.

    In a tie the comma loses, since it may be a decimal mark.
    """
    head = re.sub(r"(?m)^#( .*)?\r?\n", "", text[:HEAD])

    def widths(delimiter: str) -> Counter:
        rows = list(split_text(head, delimiter, SAMPLE_ROWS // 2).values())
        # Notes may outnumber the rows of a short table, but few of them end in a number.
        data = [row for row in rows if re.search(r"\d\W{0,9}$", "".join(row))]
        return Counter(
            map(len, data if len(data) > 1 and 2 * len(data) < len(rows) and len(rows) < 50 else rows)
        )

    def agreement(counts: Counter) -> int:
        return min(
            sum(count for width, count in counts.items() if width > 1) * 4 // max(counts.total(), 1), 2
        )

    agreements = {delimiter: agreement(widths(delimiter)) for delimiter in "\t;|,"}
    best = max(agreements, key=agreements.__getitem__)
    # In a file of one column, the header has no comma, and any below it belong to the numbers.
    header, *body = [*filter(str.strip, head[: 2**12].splitlines()[:20]), ""]
    if best == "," and "," not in header and all(is_number(line) for line in body if line):
        return ";" if "," in "".join(body) and '"' not in "".join(body) else ","
    if agreements[best]:
        return best
    lines = [line.split() for line in head[: 2**14].splitlines()[:SAMPLE_ROWS] if line.strip()]
    if 2 * sum(sum(map(is_number, words)) > 2 for words in lines) > len(lines) and "  " in head:
        return " "
    last = "".join(body[-3:-2] or body[:1]).strip()
    ends_in_value = " " in last and (is_number(last.split()[-1]) or is_missing(last.split()[-1]))
    return " " if ends_in_value and not (is_number(last) or is_date(last) or is_missing(last)) else ","
