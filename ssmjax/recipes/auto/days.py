"""The kinds of day that may move a series, each with a number of its own: its *code*."""

import functools

import numpy as np
from dateutil.easter import easter

from ssmjax.tables.holidays import WORKED, NamedDays, is_weekday

EASTER_REACH = 62
"""How many days on either side of Easter have a code: from before Carnival to Corpus Christi."""
HOLIDAY_REACH = 7
SIZES = {
    "none": 1,
    "day of month": 31,
    "end of month": 3,
    "first or last working day": 2,
    "day of month or the Friday before": 31,
    "day of month or the Monday after": 31,
    "day of a fortnight": 14,
    "weekday of month": 7 * 5,
    "date": 12 * 31,
    "working date": 12 * 31,
    "weekday of a month": 12 * 7 * 5,
    "day after a weekday of a month": 12 * 7 * 5,
    "last weekday of a month": 12 * 7,
    "Easter": 2 * EASTER_REACH + 1,
    "any day": 1,
    "Monday to Friday": 1,
    "Monday to Saturday": 1,
    "Friday and Saturday": 1,
    "Easter week": 1,
    "Easter Sunday": 1,
    "any holiday": 1,
    "working holiday": 1,
    "bridge day": 1,
    "day before or after a holiday": 2,
}
"""How many codes each family has. Their order is part of saved files. Named holidays have the later codes."""
FIRST = dict(zip(SIZES, np.cumsum([0, *SIZES.values()]).tolist(), strict=False))
FIRST_NAMED = sum(SIZES.values())
CODES_A_HOLIDAY = 2 * HOLIDAY_REACH + 2
"""A holiday has a code for each offset in days, and a last one for itself when it is on a weekday."""


def _year(day: int) -> int:
    return int(np.datetime64(int(day), "D").astype("M8[Y]").astype(int)) + 1970


@functools.lru_cache(16)
def _of_years(first: int, last: int, families: tuple[str, ...], weekends: tuple) -> tuple[int, np.ndarray]:
    days = np.arange(np.datetime64(first - 1970, "Y"), np.datetime64(last - 1969, "Y"), dtype="M8[D]")
    months = days.astype("M8[M]")
    day, left = (
        (days - months).astype(int),
        ((months + np.timedelta64(1, "M")).astype("M8[D]") - days).astype(int) - 1,
    )
    month, weekday = months.astype(int) % 12, (days.astype(int) + 3) % 7
    easters = np.array([easter(min(max(year, 1), 9999)) for year in range(first, last + 1)], "M8[D]")
    since_easter = (days - easters[days.astype("M8[Y]").astype(int) + 1970 - first]).astype(int)
    working, nth = is_weekday(days.astype(int), weekends), (7 * month + weekday) * 5 + day // 7

    def moved_to(way: int) -> tuple[np.ndarray, np.ndarray]:
        """The days of the month that each day stands for: the one beside a weekend takes the weekend's
        too."""
        closed = [~is_weekday(days.astype(int) - way * i, weekends) for i in (1, 2)]
        return np.stack([np.roll(day, way * i) for i in range(3)]), np.cumprod([working, *closed], 0) > 0

    opens = (moved_to(1)[1] & (day == np.arange(3)[:, None])).any(0)
    closes = (moved_to(-1)[1] & (left == np.arange(3)[:, None])).any(0)

    found: dict[str, tuple[np.ndarray, np.ndarray | bool]] = {
        "day of month": (day, True),
        "end of month": (left, left < 3),
        "first or last working day": (1 * closes, opens | closes),
        "day of month or the Friday before": moved_to(-1),
        "day of month or the Monday after": moved_to(1),
        "day of a fortnight": (days.astype(int) % 14, True),
        "weekday of month": (5 * weekday + day // 7, True),
        "date": (31 * month + day, True),
        "working date": (31 * month + day, working),
        "weekday of a month": (nth, True),
        "day after a weekday of a month": (np.roll(nth, 1), True),
        "last weekday of a month": (7 * month + weekday, left < 7),
        "Easter": (since_easter + EASTER_REACH, np.abs(since_easter) <= EASTER_REACH),
        "any day": (0 * day, True),
        "Monday to Friday": (0 * day, working),
        "Monday to Saturday": (0 * day, weekday < 6),
        "Friday and Saturday": (0 * day, (weekday == 4) | (weekday == 5)),
        "Easter week": (0 * day, (since_easter >= -6) & (since_easter <= 1)),
        "Easter Sunday": (0 * day, since_easter == 0),
    }
    codes = [np.where(found[name][1], FIRST[name] + found[name][0], 0) for name in families]
    return int(days[0].astype(int)), np.vstack(codes).T.copy()


def calendar_codes(
    first: int, last: int, families: tuple[str, ...], weekends: tuple = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a day, counted from `first`, and a code that it has."""
    # Whole decades, so that the series of a table share them.
    start, codes = _of_years(_year(first) // 10 * 10, _year(last) // 10 * 10 + 9, families, weekends)
    codes = codes[first - start : last + 1 - start]
    return np.arange(len(codes)).repeat(codes.shape[1]), codes.ravel()


def code_count(holidays: NamedDays) -> int:
    """How many codes there are with these holidays. A weekend day that is worked counts as one more."""
    return FIRST_NAMED + CODES_A_HOLIDAY * (int(holidays.kinds.max()) + 2)


def holiday_codes(first: int, last: int, holidays: NamedDays) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a day, counted from `first`, and a code that it has as a holiday or a day near one."""
    near = (holidays.days >= first - HOLIDAY_REACH) & (holidays.days <= last + HOLIDAY_REACH)
    worked, near = holidays.days[near & (holidays.kinds == WORKED)], near & (holidays.kinds >= 0)
    days, own = holidays.days[near], FIRST_NAMED + CODES_A_HOLIDAY * holidays.kinds[near]
    offsets, each = np.arange(2 * HOLIDAY_REACH + 1), np.unique(days)
    is_open = functools.partial(is_weekday, weekends=holidays.weekends)
    working, lost = is_open(days), each[is_open(each)]
    beside = [lost[is_open(lost + way) & ~is_open(lost + 2 * way)] + way for way in (-1, 1)]
    bridges = np.setdiff1d(np.concatenate(beside), each)
    pairs = [
        (days[:, None] + offsets - HOLIDAY_REACH, own[:, None] + offsets),
        (days[working], own[working] + CODES_A_HOLIDAY - 1),
        (each, FIRST["any holiday"]),
        (lost, FIRST["working holiday"]),
        (worked, code_count(holidays) - CODES_A_HOLIDAY + HOLIDAY_REACH),
        (bridges, FIRST["bridge day"]),
        (np.setdiff1d(each - 1, each), FIRST["day before or after a holiday"]),
        (np.setdiff1d(each + 1, each), FIRST["day before or after a holiday"] + 1),
    ]
    day, code = np.hstack([np.reshape(np.broadcast_arrays(*pair), (2, -1)) for pair in pairs])
    inside = (day >= first) & (day <= last)
    return day[inside] - first, code[inside]


def is_holiday_itself(codes: np.ndarray) -> np.ndarray:
    """Whether each code is that of a holiday, and not of a day near one or any other."""
    place = (codes - FIRST_NAMED) % CODES_A_HOLIDAY
    named = (codes >= FIRST_NAMED) & ((place == HOLIDAY_REACH) | (place == CODES_A_HOLIDAY - 1))
    return named | (codes == FIRST["any holiday"]) | (codes == FIRST["working holiday"])
