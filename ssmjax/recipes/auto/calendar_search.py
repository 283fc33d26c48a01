"""Finding the kinds of day that move a series, among some thousands, by forward selection."""

import dataclasses
import math
from typing import TypeAlias

import numpy as np
import pandas as pd

from ssmjax.recipes.auto import days, sharp_seasons
from ssmjax.recipes.auto.calendar_inputs import CalendarEffects, DayCounts
from ssmjax.recipes.auto.robust import less_running_median, median
from ssmjax.tables.holidays import NamedDays

_THRESHOLD = 4.4
"""The least effect, in standard errors. Some code with no effect passes it in one series of thirty."""
_HOLIDAY_THRESHOLD = 2.0
_NEAR_HOLIDAY_THRESHOLD = 3.3
_MONTHLY_THRESHOLD = 2.9
_CLIP = 4.0
"""No value counts for more than this many standard deviations, so one outlier proves nothing."""
_COINCIDENCE = 3e-5
"""How unlikely it must be that a code's rows are all among the spikes that nothing explains."""
_HOLIDAY_COINCIDENCE = 0.005
"""How unlikely it must be that a holiday's rows are all zero by chance."""
_FEW_ROWS = 12
"""The most rows for which a code is tested for coincidence. The mean of more is near enough to normal."""
_MOST_EFFECTS = 100
_FEWEST_ROWS = {"day": 56, "week": 30, "month": 20}

Effects: TypeAlias = dict[int, float]
"""An effect for each code."""


