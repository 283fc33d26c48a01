"""Warnings about series that can be read, but may have been read wrongly."""

import numpy as np

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.calendars.cycles import DAY, YEAR, months_of
from ssmjax.tables.series import Names, Series, Track, observed
from ssmjax.tables.wording import listing, option, warn

_SENTINELS = (-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_LEAST_RUN = 8


def without_sentinels(values: np.ndarray, name: str) -> np.ndarray:
    """The values with NaN in place of a code such as -999, if no other value comes near it."""
    lowest = np.fmin.reduce(values)
    if lowest not in _SENTINELS or (values[values > lowest] < lowest / 2).any():
        return values
    warn(
        f"Column {name!r} has {lowest:g}, a common code for a missing value, far from its other values. "
        "It is taken as a gap. Leave such cells empty, or change the value slightly if it is real."
    )
    return np.where(values == lowest, np.nan, values)


def _lacks_its_zeros(rows: Series, track: Track) -> bool:
    """Whether the series looks like counts from which the rows of zero were left out."""
    calendar, steps = track.end.calendar, len(track.times)
    if not calendar.regular and calendar.has_dates and not (np.diff(calendar.local(rows.t)) % DAY).any():
        steps = (rows.t[-1] - rows.t[0]) // DAY + 1
    if steps - len(rows.t) < max(5, 0.05 * steps):
        return False
    values = rows.y[~np.isnan(rows.y)]
    if not values.size or values[0] % 1 or values.min() < 1 or (values % 1).any():
        return False
    # Where fewer rows are absent, zero is likely only if the smallest counts are common.
    absent, least = 1 - len(rows.t) / steps, values.min()
    return absent >= 0.4 or (least <= (10 if absent >= 0.2 else 1) and (values == least).sum() >= 3)


def warn_of_absent_zeros(rows: dict[Names, Series], tracks: list[Track]) -> None:
    if names := [track.names[0] for track in tracks if _lacks_its_zeros(rows[track.names], track)]:
        warn(
            f"The values of {listing(names)} are counts that are never zero, and many periods have no row. "
            f"Those are taken as unknown, so the forecast may be too high. If they are zeros, give "
            f"{option('missing', 'zero')}; if not, {option('missing', 'gap')}."
        )


def _closed_months(rows: Series, calendar: Calendar) -> bool:
    """Whether a series of days or weeks has no row in some month of the year, year after year."""
    if len(rows.t) < 20 or rows.t[-1] - rows.t[0] < 1.2 * YEAR or np.diff(rows.t).max() < 28 * DAY:
        return False
    months = np.unique(months_of(calendar.local(rows.t)))
    years_seen = np.bincount(months % 12, minlength=12)
    return bool(
        not years_seen.all() and np.median(years_seen[years_seen > 0]) >= 2 and len(rows.t) > 3 * len(months)
    )


def warn_of_closed_months(rows: dict[Names, Series], tracks: list[Track]) -> None:
    """Warn of series that never have a row in some months.

    Those months stay in the calendar as gaps, since leaving them out would shift the days of the week.
    """
    gapped = [track for track in tracks if len(track.times) > 1.05 * len(rows[track.names].t)]
    if names := [track.names[0] for track in gapped if _closed_months(rows[track.names], track.end.calendar)]:
        warn(
            f"The rows of {listing(names)} never fall in some months of the year, so a forecast for those "
            f"months rests on nothing. If nothing happens then, give {option('missing', 'zero')}; "
            f"to keep them unknown, {option('missing', 'gap')}."
        )


def _change_of_frequency(track: Track) -> int | None:
    """The row at which a long run of even gaps meets much shorter ones, or None."""
    present = observed(track.series.y)
    count = np.count_nonzero(present)
    if count < 1.5 * _LEAST_RUN or (track.end.calendar.regular and count > 0.9 * len(present)):
        return None
    seen = np.flatnonzero(present)
    gaps = np.diff(track.series.t[seen])
    long = gaps >= 1.9 * gaps.min()
    if not (long[:-3] & long[1:-2] & long[2:-1] & long[3:]).any():
        return None
    edges = np.r_[0, np.flatnonzero(np.abs(np.diff(gaps)) > 0.15 * gaps[1:]) + 1, len(gaps)]
    spans = np.diff(track.series.t[seen[edges]])
    for i in np.flatnonzero((np.diff(edges) >= _LEAST_RUN // 2) & (spans >= 0.1 * spans.sum())):
        run, others = gaps[edges[i] : edges[i + 1]], np.delete(gaps, slice(edges[i], edges[i + 1]))
        # A few long gaps in a row may be chance, unless they are far longer than the rest.
        ratio = 1.9 if len(run) >= _LEAST_RUN else 6
        if len(others) >= _LEAST_RUN and run.min() >= ratio * np.median(others):
            return seen[edges[i + 1] if edges[i] < len(gaps) - edges[i + 1] else edges[i]]
    return None


def warn_of_changing_frequency(tracks: list[Track]) -> None:
    changes = [(track, row) for track in tracks if (row := _change_of_frequency(track)) is not None]
    if changes:
        track, row = changes[0]
        calendar: Calendar = track.end.calendar
        warn(
            f"The frequency of {listing([track.names[0] for track, _ in changes])} changes, near "
            f"{calendar.label(track.times[row])}. "
            f"Each value is taken as that of one step ({calendar}), which is "
            "wrong for totals over longer periods. Keep the rows of one frequency, or bring all to one with "
            f"{option('freq')} and {option('aggregate')}."
        )
