"""Reading a table as `Forecaster` does, with no model. Any warning that a test does not expect fails it."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ssmjax.tables.files.frames import as_table
from ssmjax.tables.files.read import read_table
from ssmjax.tables.layout import Layout
from ssmjax.tables.panel.known import arrived_rows, future_rows, future_tracks, later_tracks
from ssmjax.tables.panel.read import read_panel

STRICT = pytest.mark.filterwarnings("error::UserWarning")
MONTHS = pd.date_range("2019", periods=36, freq="MS")


def table_of(data, **options):
    """Text and bytes are a file's content."""
    if not isinstance(data, str | bytes):
        return as_table(data)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(data.encode() if isinstance(data, str) else data)
        return as_table(read_table(path, **options))


def read(data, **layout):
    return read_panel(table_of(data), Layout(**layout))


def ends(panel):
    return {track.names: track.end for track in panel.tracks}


def values(tracks):
    """Each series' values by the labels of their times, with None for a gap."""
    return {
        track.names[0]: {
            track.end.calendar.label(time): None if np.isnan(y) else y
            for time, y in zip(track.times, track.series.y, strict=True)
        }
        for track in getattr(tracks, "tracks", tracks)
    }


def later(panel, data):
    arrived = arrived_rows(table_of(data), panel.layout, ends(panel), panel.calendar)
    return values(later_tracks(arrived.known, panel.layout, arrived.ends))


def future(panel, horizon, data=None):
    rows = None if data is None else future_rows(table_of(data), panel.layout, ends(panel))[0]
    return {track.names[0]: track for track, _ in future_tracks(rows, panel.layout, ends(panel), horizon)}


def ahead(panel, horizon, name=None):
    """The labels of a series' next times."""
    track = future(panel, horizon)[name or panel.tracks[0].names[0]]
    return [track.end.calendar.label(time) for time in track.times]


def labels(times):
    return [str(time).removesuffix(" 00:00:00") for time in times]


def counting(times, start=0.5):
    """What `values` gives for a series that counts up."""
    return {label: start + i for i, label in enumerate(labels(times))}


def frame(times, **columns):
    return pd.DataFrame({"ds": times, "y": 0.5 + np.arange(len(times)), **columns})


def lines(header, row, times=MONTHS):
    """A file with a line `row(time, value)` for each time, whose values count up."""
    return "\n".join([header, *(row(time, 0.5 + i) for i, time in enumerate(times))]) + "\n"
