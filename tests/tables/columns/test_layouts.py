"""Tables laid out as agencies, finance libraries and people lay them out. All values are made up."""

import io
import logging
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.tables.reading import MONTHS, STRICT, ahead, counting, frame, future, later, lines, read, values

pytestmark = STRICT
QUARTERS, YEARS = pd.date_range("2019", periods=12, freq="QS"), range(2000, 2012)
DAYS, HOURS = pd.date_range("2023-12-20", periods=20), pd.date_range("2023-12-30", periods=72, freq="h")
WEEKS = pd.date_range("2019-12-30", periods=160, freq="7D")
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember".split()  # noqa: SIM905


def grid(header, labels, width, row="{label},{cells}", separator=","):
    rows = (
        row.format(label=label, cells=separator.join(str(0.5 + width * i + k) for k in range(width)))
        for i, label in enumerate(labels)
    )
    return "\n".join([header, *rows]) + "\n"


def months_across(form):
    return ",".join(MONTHS[:12].strftime(form))


ONE_SERIES = {
    "year and quarter": (lines("Year,Qtr,v", lambda t, y: f"{t.year},Q{t.quarter},{y}", QUARTERS), QUARTERS),
    "quarter as a number": (
        lines("quarter,year,v", lambda t, y: f"{t.quarter},{t.year},{y}", QUARTERS),
        QUARTERS,
    ),
    "year and month": (lines("Year,Month,v", lambda t, y: f"{t.year},{t.month},{y}"), MONTHS),
    "month by name": (lines("yr,name,v", lambda t, y: f"{t:%Y,%B},{y}"), MONTHS),
    "quarter beside month": (
        lines("Year,Quarter,Month,v", lambda t, y: f"{t.year},{t.quarter},{t:%b},{y}"),
        MONTHS,
    ),
    "year written once": (
        lines("Year,Month,v", lambda t, y: f"{t.year if t.month == 1 else ''},{t:%b},{y}"),
        MONTHS,
    ),
    "year and week": (lines("ISO_YEAR,ISO_WEEK,v", lambda t, y: f"{t:%G,%V},{y}", WEEKS), WEEKS),
    "day of the year": (lines("YEAR,DOY,v", lambda t, y: f"{t:%Y,%j},{y}", DAYS), DAYS),
    "down to the hour": (lines("year,month,day,hour,v", lambda t, y: f"{t:%Y,%m,%d,%H},{y}", HOURS), HOURS),
    "date and clock": (lines("Date,Time,v", lambda t, y: f"{t:%d/%m/%Y,%H:%M},{y}", HOURS), HOURS),
    "hour ending": (lines("Date,Hour,v", lambda t, y: f"{t:%F},{t.hour + 1},{y}", HOURS), HOURS),
    "parts beside a date": (lines("date,year,month,v", lambda t, y: f"{t:%F,%Y,%m},{y}"), MONTHS),
    "fiscal years and months": (
        lines(
            "Year,Month,v",
            lambda t, y: f"{(first := t.year - (t.month < 4))}-{first % 100 + 1},{t:%b},{y}",
            MONTHS[3:],
        ),
        MONTHS[3:],
    ),
    "GISS": (
        "Land-Ocean: Global Means\n"
        + grid(f"Year,{months_across('%b')},J-D", range(2019, 2022), 12, "{label},{cells},9.9")
        + "2022"
        + ",***" * 13,
        MONTHS,
    ),
    "quarters across": (grid("Year,Q1,Q2,Q3,Q4,Total", range(2019, 2022), 4, "{label},{cells},9"), QUARTERS),
    "years across, months down": (
        "Month,2019,2020,2021\n"
        + "".join(f"{t:%b},{i}.5,{i + 12}.5,{i + 24}.5\n" for i, t in enumerate(MONTHS[:12]))
        + "Total,1,2,3\n",
        MONTHS,
    ),
    "hours across": (grid("Day," + ",".join(HOURS[:24].strftime("%H:%M")), HOURS[::24].date, 24), HOURS),
    "numbered hours across": (
        grid("date," + ",".join(f"h{i + 1}" for i in range(24)), HOURS[::24].date, 24),
        HOURS,
    ),
    "ONS": (
        '"Title","A RATE"\n"CDID","AB12"\n"PreUnit",""\n"Unit","%"\n"Release date","14-02-2022"\n'
        '"Next release","20 March 2022"\n"Important notes",\n"2019","7"\n"2020","8"\n"2021","9"'
        + lines("", lambda t, y: f'"{t.year} Q{t.quarter}","99"', QUARTERS).rstrip()
        + lines("", lambda t, y: f'"{t.year} {t.strftime("%b").upper()}","{y}"'),
        MONTHS,
    ),
    "BLS": (
        lines(
            "series_id   \tyear\tperiod\t   value\tfootnote_codes",
            lambda t, y: (
                f"AB000   \t{t.year}\tM{t:%m}\t  {y}\t" + f"\nAB000\t{t.year}\tM13\t99\t" * (t.month == 12)
            ),
        ),
        MONTHS,
    ),
    "Destatis": (
        lines(
            "Tabelle: 00000-0001\nEin Index: Deutschland, Monate;;\nDeutschland;;\n;;Index\n;;2020=100",
            lambda t, y: f"{t.year};{GERMAN[t.month - 1]};{y}".replace(".", ","),
        )
        + '__________\n"Januar 2021:\nvorläufig"\n© Ein Amt, 2024\nStand: 01.02.2024 / 10:00:00\n',
        MONTHS,
    ),
    "SDMX": (
        lines(
            "DATAFLOW,LAST UPDATE,freq,geo,TIME_PERIOD,OBS_VALUE,UNIT_MULT,OBS_FLAG",
            lambda t, y: f"X:Y(1.0),15/03/24 23:00:00,Q,AT,{t.year}-Q{t.quarter},{y},6,{'p' * (y > 9)}",
            QUARTERS,
        ),
        QUARTERS,
    ),
    "FRED's API": (lines("realtime_start,date,value", lambda t, y: f"2024-05-05,{t:%F},{y}"), MONTHS),
    "comments": (
        lines("# Made up, for a test\n" * 300 + "date,v", lambda t, y: f"{t:%F},{y}") + "# end",
        MONTHS,
    ),
    "spaces": (lines("# notes here\n# year month v", lambda t, y: f"  {t.year}  {t.month:2}   {y} "), MONTHS),
    "a table above": (
        lines("latitude,longitude,zone\n52.5,13.4,GMT\n\ntime,v", lambda t, y: f"{t:%FT%R},{y}", HOURS),
        HOURS,
    ),
    "a date above": (lines("2024-04-01\ndate,v", lambda t, y: f"{t:%F},{y}"), MONTHS),
    "a total and a source": (
        lines("date,v", lambda t, y: f"{t:%F},{y}") + "Total,648\n\nSource: made up, by hand, twice",
        MONTHS,
    ),
    "subtotals": (
        lines("date,v", lambda t, y: f"{t:%F},{y}" + f"\n{t.year} Total,9" * (t.month == 12)),
        MONTHS,
    ),
    "two files joined": (lines("date,v", lambda t, y: "date,v\n" * (y == 24.5) + f"{t:%F},{y}"), MONTHS),
}


