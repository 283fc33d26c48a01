"""Each row beside the forecast that was made one step before it."""

import numpy as np
import pandas as pd

from ssmjax.forecasting.fitted import Distribute, FittedPanel, FittedSeries
from ssmjax.forecasting.peers import informed
from ssmjax.forecasting.runner import Job, Program, attempt, rewound, started
from ssmjax.forecasting.runtime import programs
from ssmjax.tables.output.levels import probabilities_of
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.panel.known import arrived_rows, later_tracks, whole_tracks_of
from ssmjax.tables.series import Track, bucket
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing, warn


def one_step_start(fitted: FittedSeries, track: Track) -> Job:
    """The latest state from before the track's rows, and all the rows from there to the track's end."""
    first = track.series.t[0]
    if first > fitted.end.step:
        return fitted, track.series
    if first > max(fitted.history.step, fitted.recent.t[0] - 1):
        earlier, held = rewound([fitted])[0]
        return earlier, held.rows(held.t < first).followed_by(track.series)
    return fitted._replace(state=None), track.series


def _judge(
    pairs: list[tuple[FittedSeries, Track]], probabilities: np.ndarray, *, progress: bool
) -> list[np.ndarray]:
    jobs = started([one_step_start(*pair) for pair in pairs])
    length = bucket(max(len(rows.t) for _, rows in jobs), 4)
    program = Program(
        programs.one_step,
        lambda _: (probabilities,),
        length=length,
        by_row=True,
        repeats=64,
        scratch_bytes=4096 * length,
        label="Monitoring" if progress else None,
    )
    return [
        values[-len(track.times) :] for values, (_, track) in zip(attempt(program, jobs), pairs, strict=True)
    ]


def monitor_table(
    panel: FittedPanel, table: RawTable, columns: dict[str, float], distribute: Distribute
) -> pd.DataFrame:
    arrived = arrived_rows(table, panel.layout, panel.ends, panel.calendar)
    if not arrived.known:
        raise ValueError(
            f"No model was fitted for {listing([names[0] for names in arrived.new])}. "
            f"Update with those rows first."
        )
    if arrived.new:
        warn(f"No model was fitted for {listing([names[0] for names in arrived.new])}, so they are left out.")
    later = {names: rows for names, rows in arrived.known.items() if (rows.t > panel.ends[names].time).all()}
    earlier = {names: rows for names, rows in arrived.known.items() if names not in later}
    tracks = {
        track.names: track
        for track in [
            *later_tracks(later, panel.layout, panel.ends),
            *whole_tracks_of(earlier, panel.layout, panel.ends),
        ]
    }
    series = {each.names: each for each in informed(panel, [*tracks.values()]).series}
    pairs = [
        (series[names], tracks[names])
        for names in arrived.known
        if names in tracks and len(tracks[names].times)
    ]
    blocks = []
    for (_, track), values in zip(pairs, distribute(_judge, pairs, probabilities_of(columns)), strict=True):
        shown = (track.times >= arrived.known[track.names].t.min(initial=track.times[-1])) | (
            track.names in later and panel.layout.absent_is_zero
        )
        blocks.append(
            (
                track.names,
                {"ds": track.times[shown]},
                np.concatenate([track.series.y[..., None], values], -1)[shown],
            )
        )
    found = long_table(blocks, ["y", *columns, "probability"], panel.calendar)
    low, high = (found[pick(columns, key=columns.__getitem__)] for pick in (min, max))
    return found.assign(surprise=(found["y"] < low) | (found["y"] > high))
