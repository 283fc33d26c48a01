"""More of the forms in which agencies, exchanges and spreadsheets write tables. All values are made up."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.tables.columns.test_layouts import DAYS, HOURS, QUARTERS, WEEKS, YEARS, grid, months_across
from tests.tables.reading import MONTHS, STRICT, ahead, counting, frame, later, lines, read, values

pytestmark = STRICT
WEEKDAYS = pd.bdate_range("2024-02-15", periods=40, tz="America/New_York")
ROMAN = ["I", "II", "III", "IV"]


def written(form, times, header="period,v"):
    """`form` is a format for strftime, in which {q} is the quarter, or a function of the time."""
    cell = (
        form if callable(form) else lambda t: t.strftime(form.format(q=t.quarter, roman=ROMAN[t.quarter - 1]))
    )
    return lambda part: lines(header, lambda t, y: f"{cell(t)},{y}", times[part]), times


TIMES = {
    "Dutch quarters": written("%YKW0{q}", QUARTERS),
    "Dutch quarters in words": written("%Y {q}e kwartaal*", QUARTERS),
    "numbered quarters": written("%Y-{q}", QUARTERS),
    "quarters after a colon": written("%Y:{q}", QUARTERS),
    "Roman quarters": written("%Y,{roman}", QUARTERS, "Year,Quarter,v"),
    "periods that are quarters": written("%Y,{q}", QUARTERS, "Year,Period,v"),
    "periods that are months": written("%Y,%m", MONTHS, "Year,Period,v"),
    "Destatis' flat file": written("61111,%Y,QUART{q}", QUARTERS, "statistics_code,time,1_attribute,v"),
    "three months at a time": written(lambda t: f"{t:%b}-{t + pd.DateOffset(months=2):%b %Y}", MONTHS),
    "a note on a month": written("%b %Y [note 2]", MONTHS),
    "the ECB's months": written("%Y%b", MONTHS),
    "a day and its period": written("%F,%Y%b", MONTHS, "DATE,TIME PERIOD,v"),
    "a period twice": written("%Y-Q{q},Q{q}-%Y", QUARTERS, "TIME,Time,v"),
    "Korean": written("%Y년 %m월", MONTHS),
    "month first": written("%m%Y", MONTHS),
    "padded months": written("%Y0%m", MONTHS),
    "short years and months": written("%y%m", MONTHS),
    "short years and weeks": written("%g%V", WEEKS),
    "week and year": written("%V.%G", WEEKS, "KW,v"),
    "the first of each month": written("%m/01/%Y", MONTHS),
    "a range of days": written(lambda t: f"{t:%F}/{t + pd.Timedelta(days=6):%F}", WEEKS),
    "a range of hours": written(
        lambda t: f"{t:%d.%m.%Y %R} - {t + pd.Timedelta(hours=1):%d.%m.%Y %R}", HOURS
    ),
    "a clock with no colon": written(lambda t: f"{t:%F},{t.hour * 100}", HOURS, "Date,Time,v"),
    "Stooq": written("AB.US,%Y%m%d,%H%M%S", HOURS, "<TICKER>,<DATE>,<TIME>,v"),
    "days with offsets": (written(str, WEEKDAYS)[0], WEEKDAYS.tz_localize(None)),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_are_read_and_later_ones_alike(name):
    content, times = TIMES[name]
    panel = read(content(slice(-1)))
    assert values(panel) == {"v": counting(times[:-1])}
    assert later(panel, content(slice(-1, None))) == {"v": counting(times[-1:])}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


FILES = {
    "a pivot table": lines("Row Labels,v", lambda t, y: f"{t.year},99\n" * (t.month == 1) + f"{t:%b},{y}"),
    "a sum with no label": lines("date,v", lambda t, y: f"{t:%F},{y}") + ",648\n",
    "a 13th month": lines("YYYYMM,v", lambda t, y: f"{t:%Y%m},{y}" + f"\n{t.year}13,99" * (t.month == 12)),
    "the Bundesbank": lines(
        ";v;v_FLAGS\nDimension;Eins;\nStand vom;02.01.2024 10:00 Uhr;", lambda t, y: f"{t:%Y-%m};{y};"
    ),
    "NOAA": lines("# Made up\n#\n# year month v", lambda t, y: f" {t.year} {t.month:2} {y}"),
    "the ABS": workbook(
        Index=[["Series ID", "Series Start", "No. Obs."], *(["v", day, 36] for day in MONTHS[:3].date)],
        Data1=[[None, "Index"], ["No. Obs", 36], ["Series ID", "v"], *frame(MONTHS.date).to_numpy().tolist()],
    ),
    "grouped by year and month": frame(MONTHS).groupby([MONTHS.year, MONTHS.month])["y"].sum().rename("v"),
}


@pytest.mark.parametrize("name", FILES)
def test_one_monthly_series(name):
    assert values(read(FILES[name])) == {"v": counting(MONTHS)}


def header(form, items):
    return "name," + ",".join(map(form.format, items))


ACROSS = {
    "a measure before the year": (grid(header("Persons {}", YEARS), "ab", 12), YEARS),
    "numbered days": (grid(header("d_{}", range(1, 13)), "ab", 12), range(1, 13)),
    "months with no year": (grid("name," + months_across("%b"), "ab", 12), range(1, 13)),
    "numbered lines": (grid("Line," + header("{}", YEARS), ["1,a", "2,b"], 12), YEARS),
    "numbered footnotes": (
        grid("name," + months_across("%B %Y"), "ab", 12) + "\nFootnotes:\n1,A note.\n2,And another.\n",
        MONTHS[:12],
    ),
    "flags with no header": (
        workbook(
            Sheet=[["TIME", *YEARS], *([n, *(0.5 + 12 * i + np.arange(12)), "p"] for i, n in enumerate("ab"))]
        ),
        YEARS,
    ),
}


@pytest.mark.parametrize("name", ACROSS)
def test_times_across_the_columns(name):
    content, times = ACROSS[name]
    assert values(read(content)) == {"a": counting(times), "b": counting(times, 12.5)}


def test_measures_and_merged_labels_name_series():
    assert values(read(",2020,,2021,\nname,Men,Women,Men,Women\na,1,2,3,4\nb,5,6,7,8\n"))["b/Women"] == {
        "2020": 6,
        "2021": 8,
    }
    content = grid("shop," + header("{}", YEARS), ["a,x1", ",x2", "b,x1", ",x2"], 12)
    assert values(read(content))["b/x2"] == counting(YEARS, 36.5)


def test_dates_name_series_after_a_column_of_times():
    assert list(values(read(lines("Date,Mar-25,Jun-25", lambda t, y: f"{t:%F},{y},{y}")))) == [
        "Mar-25",
        "Jun-25",
    ]


def test_a_header_of_bare_numbers_is_pointed_out_until_the_user_says():
    months, hours = (
        grid(header("{}", range(1, count + 1)).replace("name", name), labels, count)
        for name, labels, count in (("Year", range(2019, 2022), 12), ("Date", HOURS[::24].date, 24))
    )
    with pytest.warns(UserWarning, match="read as months"):
        assert values(read(months)) == {"y": counting(MONTHS)}
    with pytest.warns(UserWarning, match="read as series.*'hour'"):
        assert len(read(hours).tracks) == 24
    assert len(read(months, time="Year").tracks) == 12
    assert values(read(hours, time="Date", time_parts=(("", "Date"), ("", "hour")))) == {"y": counting(HOURS)}


def test_days_of_the_month_across_the_columns():
    content = "Year,Month," + header("Day {}", range(1, 32))[5:] + "\n"
    content += "2023,2," + ",".join(str(i + 0.5) for i in range(28)) + ",,,\n2023,3,28.5" + "," * 30
    assert values(read(content)) == {"y": counting(pd.date_range("2023-02-01", "2023-03-01"))}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("Year,Season,v", lambda t, y: f"{t.year},S{t.quarter + 4},{y}", QUARTERS), "part of the time"),
        (lines("q,v", lambda t, y: f"{t.year}-{t.year - 1999} Q{t.quarter},{y}", QUARTERS), "fiscal years"),
        (
            lines(",v", lambda t, y: f"{t:%Y%m},{y}") + "\nAnnual values\n,v\n2019,1\n",
            "table starts in line 39",
        ),
        (frame(QUARTERS + pd.to_timedelta(np.arange(12) * 17 % 60, "D")), 'freq="QS"'),
        (frame([day for day in pd.date_range("2020", "2023") if 5 <= day.month <= 9]), "some months"),
    ],
    ids=range(5),
)
def test_doubts(content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


def test_thirteen_periods_are_not_weeks():
    with pytest.raises(ValueError, match="13 periods"):
        read(frame([100 * year + period for year in (2021, 2022) for period in range(1, 14)]))


def test_letters_are_gaps_only_among_numbers():
    table = frame(DAYS[:6], kind=list("SWSWSW")).assign(y=["1.5E", "S", "np", "no data", "2 bep", "3"])
    panel = read(table, inputs=("kind",))
    assert list(values(panel)["y"].values()) == [1.5, None, None, None, 2, 3]
    assert panel.layout.input_names == ("kind=W",)


def test_pay_days_move_back_from_weekends():
    days = pd.DatetimeIndex(map(pd.offsets.BDay().rollback, pd.date_range("2020", periods=60, freq="SME")))
    assert ahead(read(frame(days[:48])), 12) == list(counting(days[48:]))


def test_readings_around_the_turn_of_the_month():
    panel = read(frame(MONTHS + pd.to_timedelta(np.arange(36) * 5 % 7 - 2, "D")))
    assert ahead(panel, 2) == ["2022-01-01", "2022-02-01"]
    assert later(panel, frame(pd.to_datetime(["2021-12-30"]))) == {"y": {"2021-12-30": 0.5}}


def test_an_index_of_years_is_the_time():
    assert ahead(read(pd.Series([3.0, 2.0, 1.0, 0.0], [2023, 2022, 2020, 2019])), 1) == ["2024"]