@pytest.mark.parametrize("name", ONE_SERIES)
def test_one_series_however_it_is_laid_out(name):
    content, times = ONE_SERIES[name]
    assert list(values(read(content)).values()) == [counting(times)]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("date,a,b\n,kg,°C", ["a", "b"]),
        ("when,a,b\nyyyy-mm-dd,MWh,(index)", ["a", "b"]),
        ("date,a,b\nunit,widgets,crates", ["a", "b"]),
        ("Report,made up,by hand\ndate,a,b", ["a", "b"]),
        ("Price,Close,Open\nTicker,AB,AB\nDate,,", ["Close", "Open"]),
        ("Price,Close,Close\nTicker,AB,CD\nDate,,", ["AB", "CD"]),
        (
            "Price,Close,Close,Open,Open\nTicker,AB,CD,AB,CD\nDate,,,,",
            ["Close/AB", "Close/CD", "Open/AB", "Open/CD"],
        ),
        (",North,,South,\ndate,in,out,in,out", ["North/in", "North/out", "South/in", "South/out"]),
        ("date,North,,South,\n,in,out,in,out", ["North/in", "North/out", "South/in", "South/out"]),
        (",Jobs,Hours\nUnit,000,Number\nSeries Start,Jan-2019,Jan-2019\nSeries ID,A1X,A2Y", ["A1X", "A2Y"]),
    ],
)
def test_headers_of_several_rows(header, names):
    panel = read(lines(header, lambda t, y: f"{t:%F}" + f",{y}" * len(names)))
    assert values(panel) == dict.fromkeys(names, counting(MONTHS))


