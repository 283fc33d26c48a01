import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssmjax.tables.cells.periods import weeks_of
from tests.tables.reading import MONTHS, STRICT, ahead, counting, frame, later, lines, read, values

pytestmark = STRICT
QUARTERS, HALVES = (pd.date_range("2019", periods=12, freq=freq) for freq in ("QS", "6MS"))
WEEKS, DAYS = pd.date_range("2019-12-30", periods=160, freq="7D"), pd.date_range("2023-12-20", periods=50)
HOURS = pd.date_range("2023-12-30", periods=72, freq="h")


@pytest.mark.parametrize(
    ("form", "times"),
    [
        *((form, WEEKS) for form in ("%G%V", "%G-%V", "%G-W%V", "%GW%V", "KW %V/%G", "%G week %V")),
        *((form, MONTHS) for form in ("%Y%m", "%YM%m", "%Y-M%m", "%Y.%m", "%m.%Y", "%Y年%m月", "%YMM%m")),
        *(
            (form, QUARTERS)
            for form in ("%Y{q}", "%Y.{q}", "%Y0{q}", "{q}Q%y", "Q{q} %Y", "%YT{q}", "{q}. Quartal %Y")
        ),
        *((form, HALVES) for form in ("%Y-S{h}", "%YH{h}")),
        *((form, DAYS) for form in ("%Y%m%d", "%Y%j", "%d%b%Y")),
        ("%Y%m%d%H", HOURS),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_codes_are_periods(form, times):
    def row(time, y):
        return f"{time.strftime(form.format(q=time.quarter, h=(time.month + 5) // 6))},{y}"

    panel = read(lines("when,v", row, times[:-1]))
    assert values(panel) == {"v": counting(times[:-1])}
    assert later(panel, lines("when,v", row, times[-1:])) == {"v": counting(times[-1:])}


def test_months_in_other_languages():
    for names in (["janv.", "févr.", "mars"], ["Januar", "Februar", "März"], ["ene", "feb", "mar"]):
        assert ahead(read(frame([f"{name} 2024" for name in names])), 1) == ["2024-04-01"]


@pytest.mark.parametrize("form", ["{0}-{1:02}", "{0}/{1:02}", "{0}-20{1:02}", "FY{0}", "FY {0}-{1:02}"])
def test_fiscal_years_are_years(form):
    cells = [form.format(year, year - 1999) for year in range(2001, 2012)]
    panel = read(frame(cells[:-1]))
    assert ahead(panel, 2) == ["2011", "2012"]
    assert later(panel, frame(cells[-1:])) == {"y": {"2011": 0.5}}


def test_parts_of_fiscal_years_get_a_warning():
    with pytest.warns(UserWarning, match="fiscal years"):
        assert ahead(read(frame(["FY23 Q3", "FY23 Q4", "FY24 Q1"])), 1) == ["2024-04-01"]


@pytest.mark.parametrize(
    ("last", "form", "following"), [(202312, "%Y%m", "2024-01-01"), (202352, "%G%V", "2024-01-01")]
)
def test_codes_that_may_be_steps_get_a_warning(last, form, following):
    table = frame(range(last - 9, last + 1))
    with pytest.warns(UserWarning, match=f"date_format={form}"):
        assert ahead(read(table), 1) == [str(last + 1)]
    assert ahead(read(table, date_format=form), 1) == [following]


@pytest.mark.parametrize(
    "times", [range(199950, 200300), range(20000, 20050), range(1900, 2000), 2000 + np.arange(40) / 4]
)
def test_steps_stay_steps(times):
    assert not read(frame(times)).calendar.has_dates


@given(st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2100").date()))
def test_weeks_agree_with_the_standard_library(day):
    for form, starts_on in (("%G%V", 0), ("%Y%W", 0), ("%Y%U", 6)):
        year, week = divmod(np.array([int(day.strftime(form))]), 100)
        assert (day - weeks_of(year, week, form)[0].item()).days == (day.weekday() - starts_on) % 7


def test_a_week_53_that_iso_lacks_is_counted_another_way():
    # The CDC's 2014 has 53 weeks, from Sunday 29 December 2013.
    weeks = [*range(201450, 201454), *range(201501, 201504)]
    assert ahead(read(frame(weeks)), 1) == ["2015-01-25"]
    always = [100 * year + week for year in (2021, 2022, 2023) for week in range(1, 54)]
    assert ahead(read(frame(always)), 2) == ["2024-01-01", "2024-01-08"]
