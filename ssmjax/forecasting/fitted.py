"""What a Forecaster keeps of each series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssmjax.core.model import Model, State
from ssmjax.models.known_inputs import KnownInputs
from ssmjax.models.naive import naive_for
from ssmjax.recipes.base import CalendarInputs
from ssmjax.tables.calendars.calendar import YEAR, Calendar
from ssmjax.tables.layout import Layout
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.panel.grid import times_at
from ssmjax.tables.series import Names, Position, Series

RECENT_ROWS = 200
_KNOWN_YEARS, _MOST_KNOWN_STEPS = 100, 100_000
FALLBACK = "naive (the last value)"


class FittedSeries(NamedTuple):
    """A series' model and state. Nothing here grows with the data."""

    names: Names
    model: Model
    state: State
    end: Position
    recent: Series
    """The last rows, without inputs, for plots and for the fallback."""
    observations: tuple[int, ...]
    status: str = "ok"
    description: str = ""
    message: str = ""
    calendar_inputs: CalendarInputs | None = None
    input_range: np.ndarray | None = None
    """The least and the greatest value of each of the table's inputs in training."""

    def model_rows(self, series: Series) -> Series:
        """The rows with the inputs that the model takes: the table's, then the calendar's; or none."""
        if not self.model.input_size:
            return series._replace(x=None)
        if self.calendar_inputs is None:
            return series
        columns = np.asarray(self.calendar_inputs(self.end.dates(series.t)), dtype=float)
        return series._replace(x=columns if series.x is None else np.hstack([series.x, columns]))

    def model_with_calendar(self) -> Model:
        """A model that takes the table's inputs alone: it knows the calendar's for many steps to come."""
        if self.calendar_inputs is None:
            return self.model
        ahead = np.clip(_KNOWN_YEARS * YEAR / self.end.calendar.span, 0, _MOST_KNOWN_STEPS)
        return KnownInputs(self.model, self.calendar_inputs(self.end.dates(np.arange(self.end.step + ahead))))

    def as_fallback(self, reason: str) -> "FittedSeries":
        """This series with the naive model, which has seen no rows yet, in place of its own."""
        return self._replace(
            model=naive_for(self.model, self.recent.y),
            state=None,
            status="fallback",
            description=FALLBACK,
            message=reason,
            calendar_inputs=None,
        )


class FittedPanel(NamedTuple):
    """All that fitting finds."""

    layout: Layout
    calendar: Calendar
    """The calendar of most series. Each series' own is in its `end`."""
    library: str
    series: list[FittedSeries]

    @property
    def ends(self) -> dict[Names, Position]:
        return {each.names: each.end for each in self.series}

    def recent_table(self) -> pd.DataFrame:
        times = times_at(self.ends, {each.names: each.recent.t for each in self.series})
        blocks = ((each.names, {"ds": times[each.names]}, each.recent.y) for each in self.series)
        return long_table(blocks, ["y"], self.calendar)

    def summary_table(self) -> pd.DataFrame:
        rows = [
            (name, count, each.status, each.description, str(each.message))
            for each in self.series
            for name, count in zip(each.names, each.observations, strict=True)
        ]
        return pd.DataFrame(rows, columns=["unique_id", "observations", "status", "model", "message"])


Distribute = Callable[..., list]
"""`distribute(work, items, *arguments)` with a Forecaster's client: see `runtime.cluster`."""


def latest(*parts: Series) -> Series:
    t = np.concatenate([part.t[-RECENT_ROWS:] for part in parts])
    y = np.concatenate([part.y[-RECENT_ROWS:] for part in parts])
    return Series(t[-RECENT_ROWS:], y[-RECENT_ROWS:], None)


def count_values(series: Series, before: tuple[int, ...] = (0,)) -> tuple[int, ...]:
    return tuple(((~np.isnan(series.y)).sum(axis=0) + np.array(before)).tolist())