def test_the_index_name_that_pandas_writes_under_a_header_names_the_time():
    assert (
        read(lines("Price,Close,Open\nTicker,AB,AB\nDate,,", lambda t, y: f"{t:%F},{y},{y}")).layout.time
        == "Date"
    )


YEARS_ACROSS = ",".join(map(str, YEARS))
WORLD_BANK = '"Data Source","Made up",\n\n"Last Updated Date","2024-01-25",\n\n' + grid(
    f"Country Name,Country Code,Indicator Name,{YEARS_ACROSS},",
    ["a,AA,People", "b,BB,People"],
    12,
    "{label},{cells},",
)
ACROSS = {
    "months": (grid(f"Store,{months_across('%Y-%m')}", "ab", 12), MONTHS[:12]),
    "named months and totals": (
        grid(f"Store,{months_across('%b-%y')},Total", ["a", "b", "Total"], 12, "{label},{cells},1"),
        MONTHS[:12],
    ),
    "codes": (grid(f"Store,{months_across('%Y%m')}", "ab", 12), MONTHS[:12]),
    "a row of years over a row of months": (
        grid(f",2019{',' * 11}\nStore,{months_across('%b')}", "ab", 12),
        MONTHS[:12],
    ),
    "places before days": (
        grid("State,Lat," + ",".join(f"{t.month}/{t.day}/{t:%y}" for t in DAYS), ["a,1.5", "b,2.5"], 20),
        DAYS,
    ),
    "World Bank": (WORLD_BANK + "c,CC,People" + "," * 13, YEARS),
    "DataBank": (
        grid("Series,Country," + ",".join(f"{y} [YR{y}]" for y in YEARS), ["x,a", "x,b"], 12)
        + "Data from database: made up\nLast Updated: 01/25/2024\n",
        YEARS,
    ),
    "Eurostat": (
        grid(
            "geo\\TIME_PERIOD\t" + " \t".join(f"{t.year}-Q{t.quarter}" for t in QUARTERS),
            "ab",
            12,
            "{label}\t{cells} p",
            " e\t",
        ),
        QUARTERS,
    ),
    "Eurostat's sheet": (
        grid(
            "Dataset:,Made up\n\nTIME," + YEARS_ACROSS.replace(",", ",,") + ",\nGEO (Labels)",
            "ab",
            12,
            "{label},{cells},p",
            ",,",
        )
        + "\nSpecial value\n:,not available\n",
        YEARS,
    ),
    "a frame": (pd.DataFrame(0.5 + np.arange(24).reshape(2, 12), list("ab"), MONTHS[:12]), MONTHS[:12]),
    "a frame of years": (pd.DataFrame(0.5 + np.arange(24).reshape(2, 12), list("ab"), YEARS), YEARS),
}


@pytest.mark.parametrize("name", ACROSS)
def test_times_across_the_columns(name):
    content, times = ACROSS[name]
    assert values(read(content)) == {"a": counting(times), "b": counting(times, 0.5 + len(times))}


def test_the_world_banks_archive():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("Metadata_Country_API_X.csv", "a,b\n1,2\n")
        archive.writestr("API_X.csv", WORLD_BANK)
    assert values(read(stream.getvalue())) == values(read(WORLD_BANK))


def test_numbers_name_series_beside_a_column_of_times():
    assert list(values(read(lines("date,2001,2002,2003", lambda t, y: f"{t:%F},{y},{y},{y}")))) == [
        "2001",
        "2002",
        "2003",
    ]
    assert list(values(read(lines("step,2001,2002,2003", lambda t, y: f"{y - 0.5:.0f},{y},{y},{y}")))) == [
        "2001",
        "2002",
        "2003",
    ]


def test_later_rows_come_in_the_same_layout_or_in_long_form():
    panel = read(ACROSS["months"][0])
    assert later(panel, "Store,2020-01\nb,7\n") == {"b": {"2020-01-01": 7}}
    assert later(panel, frame(MONTHS[12:13], unique_id="a")) == {"a": {"2020-01-01": 0.5}}
    assert later(read(ONE_SERIES["year and quarter"][0]), "Year,Qtr,v\n2022,Q1,7\n") == {
        "v": {"2022-01-01": 7}
    }
    assert later(read(ONE_SERIES["hour ending"][0]), "Date,Hour,v\n2024-01-02,1,7\n") == {
        "v": {"2024-01-02": 7}
    }


