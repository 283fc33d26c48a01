import bz2
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssmjax.tables.cells.numbers import read_numbers
from ssmjax.tables.cells.text import Notation
from ssmjax.tables.columns.roles import find_layout
from ssmjax.tables.files import compression
from ssmjax.tables.files import read as files
from ssmjax.tables.files.frames import as_table
from ssmjax.tables.layout import Layout
from ssmjax.tables.output.write import to_csv
from ssmjax.tables.panel.read import read_panel

CLEAN = "date,Größe\n2024-03-12,1234.5\n2024-03-13,\n2024-03-14,-2.25\n2024-03-15,4\n"
FRAME = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])


def written(method, **options):
    stream = io.BytesIO()
    getattr(FRAME, method)(stream, index=False, **options)
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_panel(as_table(files.read_table(path, **options)), Layout())

    return read


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Sales report\nExported,2024-04-01\n\n" + CLEAN,
    "padded title": "Sales report,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,\n\n"),
    "n/a": CLEAN.replace("13,", "13,N/A"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "accounts": CLEAN.replace("1234.5", '"$1,234.50"').replace("-2.25", "(2.25)"),
    "trailing minus": CLEAN.replace("-2.25", "2.25-"),
    "pandas index": FRAME.to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "quick bzip2": bz2.compress(CLEAN.encode(), 1),
    "a cell that ends in a newline": CLEAN.replace("Größe", "Größe,note").replace("-2.25", '-2.25,"hi\n"'),
    "a total": CLEAN + "Total,1236.25\n",
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": written("to_csv", compression="zip"),
    "parquet": written("to_parquet"),
    "xlsx": written("to_excel", startrow=2, startcol=1),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving_reads_as_the_clean_file(read, name):
    _, calendar, (track,), _ = read(VARIANTS[name])
    assert (track.names, str(calendar), calendar.label(track.times[0])) == (
        ("Größe",),
        "every day",
        "2024-03-12",
    )
    np.testing.assert_array_equal(track.series.y, [1234.5, np.nan, -2.25, 4])


def test_a_legacy_code_page_is_named(read):
    with pytest.warns(UserWarning, match="Windows-1252.*--encoding"):
        assert read(CLEAN.encode("cp1252")).tracks[0].names == ("Größe",)
    assert read(CLEAN.replace("Größe", "цена").encode("cp1251"), encoding="cp1251").tracks[0].names == (
        "цена",
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [("y\n1,5\n2,25\n", [1.5, 2.25]), ("1.5\n2.5\n", [1.5, 2.5]), ("2024-01-01,3\n2024-01-02,4\n", [3, 4])],
)
def test_files_without_times_or_header(read, content, expected):
    assert read(content).tracks[0].series.y.tolist() == expected


def test_a_blank_line_in_a_lone_column_is_a_gap(read):
    np.testing.assert_array_equal(read('y\n1\n""\n3\n\n5\n\n').tracks[0].series.y, [1, np.nan, 3, np.nan, 5])


def test_an_ambiguous_mark_needs_the_option(read):
    content = "t;y\n1;1.234\n2;2.500\n"
    with pytest.raises(ValueError, match=r"line 2.*'1\.234'.*--decimal"):
        read(content)
    assert read(content, decimal=",").tracks[0].series.y.tolist() == [1234, 2500]
    assert read(content, decimal=".").tracks[0].series.y.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,y\n", "no rows"),
        (CLEAN.replace("1234.5", "12x4"), "line 2, '12x4' is not a number"),
        (CLEAN.replace("1234.5", "1,234.5"), "Line 2 has 3 cells"),
        (CLEAN.replace("-2.25", '"-2.25'), "Line 4 .* quotation mark"),
        (CLEAN + "Later,9\n", "line 6, 'Later' is not a date"),
        (CLEAN.encode() + b"\xff", "Line 6 is not valid UTF-8"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (written("to_excel")[:-40], "cut short"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(1, 200)), "not CSV"),
        ("date,y,y\n2024-01-01,1,2\n", "Two columns are named 'y'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_size_limit_counts_what_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(compression, "MOST_FILE_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress(b"y\n" + b"1\n" * 1000))


def test_names_stay_text(read):
    rows = "".join(f"{name},{t},{t}\n" for name in ("007", "7", "NA", "1.10", "1.1") for t in (1, 2))
    names = [track.names[0] for track in read("unique_id,ds,y\n" + rows).tracks]
    assert names == ["007", "1.1", "1.10", "7", "NA"]


def test_written_names_are_not_formulas():
    table = pd.DataFrame({"unique_id": ["=1+1", "@a", "-5", "b"], "y": -1.0})
    assert to_csv(table).split() == ["unique_id,y", "'=1+1,-1.0", "'@a,-1.0", "-5,-1.0", "b,-1.0"]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_numbers_survive_text_exactly(numbers):
    assert read_numbers(pd.Series(list(map(repr, numbers))), Notation()).tolist() == numbers


DAYS = list(pd.date_range("2024", periods=3))
VALUES = [3.0, 1.5, 2.0]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"when": DAYS, "a": VALUES, "b": VALUES, "note": list("xyz")}, ("when", None, ("a", "b"))),
        ({"date": DAYS, "decimal_year": VALUES, "ppm": VALUES}, ("date", None, ("ppm",))),
        ({"shop": list("aaabbb"), "day": DAYS * 2, "sold": VALUES * 2}, ("day", "shop", ("sold",))),
        ({"item_id": [1, 1, 1, 2, 2, 2], "day": DAYS * 2, "sold": VALUES * 2}, ("day", "item_id", ("sold",))),
        ({"shop": [1, 1, 1, 2, 2, 2], "day": DAYS * 2, "sold": VALUES * 2}, ("day", "shop", ("sold",))),
        ({"id": [1, 2, 3], "date": DAYS, "sold": VALUES}, ("date", None, ("sold",))),
        ({"n": [5, 6, 7], "u": VALUES, "y": VALUES}, ("n", None, ("y",))),
        ({"a": VALUES, "b": VALUES}, (None, None, ("a", "b"))),
        ({"start": DAYS, "end": DAYS, "y": VALUES}, ("start", None, ("y",))),
        ({"ordered": DAYS, "shipped": DAYS, "y": VALUES}, "'ordered', 'shipped' could be the time.*time="),
        ({"when": [0.1, 0.5, 2.0], "y": VALUES}, "time="),
        ({"unique_id": "a", "ds": DAYS, "a": VALUES, "b": VALUES}, "target="),
        ({"ds": DAYS, "note": list("xyz")}, "no column of numbers"),
    ],
)
def test_columns_are_found_when_there_is_one_reading(columns, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            find_layout(as_table(pd.DataFrame(columns)), Layout())
    else:
        _, layout = find_layout(as_table(pd.DataFrame(columns)), Layout())
        assert (layout.time, next(iter(layout.ids), None), layout.targets) == expected
