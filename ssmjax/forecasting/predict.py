"""What the models say of the coming rows: quantiles, or joint paths."""

import itertools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ssmjax.core.agreement import warn_if_paths_disagree
from ssmjax.core.observations import Observations
from ssmjax.forecasting import messages
from ssmjax.forecasting.fitted import Distribute, FittedPanel, FittedSeries
from ssmjax.forecasting.runner import Job, Output, Program, absorb, fallback_reason, run
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import FEW_SERIES
from ssmjax.forecasting.totals import LONGEST_DELAY, Levels, present
from ssmjax.forecasting.unseen import warn_of_unseen_inputs
from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.files.frames import Frame, as_table
from ssmjax.tables.limits import check_horizon, check_rows
from ssmjax.tables.output.levels import probabilities_of
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.panel.known import each_or_refused, future_rows, future_tracks
from ssmjax.tables.series import Series, Track, bucket
from ssmjax.tables.wording import listing, option, warn


def _without_models(outputs: list[Output]) -> list[tuple]:
    """Each output's values, and its fallback if one was used. A cluster then sends no model back."""
    return [
        (values, None if replaced is None else fitted._replace(message=fallback_reason(replaced, "steps")))
        for fitted, values, replaced in outputs
    ]


def _quantiles(jobs: list[Job], probabilities: np.ndarray, mean: bool, *, progress: bool) -> list[tuple]:
    steps = max(len(rows.t) for _, rows in jobs)
    # For a few series, spare steps cost far less than compiling for each horizon.
    is_padded = len(jobs) <= FEW_SERIES and any(fitted.model.runs_alone for fitted, _ in jobs)
    program = Program(
        programs.quantiles_and_mean if mean else programs.quantiles,
        lambda _: (probabilities,),
        length=bucket(steps, 64) if is_padded else None,
        by_row=True,
        scratch_bytes=1024 * len(probabilities) * steps,
        label="Forecasting" if progress else None,
    )
    return _without_models(run(program, jobs))


def _paths(jobs: list[Job], key: np.ndarray, num_samples: int, *, progress: bool) -> list[tuple]:
    program = Program(
        programs.paths,
        # Seeded by name, a series draws the same paths whichever others are in the table.
        lambda fitted: (key, np.uint32(zlib.crc32(str(fitted.names[0]).encode()))),
        (num_samples,),
        scratch_bytes=num_samples * (2**16 + 64 * len(jobs[0][1].t)),
        label="Sampling" if progress else None,
        repeats=num_samples,
    )
    return _without_models(run(program, jobs))


class Outlook(NamedTuple):
    """The series to forecast, each with its coming rows; and how to label and to reconcile the results."""

    jobs: list[Job]
    times: list[np.ndarray]
    places: list[np.ndarray]
    """For each time, the index of its step."""
    levels: Levels

    @property
    def series(self) -> list[FittedSeries]:
        return [fitted for fitted, _ in self.jobs]

    def run(self, distribute: Distribute, work: Callable, *arguments: Any) -> list[np.ndarray]:
        results = distribute(work, self.jobs, *arguments)
        messages.warn_of([fallback for _, fallback in results if fallback], stacklevel=6)
        return [values for values, _ in results]

    def quantiles(self, probabilities: np.ndarray, mean: bool, distribute: Distribute) -> list[np.ndarray]:
        if not self.levels:
            return self.run(distribute, _quantiles, probabilities, mean)
        from ssmjax.forecasting import dependence, reconcile  # SciPy's sparse algebra is slow to import.

        base = np.array(self.run(distribute, _quantiles, reconcile.PROBABILITIES, True))
        found = reconcile.quantiles(
            self.series, self.levels, base, dependence.loadings(self.series, distribute), probabilities
        )
        return list(found if mean else found[..., :-1])

    def paths(self, words: np.ndarray, count: int, distribute: Distribute) -> list[np.ndarray]:
        paths = self.run(distribute, _paths, words, count)
        if len(paths) < 2:
            return paths
        from ssmjax.forecasting import dependence, reconcile

        scores = dependence.loadings(self.series, distribute)
        if self.levels or dependence.are_related(scores):
            paths = dependence.coupled(paths, scores, np.random.default_rng(words))
        if not self.levels:
            return paths
        base = np.array(self.run(distribute, _quantiles, reconcile.PROBABILITIES, True))
        return list(reconcile.paths(self.series, self.levels, base, paths))


def _catch_up(series: list[FittedSeries], last: int, *, progress: bool) -> list[FittedSeries]:
    """Each series after gaps up to the step `last` of the shared clock."""
    jobs = []
    for fitted in series:
        end, t = fitted.end, np.arange(fitted.end.step + 1, last - fitted.end.epoch + 1)
        rows = Series(t, np.full(len(t), np.nan), None if end.x is None else np.tile(end.x, (len(t), 1)))
        jobs.append((fitted._replace(end=end._replace(step=t[-1], time=end.times(t)[-1])), rows))
    return absorb(jobs, progress)