def test_freq_chooses_among_stacked_periods(caplog):
    with caplog.at_level(logging.INFO, "ssmjax"):
        assert ahead(read(ONE_SERIES["ONS"][0]), 1) == ["2022-01-01"]
    assert "The months are read, and the quarters and years stacked with them are left out" in caplog.text
    assert values(read(ONE_SERIES["ONS"][0], freq="YS")) == {
        "AB12": {"2019-01-01": 7, "2020-01-01": 8, "2021-01-01": 9}
    }


def test_each_stacked_series_keeps_its_own_shortest_periods():
    content = lines("period,m,q", lambda t, y: f"{t.year} Q{t.quarter},99,{y}", QUARTERS)
    content += lines("", lambda t, y: f"{t:%Y %b},{y},")
    assert values(read(content)) == {"m": counting(MONTHS), "q": counting(QUARTERS)}


def shops(**more):
    keys = [(region, item) for region in "NS" for item in (1, 2)]
    return pd.concat(frame(MONTHS, region=region, item=item, **more) for region, item in keys)


def test_several_columns_name_a_series():
    expected = dict.fromkeys(["N/1", "N/2", "S/1", "S/2"], counting(MONTHS))
    assert values(read(shops(), ids=("region", "item"))) == values(read(shops(unit="kg"))) == expected
    with pytest.raises(ValueError, match="more columns name a series"):
        read(shops(), ids=("region",))
    with pytest.raises(ValueError, match="two series the name 'a/b/c'"):
        read(frame(MONTHS[:2], u=["a/b", "a"], v=["c", "b/c"]), ids=("u", "v"))


def test_future_inputs_may_go_by_some_of_the_id_columns():
    panel = read(shops(price=1.0), inputs=("price",))
    tracks = future(panel, 1, pd.DataFrame({"ds": "2022-01-01", "item": [1, 2], "price": [3.0, 4.0]}))
    assert {name: track.series.x.item() for name, track in tracks.items()} == {
        "N/1": 3,
        "N/2": 4,
        "S/1": 3,
        "S/2": 4,
    }


def test_a_code_and_its_label_are_one_id():
    table = pd.concat(frame(MONTHS, country=name, code=name[:2].upper()) for name in ("Aland", "Dorne"))
    assert list(values(read(table))) == ["Aland", "Dorne"]


def test_what_only_looks_like_a_part_of_the_time_still_names_series():
    table = pd.concat(pd.DataFrame({"Year": YEARS, "kind": name, "v": 1.5}) for name in ("M1", "M2", "S1"))
    assert list(values(read(table))) == ["M1", "M2", "S1"]
    assert list(values(read(ONE_SERIES["year and quarter"][0], ids=("Qtr",)))) == ["Q1", "Q2", "Q3", "Q4"]


def test_the_user_may_name_the_parts():
    content = lines("a,b,v", lambda t, y: f"{t:%Y,%m},{y}")
    assert values(read(content, time_parts=(("", "a"), ("", "b")))) == {"v": counting(MONTHS)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("Year,Month,v", lambda t, y: f"{t.year + (t.month > 6)},{t:%b},{y}"), "begin in month 7"),
        (
            lines("Year,Month,v", lambda t, y: f"{t.year},{t.month + (y == 11.5)},{y}"),
            "line 13, '13' is no month",
        ),
        ("year,month,day,v\n2023,2,27,1\n2023,2,28,2\n2023,2,29,3\n", "line 4, 2023 2 29 does not exist"),
        ("date,v\n2024-01-01,1\n2024-01-02,2\n2024-01-03;3\n", "line 4"),
        ("date,v\n2024-01-01,1\n2024-01-02,2\noops,3\n", "line 4, 'oops' is not a date"),
        ("date,v\n2024-01,1\n2024-02,2\n2024,3\n2024-04,4\n", "line 4, '2024' is not a date"),
        (
            "date,who,what,v\n"
            + "".join(f"2024-01-0{i // 3 + 1},c{i},p{i % 2},1\n" for i in range(8))
            + "2024-01-03,c7,p0,1",
            "id=.*aggregate=",
        ),
    ],
    ids=range(7),
)
def test_refusals(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
