import io

import numpy as np
import openpyxl
import pytest

from ssmjax.tables.layout import Layout
from ssmjax.tables.panel.read import read_panel
from tests.tables.reading import MONTHS, STRICT, counting, read, table_of, values

pytestmark = STRICT
NOTES = [["Graph observations"], [], ["RATE", "A rate, monthly", "Updated: 2024"]]


def data(name):
    return [["date", name], *([month.to_pydatetime(), 0.5 + i] for i, month in enumerate(MONTHS))]


def workbook(change=lambda book: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_the_sheet_of_data_is_found():
    contents = [["Table", "Title"], [1, "Rates"], [2, "Prices"], [3, "Jobs"]]
    assert values(read(workbook(README=NOTES, Contents=contents, Monthly=data("RATE")))) == {
        "RATE": counting(MONTHS)
    }


def test_several_sheets_of_data_get_a_warning_unless_one_is_named():
    content = workbook(First=data("a"), Second=data("b"))
    with pytest.warns(UserWarning, match="'First'.*'Second'.*--sheet"):
        assert list(values(read(content))) == ["a"]
    assert list(values(read_panel(table_of(content, sheet="Second"), Layout()))) == ["b"]
    with pytest.raises(ValueError, match="The sheets are: First, Second"):
        table_of(content, sheet="Third")


def test_a_hidden_sheet_is_passed_over():
    def hide(book):
        book["Old"].sheet_state, book.active = "veryHidden", 1

    assert list(values(read(workbook(hide, Old=data("a"), New=data("b"))))) == ["b"]


def test_a_formula_with_no_result_is_a_gap_with_a_warning():
    rows = data("v")
    rows[3][1], rows[4][1] = "=B3+1", None
    with pytest.warns(
        UserWarning, match=r"line 4, '=B3\+1' is a formula that was never computed, so it is a gap\."
    ):
        assert list(values(read(workbook(Data=rows)))["v"].values())[:5] == [0.5, 1.5, None, None, 4.5]


def test_times_made_by_adding_fractions_of_a_day_are_regular():
    serials = 43831 + np.arange(50) * (1 / 24 + 1e-9)

    def as_dates(book):
        for cell in book.active["A"][1:]:
            cell.number_format = "yyyy-mm-dd hh:mm"

    content = workbook(as_dates, Data=[["ds", "y"], *([float(each), 1.5] for each in serials)])
    assert str(read(content).calendar) == "every hour"


def test_dates_across_a_sheet():
    rows = [["Store", *MONTHS.to_pydatetime()], *([name, *(0.5 + np.arange(36))] for name in "ab")]
    assert values(read(workbook(Notes=NOTES, Sales=rows))) == dict.fromkeys("ab", counting(MONTHS))
