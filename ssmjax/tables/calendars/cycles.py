"""Steps that are fixed places in a week, a month or a year, such as opening hours or the 1st and the 15th.

The places are a calendar's `marks`. Times here are microseconds on the local clock.
"""

import numpy as np

SECOND, HOUR, DAY, WEEK = 10**6, 3600 * 10**6, 86400 * 10**6, 7 * 86400 * 10**6
YEAR = 365.25 * DAY
_MONDAY = -3 * DAY

CYCLES = {
    "times of week": WEEK,
    "days of month": YEAR / 12,
    "weekdays of month": YEAR / 12,
    "dates of year": YEAR,
    "days of year": YEAR,
}
"""Each unit's cycle. Its marks are microseconds since Monday, days, 100 * month + day, and days from 0.

Those of "weekdays of month" are days too, which move back to Friday from a weekend, as pay days do."""


def days_of(times: np.ndarray) -> np.ndarray:
    return (times // DAY).astype("M8[D]")


def months_of(times: np.ndarray) -> np.ndarray:
    """Each time's month, counted from January 1970."""
    return days_of(times).astype("M8[M]").astype(np.int64)


def day_in_month(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """The date of this `day` in each month, or of the month's last day if it has fewer."""
    first, after = (each.astype("M8[M]").astype("M8[D]").astype(np.int64) for each in (months, months + 1))
    return np.minimum(first + day - 1, after - 1).astype("M8[D]")


def split(unit: str, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each time's cycle, such as its week, and its place within that cycle."""
    if unit == "times of week":
        return np.divmod(times - _MONDAY, WEEK)
    months = months_of(times)
    if unit == "days of year":
        return months // 12, (days_of(times) - day_in_month(months - months % 12, 1)).astype(np.int64)
    day = (days_of(times) - day_in_month(months, 1)).astype(np.int64) + 1
    return (months, day) if unit.endswith("days of month") else (months // 12, 100 * (months % 12 + 1) + day)


def count(unit: str, marks: tuple[int, ...], times: np.ndarray) -> np.ndarray:
    """The number of marks from a fixed time to each of these.

    A time between two marks counts as the later.
    """
    cycles, places = split(unit, times)
    return cycles * len(marks) + np.searchsorted(marks, places)


def advance(unit: str, marks: tuple[int, ...], start: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The times that lie `steps` marks after `start`."""
    cycles, index = np.divmod(count(unit, marks, start) + steps, len(marks))
    places = np.array(marks)[index]
    if unit == "times of week":
        return cycles * WEEK + places + _MONDAY
    if unit == "days of month":
        days = day_in_month(cycles, places)
    elif unit == "weekdays of month":
        days = np.busday_offset(day_in_month(cycles, places), 0, roll="backward")
    elif unit == "dates of year":
        days = day_in_month(12 * cycles + places // 100 - 1, places % 100)
    else:
        days = day_in_month(12 * cycles, 1) + places.astype("m8[D]")
    return days.astype(np.int64) * DAY + start % DAY


def seasons(unit: str, marks: tuple[int, ...]) -> dict[float, float]:
    """The number of steps in each season, keyed by its length in microseconds.

    A day is a season only if all open days have the same hours.
    """
    found: dict[float, float] = {CYCLES[unit]: len(marks), YEAR: len(marks) * YEAR / CYCLES[unit]}
    if unit == "times of week":
        days, clocks = (len(set(each)) for each in np.divmod(marks, DAY))
        found = {DAY: clocks} | found if days * clocks == len(marks) and days > 1 else found
    return {length: float(steps) for length, steps in found.items() if steps >= 2}


def describe(unit: str, marks: tuple[int, ...]) -> str:
    if unit.endswith("days of month"):
        listed = ", ".join("last" if day == 31 else str(day) for day in marks)
        return f"on days {listed} of each month" + ", or the Friday before" * (unit == "weekdays of month")
    if unit != "times of week":
        return f"on the same {len(marks)} days of each year"
    days, clocks = (sorted(set(each.tolist())) for each in np.divmod(marks, DAY))
    names = ", ".join(("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")[day] for day in days)
    first, last = (f"{each // HOUR:02}:{each % HOUR // (60 * SECOND):02}" for each in (clocks[0], clocks[-1]))
    return ("every day" if len(days) == 7 else f"on {names}") + f" from {first} to {last}" * (len(clocks) > 1)
