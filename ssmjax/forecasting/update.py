"""Bringing fitted series up to date with a table of new, repeated, late or corrected rows."""

from typing import Any, NamedTuple

import numpy as np

from ssmjax.forecasting.bounds import check_bounds
from ssmjax.forecasting.fitted import Distribute, FittedPanel, FittedSeries, row_hashes
from ssmjax.forecasting.fitting import fit_tracks
from ssmjax.forecasting.runner import absorb
from ssmjax.forecasting.settings import Settings
from ssmjax.forecasting.totals import Levels, groups, is_total, name_of, revised_totals
from ssmjax.forecasting.unseen import warn_of_unseen_inputs
from ssmjax.recipes.base import Context
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel.known import each_or_refused, later_tracks, readable_rows, steps_of
from ssmjax.tables.series import Names, Position, Series, Track, describe, observed
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing, note, warn


class Change(NamedTuple):
    """What an update brings to one series."""

    fitted: FittedSeries
    """With any corrections in its recent rows."""
    corrected: float
    """The first step that was corrected, or infinity."""
    later: Track | None

    @property
    def rows(self) -> Series:
        """The recent rows, and then the new ones."""
        return self.fitted.recent if self.later is None else self.fitted.recent.followed_by(self.later.series)


def _differs(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """For each row, whether it has a value that the old row lacks. An empty cell changes nothing."""
    return (~np.isnan(new) & ~np.isclose(new, old, rtol=1e-12, atol=0)).reshape(len(new), -1).any(1)


def _corrected(fitted: FittedSeries, rows: Series, layout: Layout) -> tuple[FittedSeries, float]:
    """The series with these earlier rows in its recent ones, and the first step that they change."""
    end, recent, history = fitted.end, fitted.recent, fitted.history
    times, rows = steps_of(rows, fitted.names, end)
    at = np.minimum(np.searchsorted(recent.t, rows.t - 1e-9), len(recent.t) - 1)
    held = np.abs(recent.t[at] - rows.t) <= 1e-9
    changed = np.where(held, _differs(rows.y, recent.y[at]), observed(rows.y))
    if rows.x is not None and recent.x is not None:
        # Files of earlier formats kept no inputs.
        changed |= (
            held & _differs(rows.x, recent.x[at]) & ((rows.t > history.step) | ~np.isnan(recent.x[at]).all(1))
        )
    older = changed & (rows.t < recent.t[0]) & (rows.t >= 0)
    changed &= ~(older & np.isin(row_hashes(rows), history.hashes))
    unknown = changed & older & (rows.t < history.hashed_from)
    changed &= ~unknown
    revisable = (rows.t > history.step) & (rows.t >= recent.t[0])
    if layout.freq and layout.aggregate:
        # A period's value can be made again only while its own rows are kept. An extract may begin within
        # one.
        revisable &= times >= end.kept_from
        changed[:1] &= revisable[:1] | (len(rows.t) < 2)
    if (late := changed & ~revisable).any():
        raise ValueError(
            f"The row of {describe(fitted.names)} for {end.calendar.label(times[np.argmax(late)])} differs "
            f"from what the model has seen, and is too old to correct. Fit again on all the data, "
            f"or leave that row out."
        )
    if unknown.any() and row_hashes(rows.rows(older)).sum(dtype=np.uint32) != history.hash_of_all:
        warn(
            f"The rows of {describe(fitted.names)} up to {end.calendar.label(times[unknown][-1])} are too "
            "old to compare with those seen, and are passed over. To correct them, fit again."
        )
    if not changed.any():
        return fitted, np.inf

    def patched(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        old, places, new = old.copy(), at[changed & held], new[changed & held]
        old[places] = np.where(np.isnan(new), old[places], new)
        return old

    x = None if recent.x is None or rows.x is None else patched(recent.x, rows.x)
    merged = Series(recent.t, patched(recent.y, rows.y), x).followed_by(rows.rows(changed & ~held))
    merged = merged.rows(np.argsort(merged.t, kind="stable"))
    gained = np.atleast_1d((~np.isnan(merged.y)).sum(0) - (~np.isnan(recent.y)).sum(0))
    counts = tuple((gained + fitted.observations).tolist())
    return fitted._replace(recent=merged, observations=counts), float(rows.t[changed][0])


def _changes(
    series: dict[Names, FittedSeries],
    rows: dict[Names, Series],
    ends: dict[Names, Position],
    layout: Layout,
    context: Context,
) -> tuple[dict[Names, Change], dict[Names, str]]:
    """What the rows bring to each series, and why those of some are refused."""

    def read(chosen: list[Names]) -> dict[Names, Change]:
        own = {names: rows[names] for names in chosen}
        check_bounds((Track(names, each.t, each, ends[names]) for names, each in own.items()), context.bounds)
        found = {}
        for names, each in own.items():
            seen = each.rows(each.t <= ends[names].time)
            fitted = series[names]._replace(end=ends[names])
            found[names] = Change(
                *(_corrected(fitted, seen, layout) if len(seen.t) else (fitted, np.inf)), None
            )
        for track in later_tracks(own, layout, ends):
            change = found[track.names]
            # The second pass through an hour, when the clocks go back, has no steps.
            found[track.names] = (
                change._replace(later=track)
                if len(track.times)
                else change._replace(fitted=change.fitted._replace(end=track.end))
            )
        return found

    return each_or_refused(read, list(rows))


def _apply(
    changes: list[Change], settings: Settings, context: Context, *, progress: bool
) -> list[FittedSeries]:
    """Each series after its change. One is chosen afresh while it is young, or if its fit saw a wrong row."""
    refits, found = {}, {}
    for i, change in enumerate(changes):
        fitted, rows = change.fitted, change.rows
        end = fitted.end if change.later is None else change.later.end
        if fitted.history.is_young or (fitted.holds_all and change.corrected <= fitted.history.chosen_at):
            count = (
                len(rows.t) if fitted.history.is_young else int((rows.t <= fitted.history.chosen_at).sum())
            )
            refits[i] = Track(fitted.names, end.times(rows.t[:count]), rows.rows(slice(count)), end)
    # Only a new choice needs the recipe.
    chosen = fit_tracks([*refits.values()], settings.recipe, context, progress=progress) if refits else []
    young = [changes[i].fitted.history.is_young for i in refits]
    for i, fitted, is_young in zip(refits, chosen, young, strict=True):
        old = changes[i].fitted
        if is_young:
            unheld = np.array(old.observations) - (~np.isnan(old.recent.y)).sum(0)
            history = fitted.history._replace(
                is_young=fitted.holds_all or fitted.history.is_young,
                hashed_from=max(fitted.history.hashed_from, float(old.recent.t[0])),
            )
            fitted = fitted._replace(
                history=history, observations=tuple((unheld + fitted.observations).tolist())
            )
        found[i] = fitted, changes[i].rows.rows(slice(len(refits[i].times), None))
    for i, change in enumerate(changes):
        if i not in found:
            fitted = change.fitted if change.later is None else change.fitted._replace(end=change.later.end)
            rows = change.rows.rows(slice(len(fitted.recent.t), None))
            found[i] = fitted._replace(state=None) if np.isfinite(change.corrected) else fitted, rows
    return absorb([found[i] for i in range(len(changes))], progress)


def _applied(
    changes: dict[Names, Change], settings: Settings, context: Context, distribute: Distribute
) -> dict[Names, FittedSeries]:
    idle = {
        names: each.fitted
        for names, each in changes.items()
        if each.later is None and np.isinf(each.corrected)
    }
    work = [each for names, each in changes.items() if names not in idle]
    return idle | {fitted.names: fitted for fitted in distribute(_apply, work, settings, context)}


def as_young(series: list[FittedSeries]) -> list[FittedSeries]:
    """Series that have just appeared, which are chosen afresh at each update until they have a history."""
    return [
        each._replace(history=each.history._replace(is_young=each.holds_all or each.history.is_young))
        for each in series
    ]


def _started(
    tracks: list[Track], settings: Settings, context: Context, distribute: Distribute
) -> dict[Names, FittedSeries]:
    fitted = distribute(fit_tracks, tracks, settings.recipe, context) if tracks else []
    return {each.names: each for each in as_young(fitted)}


def without(
    panel: FittedPanel, ids: Any, settings: Settings, context: Context, distribute: Distribute, totals: Levels
) -> FittedPanel:
    dropped = panel.named(ids)
    if any(is_total(each.end) for each in dropped):
        raise ValueError("A total cannot be dropped by itself. Drop its series, or fit with other totals.")
    gone = {each.names for each in dropped} | set(
        map(name_of, groups([each.end for each in dropped], totals))
    )
    kept = [each for each in panel.series if each.names not in gone]
    if not kept:
        raise ValueError("That would drop every series, or all that share a joint model. Fit again instead.")
    fresh = revised_totals(kept, {}, {}, panel.ends, totals)[1] if totals else []
    return panel._replace(series=[*kept, *_started(fresh, settings, context, distribute).values()])


def updated(
    panel: FittedPanel,
    table: RawTable,
    settings: Settings,
    context: Context,
    distribute: Distribute,
    totals: Levels,
) -> FittedPanel:
    series = {fitted.names: fitted for fitted in panel.series}
    arrived, unread = readable_rows(table, panel.layout, panel.ends, panel.calendar)
    changes, refused = _changes(series, arrived.known, arrived.ends, panel.layout, context)
    new, more = each_or_refused(
        lambda chosen: arrived.new_tracks(chosen, lambda tracks: check_bounds(tracks, context.bounds)),
        list(arrived.new),
    )
    if (refused := unread | refused | more) and not (changes or new):
        raise ValueError(f"{next(iter(refused.values()))} Nothing was changed.")
    if refused:
        warn(
            f"The rows of {listing([names[0] for names in refused])} are refused, "
            f"and the other series are updated. {next(iter(refused.values()))}"
        )
    warn_of_unseen_inputs(
        (
            (names, each.fitted.input_range, each.later.series.x)
            for names, each in changes.items()
            if each.later and not each.fitted.history.is_young
        ),
        panel.layout,
    )
    if new:
        note(f"New series: {listing([names[0] for names in new])}.")
    series |= _applied(changes, settings, context, distribute)
    series |= _started([*new.values()], settings, context, distribute)
    if totals:
        rows = {names: each.rows for names, each in changes.items()} | {
            names: track.series for names, track in new.items()
        }
        known, fresh = revised_totals(
            list(series.values()),
            rows,
            {names: each.corrected for names, each in changes.items()},
            panel.ends,
            totals,
        )
        ends, plain = {names: series[names].end for names in known}, Layout(time=panel.layout.time)
        changes, refused = _changes(series, known, ends, plain, context.of_totals())
        if refused:
            warn(
                f"The totals {listing([names[0] for names in refused])} are not up to date. "
                f"{next(iter(refused.values()))}"
            )
        series |= _applied(changes, settings, context, distribute)
        series |= _started(fresh, settings, context, distribute)
    return panel._replace(series=list(series.values()))