def blank(dates: pd.DatetimeIndex, holidays: NamedDays | None) -> CalendarEffects | None:
    """Effects of nothing, for rows like these. None if the rows are too long for the calendar to matter."""
    steps = np.diff(dates.to_numpy()[:50]) / np.timedelta64(1, "D")
    step = np.sort(steps)[(len(steps) - 1) // 2]
    if step > 100:
        return None
    if step < 2:
        unit, length = "day", 1
    elif step < 28 or not np.ptp(steps):  # Months are never all alike.
        unit, length = "week", int(step)
    else:
        unit, length = "month", round(step / 30.4)
    parts = int(np.clip(round(1 / max(step, 1e-9)), 1, 24))
    return CalendarEffects(
        unit,
        length,
        None if holidays is None else np.array(holidays, np.int64),
        np.zeros(0, int),
        np.zeros((0, 2)),
        np.ones(parts),
    )


def _chance(own: np.ndarray, residuals: np.ndarray) -> float:
    """A bound on how often rows drawn from all the residuals are about as high as a code's `own`."""
    rates = (residuals >= 0.8 * np.sort(own)[::-1, None]).mean(1)
    return min(math.comb(len(own), k) * rate**k for k, rate in enumerate(rates, 1) if k >= min(len(own), 2))


def _select(
    counts: DayCounts,
    residuals: np.ndarray,
    least_spread: float = 0.0,
    holiday_chance: float = np.inf,
    known: Effects | None = None,
) -> Effects:
    """The effects of the codes whose rows stand out, alike and again and again.

    The `known` effects are already out of the residuals. They are revised with the new ones.
    """
    seen, known = ~np.isnan(residuals), known or {}
    if seen.sum() < 10:
        return known
    residuals, kept = np.nan_to_num(residuals), seen[counts.row]
    row, code, times, size = counts.row[kept], counts.code[kept], counts.days[kept], counts.shape[1]
    number, codes = np.bincount(code, minlength=size), np.arange(size)
    itself = days.is_holiday_itself(codes)
    threshold = np.where(codes >= days.FIRST["any holiday"], _NEAR_HOLIDAY_THRESHOLD, _THRESHOLD)
    threshold, usable = np.where(itself, _HOLIDAY_THRESHOLD, threshold), number >= np.where(itself, 1, 2)
    usable[[days.FIRST["any day"], *known]] = False
    # Where two codes explain the same rows, a holiday's or a date's is likelier to hold in other years.
    favour = np.where(itself, np.where(codes < days.FIRST_NAMED, 1.6, 1.3), 1.0)
    favour[days.FIRST["date"] : days.FIRST["date"] + days.SIZES["date"]] = 1.25
    found: Effects = dict.fromkeys(known, 0.0)
    # A week can hold several days of one code, and then has its effect as many times.
    number, weight = np.maximum(number, 1), np.maximum(np.bincount(code, times**2, size), 1)
    plain = residuals.copy()
    for _ in range(_MOST_EFFECTS):
        rough = max(1.25 * np.abs(residuals[seen]).mean(), least_spread, 1e-12)
        clipped = np.clip(residuals, -_CLIP * rough, _CLIP * rough)
        each = clipped[row]
        explained = np.bincount(code, times * each, size) ** 2 / weight
        noise = max((clipped[seen] ** 2).mean(), least_spread**2, 1e-24)
        noise = np.maximum(noise, (np.bincount(code, each**2, size) - explained) / number)
        if not (passed := usable & (explained > threshold**2 * noise)).any():
            break
        effects = np.bincount(code, times * residuals[row], size) / weight
        best = int(np.argmax(passed * favour * weight * effects**2))
        own, often = row[code == best], times[code == best]
        effect = np.clip(effects[best], *np.quantile(residuals[own] / often, [0.25, 0.75]))
        found[best], usable[best] = effect, False
        residuals[own] -= effect * often
    # Bulk orders and zeros come at random, and so a few fall on the same kind of day.
    for best in [*reversed(found)] * 2:
        if best in found and best not in known and number[best] <= _FEW_ROWS:
            own, taken, sign = row[code == best], found[best] * times[code == best], np.sign(found[best])
            chance = _chance(sign * (residuals[own] + taken), sign * residuals[seen])
            if chance > (holiday_chance if itself[best] else _COINCIDENCE):
                residuals[own] += taken
                del found[best]
    if len(found) < 2 and not known:
        return found
    # Codes share rows, so their effects are settled together, with little weight on the odd row out.
    design = counts.of_codes(np.array([*found]))[seen]
    weighted = design.T / np.maximum(np.abs(residuals[seen]) / (2 * rough), 1)
    start, ridge = np.array([*found.values()]), 0.05 * np.eye(len(found))
    change = np.linalg.solve(weighted @ design + ridge, weighted @ (plain[seen] - design @ start))
    return {code: known.get(code, 0) + more for code, more in zip(found, start + change, strict=True)}


def _select_monthly(counts: DayCounts, values: np.ndarray, period: int) -> Effects:
    """The effects of the codes on months, by least squares on changes with the season taken out."""
    codes = np.flatnonzero(np.bincount(counts.code))
    design = np.column_stack([values, counts.of_codes(codes)])
    changes = design[1:] - design[:-1]
    seen = ~np.isnan(changes[:, 0])
    places = (np.flatnonzero(seen) % period)[:, None] == np.arange(period)
    changes = changes[seen] - places @ (places.T @ changes[seen] / np.maximum(places.sum(0), 1)[:, None])
    freedom, chosen = seen.sum() - period, []
    if freedom < 8:
        return {}
    limit = 2 * _CLIP * median(np.abs(changes[:, 0]))
    changes[:, 0] = np.clip(changes[:, 0], -limit, limit)
    threshold = np.where(
        (codes >= days.FIRST_NAMED) & ~days.is_holiday_itself(codes), _THRESHOLD, _MONTHLY_THRESHOLD
    )
    threshold *= 1 + (threshold**2 + 1) / (4 * freedom)  # As a quantile of Student's t.
    left = changes
    for _ in range(4):
        squares, products = (left**2).sum(0), left[:, 0] @ left[:, 1:]
        explained = np.where(squares[1:] > 1e-6, products**2 / np.maximum(squares[1:], 1e-6), 0)
        # Noise makes neighbouring changes opposite, and so does the calendar. That leaves less evidence.
        alike = (left[1:] * left[:-1]).sum(0) / np.maximum(squares, 1e-12)
        evidence = freedom / np.maximum(1 + 2 * alike[0] * alike[1:], 1)
        passed = explained * evidence > threshold**2 * (squares[0] - explained + 1e-20)
        if not passed.any():
            break
        chosen.append(1 + int(np.argmax(passed * explained)))
        left = left - np.outer(left[:, chosen[-1]], left[:, chosen[-1]] @ left / squares[chosen[-1]])
    if not chosen:
        return {}
    effects = np.linalg.lstsq(changes[:, chosen], changes[:, 0], rcond=None)[0]
    return dict(zip(codes[np.array(chosen) - 1].tolist(), effects, strict=True))


def _by_day(empty: CalendarEffects, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every day from the first to the last, and the mean values as days by parts of a day."""
    day, parts = times.astype("M8[D]"), len(empty.time_of_day)
    every, seen = np.arange(day.min(), day.max() + np.timedelta64(1, "D")), ~np.isnan(values)
    cell = ((day - every[0]).astype(int) * parts + empty.part_of_day(times))[seen]
    sums, number = (np.bincount(cell, each, len(every) * parts) for each in (values[seen], None))
    return every, np.where(number > 0, sums / np.maximum(number, 1), np.nan).reshape(-1, parts)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    number = (~np.isnan(values)).sum(axis)
    return np.where(number > 0, np.nansum(values, axis) / np.maximum(number, 1), np.nan)


def _total(counts: DayCounts, effects: Effects) -> np.ndarray:
    return counts.of_codes(np.array([*effects], int)) @ np.array([*effects.values()])


def _openings(counts: DayCounts, closed: np.ndarray) -> Effects:
    """A closure on all days but a few kinds, if those hold nearly all the values above zero."""
    size, left = counts.shape[1], closed == 0
    found: Effects = {}
    number, opened = (np.bincount(counts.code, each[counts.row], size) for each in (closed >= 0, left))
    reliable = (number >= 4) & (opened >= 0.85 * number)
    while reliable.any() and len(found) < 4 and left.sum() > 0.1 * (closed == 0).sum():
        best = int(np.argmax(reliable * np.bincount(counts.code, left[counts.row], size)))
        found[best], reliable[best] = -1.0, False
        left[counts.row[counts.code == best]] = False
    return found | {days.FIRST["any day"]: 1.0} if found and left.sum() <= 0.1 * (closed == 0).sum() else {}


def _with_dates(effects: Effects, by_date: np.ndarray) -> Effects:
    codes = days.FIRST["date"] + np.flatnonzero(by_date)
    return effects | {int(code): effects.get(code, 0) + by_date[code - days.FIRST["date"]] for code in codes}


def _closures(counts: DayCounts, dates: np.ndarray, closed: np.ndarray) -> Effects:
    """The codes' effects on the chance of a zero. `closed` is 1 on a day of zeros, and NaN in a gap."""
    if (closed == 1).sum() > 2 * (closed == 0).sum() and (found := _openings(counts, closed)):
        return found
    off_season = sharp_seasons.closures(dates, closed)
    closed = np.where(off_season[dates], np.nan, closed)
    # A weekday that is always closed says nothing of the holidays that fall on it.
    residuals = less_running_median(closed, 9, 7)
    found = _select(counts, np.where(closed - residuals > 0.5, np.nan, residuals), 0.05, _HOLIDAY_COINCIDENCE)
    return _with_dates({code: effect for code, effect in found.items() if abs(effect) > 0.4}, off_season)


def _daily(
    empty: CalendarEffects, times: np.ndarray, values: np.ndarray, zeros: np.ndarray
) -> tuple[Effects, Effects, np.ndarray]:
    every, table = _by_day(empty, times, values)
    counts, shape = empty.counts(every), empty.time_of_day
    daily, dates = _mean(table - _mean(table, 0), 1), sharp_seasons.dates_of(every)
    levels = sharp_seasons.levels(dates, daily)
    daily, table = daily - levels[dates], table - levels[dates, None]
    # Against the weeks around, the run-up to Christmas stands out. Against the days around, small effects do.
    residuals = less_running_median(daily, 9, 7)
    if effects := _select(counts, residuals):
        residuals = less_running_median(daily - _total(counts, effects), 9, 7)
        effects = _select(counts, residuals, known=effects)
        residuals = less_running_median(daily - _total(counts, effects), 9, 7)
    effects = _select(counts, less_running_median(residuals, 15), known=effects)
    if effects and len(shape) > 1:
        sizes = _total(counts, effects)
        residuals = np.column_stack([less_running_median(part, 9, 7) for part in table.T])
        shape = sizes @ np.nan_to_num(residuals) / np.maximum(sizes**2 @ ~np.isnan(residuals), 1e-12)
    effects = _with_dates(effects, levels)
    if not np.nansum(zeros):
        return effects, {}, shape
    closed = _mean(_by_day(empty, times, zeros)[1], 1)
    return effects, _closures(counts, dates, np.where(np.isnan(closed), np.nan, closed == 1)), shape


def _weekly(
    empty: CalendarEffects, times: np.ndarray, values: np.ndarray, dated_by_end: bool | None
) -> tuple[CalendarEffects, Effects]:
    """The effects on weeks. If it is not known which days a week holds, the holidays say so."""
    residuals, ends = less_running_median(values, 7), empty.length - 1
    if dated_by_end is not None or empty.holidays is None:
        empty = dataclasses.replace(empty, earlier=ends * bool(dated_by_end))
        return empty, _select(empty.counts(times), residuals)
    found = []
    for earlier in dict.fromkeys([0, ends, ends // 2, empty.length]):
        effects = _select(
            counts := (own := dataclasses.replace(empty, earlier=earlier)).counts(times), residuals
        )
        left = np.nansum(np.abs(residuals - _total(counts, effects)))
        # Codes of days near a holiday can make up for the wrong days, but it takes more of them.
        cost = (len(effects) + (~days.is_holiday_itself(np.array([*effects], int))).sum()) / len(times)
        found.append((np.log(left + 1e-9) + 3 * cost, own, effects))
    return min(found, key=lambda each: each[0])[1:]


def search(
    empty: CalendarEffects,
    dates: pd.DatetimeIndex,
    values: np.ndarray,
    zeros: np.ndarray,
    dated_by_end: bool | None = None,
) -> CalendarEffects:
    """The effects on `values`, and on `zeros`, which are 1 where the series is on its lower bound."""
    times, shape = dates.to_numpy(), empty.time_of_day
    closures: Effects = {}
    if empty.holidays is None and len(times) < _FEWEST_ROWS[empty.unit] * len(shape):
        return empty
    if empty.unit == "day":
        effects, closures, shape = _daily(empty, times, values, zeros)
    elif empty.unit == "week":
        empty, effects = _weekly(empty, times, values, dated_by_end)
    else:
        effects = _select_monthly(empty.counts(times), values, max(12 // empty.length, 1))
    if not (codes := sorted(effects | closures)):
        return empty
    table = np.array([[effects.get(code, 0.0), closures.get(code, 0.0)] for code in codes])
    return dataclasses.replace(empty, codes=np.array(codes), effects=table, time_of_day=shape)
