"""Years, quarters, months and weeks as people write them, in words and in codes."""

import datetime
import functools
import re

import numpy as np

_MONTHS = """january januar jänner janvier enero gennaio januari janeiro
february februar février fevrier febrero febbraio februari fevereiro
march märz maerz mrz mars marzo maart mrt março
april avril abril aprile
may mai mayo maggio mei maio
june juni juin junio giugno junho
july juli juillet julio luglio julho
august août aout agosto augustus
september septembre septiembre settembre setembro
october oktober octobre octubre ottobre outubro
november novembre noviembre novembro
december dezember décembre decembre diciembre dicembre dezembro"""
_MONTH_OF = {
    name[:length]: month
    for month, line in enumerate(_MONTHS.splitlines(), 1)
    for name in line.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_YEAR = r"(?:1[5-9]|2[01])\d\d"
_QUARTER = r"(?:Q|Qtr|Quart|Quarter|Quartal|Trim|Trimestre|Kwartaal|Kvartal|T|K|季度|분기)"
_WEEK = r"(?:W|Wk|Week|KW|CW|Woche)"
_IN_YEAR = {
    3: re.compile(rf"(?:{_QUARTER} ?0?|KW0)([1-4])|第?([1-4])(?:st|nd|rd|th|er?|º)? ?{_QUARTER}", re.I),
    6: re.compile(r"(?:H|S|Half|Semester) ?0?([12])|([12])(?:st|nd)? ?(?:H|Half|Halbjahr)", re.I),
    1: re.compile(r"(?:M|MM|Month|Monat|P|Period) ?(0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])[月월]", re.I),
    12: re.compile(r"M13|Q05|S03|A0?1|JJ00|Annual(?: average)?|Year", re.I),
}
"""Patterns for the part of a year, by its length in months."""
_ROMAN = ("I", "II", "III", "IV")
_REMARK = re.compile(r"(?: ?(?:\[(?:note ?\d+|[a-z]{1,2})\]|\([pre]\)|\*))+$", re.I)
_SPLIT_YEAR = re.compile(
    rf"(?:FY ?)?({_YEAR}|(?<=FY)\d\d|(?<=FY )\d\d) ?[-/\N{{EN DASH}}] ?(\d{{4}}|\d\d)", re.I
)

NO_DATE = np.datetime64("NaT", "D")
ISO_WEEKS, MONDAY_WEEKS, SUNDAY_WEEKS = "%G%V", "%Y%W", "%Y%U"
WEEK_FORMS = (ISO_WEEKS, "epidemiological weeks", "weeks from 1 January", MONDAY_WEEKS, SUNDAY_WEEKS)
"""The ways to number weeks, the most usual first."""
FOUR_WEEKS = "%Y%P"
"""A year and one of its thirteen periods. As a `date_order`, it is followed by the first year."""


def _spaced(cell: str) -> str:
    return re.sub(r"[-/.,:_'\s]+", " ", cell).strip()


def without_remarks(cell: str) -> str:
    """The cell without a closing remark such as "[p]" (provisional) or "*" (see a note)."""
    return _REMARK.sub("", cell) if cell.endswith(("]", ")", "*")) else cell


def month_number(word: str) -> int | None:
    """The month, from 1 to 12, that a word names or abbreviates in any language of `_MONTHS`; or None."""
    return _MONTH_OF.get(word.lower().rstrip("."))


@functools.lru_cache(4096)
def part_of_year(cell: str) -> tuple[int, int] | None:
    """The first month and the length in months of a cell such as "Mar", "Q2", "M07" or "Apr-Jun"."""
    cell = without_remarks(cell)
    if month := month_number(cell):
        return month, 1
    if cell in _ROMAN:
        return 3 * _ROMAN.index(cell) + 1, 3
    first, *last = map(month_number, re.split(r" to | |\N{EN DASH}", _spaced(cell)))
    if first and last == [(first + 1) % 12 + 1]:
        return first, 3
    for span, pattern in _IN_YEAR.items():
        if match := pattern.fullmatch(_spaced(cell)):
            return (int(match[match.lastindex]) - 1) * span + 1 if match.lastindex else 1, span
    return None


def full_year(digits: str) -> int:
    """The year that these digits stand for. Two digits give a year at most ten years ahead of today."""
    if len(digits) > 2:
        return int(digits)
    return 2000 + int(digits) - 100 * (2000 + int(digits) > datetime.date.today().year + 10)


def year_number(cell: str) -> int | None:
    """The year in a cell such as "2020", "2020 [YR2020]", "X2020" or "FY20"; or None."""
    match = re.fullmatch(
        rf"(?:[XYF]|YR|CY|FY ?)?({_YEAR})(?:\.0|[年년]| \[YR\d+\])?|FY ?'?(\d\d)", without_remarks(cell), re.I
    )
    return full_year(match[1] or match[2]) if match else None


def split_year(cell: str) -> int | None:
    """The first year in a cell such as "2011-12" or "FY 2011/2012"; or None."""
    match = _SPLIT_YEAR.fullmatch(without_remarks(cell))
    return year if match and str((year := full_year(match[1])) + 1).endswith(match[2]) else None


def any_year(cell: str) -> int | None:
    """The year in a cell, whether plain ("2020") or split ("2020-21"); or None."""
    return year_number(cell) or split_year(cell)


def _with_one_year(cell: str) -> str:
    """The cell with its fiscal year as a plain one: "Q1 2015/16" gets 2015, and "FY19 P01" gets 2019."""
    if (
        (match := _SPLIT_YEAR.search(cell))
        and re.search(r"[^\W\d]", cell.replace(match[0], ""))
        and (year := split_year(match[0]))
    ):
        return cell.replace(match[0], f" {year} ")
    return re.sub(r"FY ?'?(\d{4}|\d\d)", lambda match: f" {full_year(match[1])} ", cell, flags=re.I)


def is_part_of_fiscal_year(cell: str) -> bool:
    return _with_one_year(cell) != cell and (found := period(cell)) is not None and found[2] < 12


def period(cell: str) -> tuple[int, int, int] | None:
    """The year, first month and length in months of a cell such as "2020", "2020 Q2" or "2020M07"."""
    if year := year_number(cell):
        return year, 1, 12
    text = _spaced(re.sub("[年년]| de ", " ", _with_one_year(without_remarks(cell))))
    if match := re.fullmatch(r"(\d{4}) (0?[1-9]|1[0-2])", text):
        return int(match[1]), int(match[2]), 1
    for pattern in (r"(?P<year>\d{4}) ?(?P<part>.+)", r"(?P<part>.+?) ?(?P<year>\d{4})"):
        if (match := re.fullmatch(pattern, text)) and (part := part_of_year(match["part"])):
            # The year after "Nov-Jan" is January's.
            return int(match["year"]) - (sum(part) > 13 and match.start("year") > 0), *part
    for pattern in (r"(?P<year>\d\d) ?(?P<part>Q\d)", r"(?P<part>Q\d|\dQ) ?(?P<year>\d\d)"):
        if (match := re.fullmatch(pattern, text, re.I)) and (part := part_of_year(match["part"])):
            return full_year(match["year"]), *part
    return None


def period_number(cell: str) -> int | None:
    """The number, from 1 to 13, in a cell such as "7", "P07" or "Period 7"; or None."""
    match = re.fullmatch(r"(?:(?:P|Per|Period) ?)?(0?[1-9]|1[0-3])", _spaced(cell), re.I)
    return int(match[1]) if match else None


def year_and_period(cell: str) -> tuple[int, int] | None:
    """The year and the number in a cell such as "2020 P13" or "P7 FY20"; or None."""
    text = _spaced(_with_one_year(cell))
    match = re.fullmatch(rf"({_YEAR}) ?(P\D*\d+)", text, re.I) or re.fullmatch(
        rf"(P\D*\d+) ({_YEAR})", text, re.I
    )
    year, part = sorted(match.groups()) if match else ("", "")
    return (int(year), number) if match and (number := period_number(part)) else None


def week_number(cell: str) -> int | None:
    match = re.fullmatch(rf"{_WEEK}? ?(\d\d?)", _spaced(cell), re.I)
    return int(match[1]) if match and int(match[1]) <= 53 else None


def year_and_week(cell: str, *, bare: bool = False) -> tuple[int, int] | None:
    """The year and the week in a cell such as "2020-W07" or "KW 7/2020", or if `bare` also "2020-07"."""
    word, text = f"(?:{_WEEK} ?){'?' * bare}", _spaced(cell)
    if match := re.fullmatch(rf"({_YEAR}) ?{word}(\d\d?)", text, re.I):
        return int(match[1]), int(match[2])
    match = re.fullmatch(rf"{word}(\d\d?) ({_YEAR})", text, re.I)
    return (int(match[2]), int(match[1])) if match else None


def dates_of(years: np.ndarray, months: np.ndarray | int = 1, days: np.ndarray | int = 1) -> np.ndarray:
    """The dates with these years, months and days, with NaT for those that do not exist."""
    first = (12 * (years - 1970) + months - 1).astype("M8[M]")
    dates = first.astype("M8[D]") + np.asarray(days - 1).astype("m8[D]")
    exists = (
        (months >= 1) & (months <= 12) & (dates.astype("M8[M]") == first) & (years > 0) & (years < 10_000)
    )
    return np.where(exists, dates, NO_DATE)


def days_of_year(years: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The dates of these days, counted from 1 in their years, with NaT for those that do not exist."""
    dates = dates_of(years) + (days - 1).astype("m8[D]")
    return np.where((days >= 1) & (dates < dates_of(years + 1)), dates, NO_DATE)


def _first_week(years: np.ndarray, form: str) -> np.ndarray:
    """The first day of each year's week 1, in this numbering of weeks."""
    if form == "weeks from 1 January":
        return dates_of(years)
    day, starts_on = {
        ISO_WEEKS: (4, "Mon"),
        "epidemiological weeks": (4, "Sun"),
        MONDAY_WEEKS: (7, "Mon"),
        SUNDAY_WEEKS: (7, "Sun"),
    }[form]
    return np.busday_offset(dates_of(years, 1, day), 0, roll="backward", weekmask=starts_on)


def weeks_of(years: np.ndarray, weeks: np.ndarray, form: str | None) -> tuple[np.ndarray, str]:
    """Each week's first day, or NaT, and the numbering of weeks that was used.

    Unless `form` names one, it is the first of `WEEK_FORMS` in which the most of these weeks exist.
    """
    readings = []
    for each in [form] if form in WEEK_FORMS else WEEK_FORMS:
        assert each is not None
        dates = _first_week(years, each) + (7 * (weeks - 1)).astype("m8[D]")
        exists = (weeks >= (each not in (MONDAY_WEEKS, SUNDAY_WEEKS))) & (
            dates < _first_week(years + 1, each)
        )
        readings.append((np.where(exists, dates, NO_DATE), each))
    return min(readings, key=lambda reading: np.isnat(reading[0]).sum())