def _in_step(series: list[FittedSeries], distribute: Distribute) -> list[FittedSeries]:
    """The series of a hierarchy, all up to its last time. Those that have ended are left out."""
    steps = np.array([each.end.epoch + int(each.end.step) for each in series])
    running = steps >= present(steps) - LONGEST_DELAY
    if ended := [each.names[0] for each in itertools.compress(series, ~running)]:
        warn(
            f"The rows of {listing(ended)} ended more than {LONGEST_DELAY} steps before most others'. "
            f"They are "
            f"left out, and count as zero in the totals."
        )
    late = list(itertools.compress(series, running & (steps < steps.max())))
    later = {each.names: each for each in distribute(_catch_up, late, int(steps.max()))}
    return [later.get(each.names, each) for each in itertools.compress(series, running)]


def look_ahead(
    panel: FittedPanel,
    horizon: int,
    future: Frame,
    repeats: int,
    levels: Levels,
    ids: Any,
    start: Callable,
    distribute: Distribute,
) -> Outlook:
    """The series' next times, which will fill `repeats` rows each. `start` fits those that have no
    rows yet."""
    check_horizon(horizon)
    layout, series, given = panel.layout, panel.series, None
    if future is not None:
        if not layout.inputs and all(each.end.calendar.regular for each in series):
            raise ValueError(
                f"{option('future')} has no use here, since the models were fitted without "
                f"{option('inputs')}."
            )
        given, new = future_rows(as_table(future), layout, panel.ends)
        if new and panel.pooled is not None and not levels:
            nothing = Series(np.zeros(1), np.full(1, np.nan), np.full((1, len(layout.input_names)), np.nan))
            series = series + start(
                [Track(names, np.array([end.time]), nothing, end) for names, end in new.items()]
            )
    wanted = series if ids is None else panel._replace(series=series).named(ids)
    series = _in_step(series, distribute) if levels else wanted
    check_rows(int(horizon) * repeats * sum(len(fitted.names) for fitted in series), "The forecast")
    ends = {fitted.names: fitted.end for fitted in series}

    def ahead(chosen: list) -> dict:
        return dict(
            zip(
                chosen,
                future_tracks(given, layout, {names: ends[names] for names in chosen}, int(horizon)),
                strict=True,
            )
        )

    # A total needs every one of its series, and a lack that all series share is the table's.
    tracks, refused = (
        (ahead(list(ends)), {}) if given is None or levels else each_or_refused(ahead, list(ends))
    )
    if refused and not tracks:
        raise ValueError(next(iter(refused.values())))
    if refused:
        warn(
            f"The forecast leaves out {listing([names[0] for names in refused])}. "
            f"{next(iter(refused.values()))}"
        )
    jobs = [(fitted, tracks[fitted.names][0].series) for fitted in series if fitted.names in tracks]
    warn_of_unseen_inputs(((fitted.names, fitted.input_range, rows.x) for fitted, rows in jobs), layout)
    with jax.enable_x64(True):
        warn_if_paths_disagree(
            jobs[0][0].model, jobs[0][0].state, Observations(jobs[0][1].t, None, jobs[0][1].x)
        )
    found = [tracks[fitted.names] for fitted, _ in jobs]
    return Outlook(jobs, [track.times for track, _ in found], [places for _, places in found], levels)


def forecast_table(
    outlook: Outlook, columns: dict[str, float], mean: bool, calendar: Calendar, distribute: Distribute
) -> pd.DataFrame:
    values = outlook.quantiles(probabilities_of(columns), mean, distribute)
    blocks = (
        (fitted.names, {"ds": times}, own[places])
        for fitted, times, places, own in zip(
            outlook.series, outlook.times, outlook.places, values, strict=True
        )
    )
    return long_table(blocks, [*columns, *["forecast-mean"] * mean], calendar)


def _threefry_data(key: Any) -> np.ndarray:
    """The two words of a Threefry key, from a seed or from a key of any generator.

    Under `vmap`, the other generators use only a batch's first key, so a series' paths would not be its own.
    """
    if isinstance(key, int | np.integer):
        with jax.enable_x64(True):
            key = jax.random.key(key, impl="threefry2x32")
    is_typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(key) if is_typed else key)
    if words.dtype != np.uint32 or words.ndim != 1:
        raise TypeError(f"key must be a whole number or one JAX key, such as jax.random.key(0); got {key!r}.")
    return words if len(words) == 2 else np.random.SeedSequence(words).generate_state(2)


def paths_table(
    outlook: Outlook, key: Any, count: int, calendar: Calendar, distribute: Distribute
) -> pd.DataFrame:
    paths = outlook.paths(_threefry_data(key), count, distribute)
    blocks = (
        (fitted.names, {"ds": np.tile(times, count)}, np.concatenate(np.moveaxis(own[places], -1, 0)))
        for fitted, times, places, own in zip(
            outlook.series, outlook.times, outlook.places, paths, strict=True
        )
    )
    table = long_table(blocks, ["y"], calendar)
    table.insert(2, "sample", np.arange(len(table)) // len(outlook.times[0]) % count)
    return table
