"""Dates written as numbers, such as 20240131, 202401 or 2024.1."""

import re

import numpy as np

from ssmjax.tables.cells.periods import (
    ISO_WEEKS,
    NO_DATE,
    WEEK_FORMS,
    dates_of,
    days_of_year,
    full_year,
    weeks_of,
)

_DIGITS = {
    "%Y%m%d%H%M%S": 10,
    "%Y%m%d%H%M": 8,
    "%Y%m%d%H": 6,
    "%Y%m%d": 4,
    "%Y0%m": 3,
    "%Y%j": 3,
    "%Y0%q": 2,
    "%Y%m": 2,
    ISO_WEEKS: 2,
    "%Y%q": 1,
    "%Y.%q": 1,
    "%Y.%m": 2,
}
"""Each form's digits after the year. Of two forms that fit, the earlier is the likelier."""
_WITH_YEAR_FIRST = {"%m%Y": "%Y%m", "%y%m": "%Y%m", "%g%V": ISO_WEEKS}
"""Forms that become one of `_DIGITS` when the year is written first and in full."""
MONTHS_AND_YEARS = "months, with 13 for the year"
CODE_FORMS = (*_DIGITS, *WEEK_FORMS, *_WITH_YEAR_FIRST, MONTHS_AND_YEARS)
CODE = re.compile(r"(19|20)\d\d([0-4]\d|5[0-3]|(0[1-9]|1[0-2])[0-3]\d)")
"""A week, a month or a day, as it may stand in a header."""


def _year_first(numbers: np.ndarray, form: str) -> np.ndarray:
    """The numbers rewritten with a four-digit year first, so that 012024 and 2401 become 202401."""
    if form == "%m%Y":
        return numbers % 10_000 * 100 + numbers // 10_000
    years = np.array([*(full_year(f"{year:02}") for year in range(100)), 0])
    return 100 * years[np.clip(numbers // 100, -1, 100).astype(int)] + numbers % 100


def decode(numbers: np.ndarray, form: str) -> np.ndarray:
    """The numbers as times in microseconds, with NaT where they are not of this form."""
    if form in _WITH_YEAR_FIRST:
        return decode(_year_first(numbers, form), _WITH_YEAR_FIRST[form])
    if form == MONTHS_AND_YEARS:
        return decode(numbers - 12 * (numbers % 100 == 13), "%Y%m")
    digits = _DIGITS.get(form, 2)
    scaled = np.clip(numbers * 10.0 ** (digits * ("." in form)), 0, 1e15)
    years, rest = np.divmod(np.round(scaled).astype(np.int64), 10**digits)
    valid = (np.abs(scaled - np.round(scaled)) < 1e-6) & (years >= 1600) & (years <= 2200)
    years, seconds = np.where(valid, years, 2000), np.zeros_like(rest)
    if form in WEEK_FORMS:
        days = weeks_of(years, rest, form)[0]
    elif "%q" in form:
        days = dates_of(years, 3 * rest - 2)
    elif "%j" in form:
        days = days_of_year(years, rest)
    elif "%d" not in form:
        days = dates_of(years, rest)
    else:
        month, day, hour, minute, second = (
            rest * 10 ** (10 - digits) // 100**i % 100 for i in (4, 3, 2, 1, 0)
        )
        days, seconds = dates_of(years, month, day), 3600 * hour + 60 * minute + second
        valid &= (seconds <= 86400) & (minute < 60) & (second < 60)
    return np.where(valid, days.astype("M8[us]") + seconds.astype("m8[s]"), NO_DATE)


def _find_rare_code(numbers: np.ndarray) -> str | None:
    """The form of numbers such as 012024 or 2401, if they are consecutive periods that cross a new year."""
    if not 100 < numbers.min() < numbers.max() < 130_000 or (numbers[:100] % 1).any():
        return None
    distinct = np.unique(numbers)
    if len(distinct) < 6 or np.diff(distinct).max() < 40:
        return None
    for form in _WITH_YEAR_FIRST:
        times = np.sort(decode(distinct, form))
        longest = np.timedelta64(7 if "%V" in form else 31, "D")
        if not np.isnat(times).any() and (np.diff(times) <= longest).all():
            return form
    return None


def find_code(numbers: np.ndarray, name: str) -> tuple[str | None, bool]:
    """The date format that all the numbers fit, or None; and whether they are certainly dates.

    They are certain once they roll over, as from 202312 to 202401, which no count of steps would do.
    """
    if not re.fullmatch(r"(.*[_ ])?(year|yr|step|index)|t", name, re.I) and (
        rare := _find_rare_code(numbers)
    ):
        return rare, True
    low, high = numbers.min(), numbers.max()
    forms = [
        form
        for form, digits in _DIGITS.items()
        if 1600 <= low / (scale := 10 ** (digits * ("." not in form))) <= high / scale < 2201
    ]
    if not forms:
        return None, False
    distinct = np.unique(numbers)
    is_week, is_month = (re.search(words, name, re.I) for words in ("week|wk|woche", "month|monat|mm"))
    if ISO_WEEKS in forms:
        if not is_week and high - low > 100 and (distinct % 100).max() == 13 and len(distinct) > 13:
            # Unless the name says months, these may as well be 13 periods of four weeks.
            return MONTHS_AND_YEARS, bool(is_month)
        weeks = weeks_of(*np.divmod(distinct.astype(np.int64), 100), None)[1]
        forms = [weeks] if is_week else [weeks if form == ISO_WEEKS else form for form in forms]
    for form in forms:
        times = decode(distinct, form)
        padded = form.startswith("%Y0") and (high - low < 100 or (is_month and "%q" in form))
        if np.isnat(times).any() or padded:
            continue
        gaps = np.diff(distinct)
        rolls_over = len(distinct) >= 4 and gaps.max() > 3 * gaps.min()
        if "%d" not in form:
            # Years that each have one value, or a few at random, are not a run of periods.
            years = len(np.unique(times.astype("M8[Y]")))
            rolls_over = rolls_over and 1 < years <= len(distinct) / 2
        else:
            rolls_over = rolls_over or (len(distinct) >= 4 and gaps.min() >= 100 and (distinct % 100).all())
        named = bool(is_week if form in WEEK_FORMS else is_month and form == "%Y%m")
        named = named or (form == "%Y%m%d" and bool(re.search("date|datum", name, re.I)))
        if rolls_over or named or form in ("%Y%m%d", "%Y%m", *WEEK_FORMS):
            return form, bool(rolls_over or named)
    return None, False
