"""What a Forecaster keeps of each series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssmjax.core.model import Model, State
from ssmjax.forecasting.unseen import input_range
from ssmjax.models.known_inputs import KnownInputs
from ssmjax.models.naive import naive_for
from ssmjax.recipes.base import CalendarInputs
from ssmjax.tables.calendars.calendar import YEAR, Calendar
from ssmjax.tables.cells.names import key
from ssmjax.tables.layout import Layout
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.panel.grid import times_at
from ssmjax.tables.series import Names, Position, Series, observed
from ssmjax.tables.wording import listing

RECENT_ROWS = 200
REVISABLE_ROWS = 100
"""At least this many of the latest rows can be corrected."""
_HASHES = 1000
_KNOWN_YEARS, _MOST_KNOWN_STEPS = 100, 100_000
FALLBACK = "naive (the last value)"


def row_hashes(rows: Series) -> np.ndarray:
    """A checksum of each row's step and values, to the precision of float32."""
    numbers = (
        np.nan_to_num(np.column_stack([rows.t, rows.y]), nan=np.pi).clip(-1e38, 1e38).astype(np.float32) + 0
    )
    mixed = np.zeros(len(numbers), np.uint64)
    for column in numbers.view(np.uint32).T:
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ column) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(32)).astype(np.uint32)


_NO_ROWS = row_hashes(Series(np.arange(-_HASHES, 0.0), np.full(_HASHES, np.nan), None))
"""The checksums of the empty rows before a series' start."""


class History(NamedTuple):
    """What lets an update correct recent rows, and know older ones again."""

    step: float = -1.0
    state: State = None
    """The state after the row at `step`, from which the recent rows can be filtered again."""
    hashes: np.ndarray = _NO_ROWS
    """A checksum of each of the rows just before the recent ones."""
    hashed_from: float = 0.0
    """The first step that has one."""
    hash_of_all: int = 0
    """The sum of the checksums of all observed rows before the recent ones, to know a whole history again."""
    chosen_at: float = -1.0
    """The last step that the recipe saw."""
    is_young: bool = False
    """Whether each update chooses the model afresh: a new series', a short one's, or a fallback's."""


class FittedSeries(NamedTuple):
    """A series' model and state. Its size has a bound, however long the series is."""

    names: Names
    model: Model
    state: State
    end: Position
    recent: Series
    """The last rows, for plots, for corrections and for the fallback."""
    observations: tuple[int, ...]
    status: str = "ok"
    description: str = ""
    message: str = ""
    calendar_inputs: CalendarInputs | None = None
    input_range: np.ndarray | None = None
    """The least and the greatest value of each of the table's inputs in training."""
    history: History = History()

    @property
    def holds_all(self) -> bool:
        """Whether the recent rows are all that the series has had."""
        return bool(self.recent.t[0] == 0 and self.history.step < 0)

    def remembering(self, rows: Series) -> "FittedSeries":
        """The series with these later rows among its recent ones. Its state stays as it is."""
        both, history = self.recent.followed_by(rows), self.history
        if len((old := both.rows(slice(-RECENT_ROWS))).t):
            hashes = row_hashes(old)
            # Counted back from the first recent row, which on irregular times is only about right.
            history = history._replace(
                hashes=np.concatenate([history.hashes, hashes])[-_HASHES:],
                hashed_from=max(history.hashed_from, float(both.t[-RECENT_ROWS] - _HASHES)),
                hash_of_all=(history.hash_of_all + int(hashes[observed(old.y)].sum(dtype=np.uint32))) % 2**32,
            )
        return self._replace(
            recent=both.rows(np.arange(len(both.t))[-RECENT_ROWS:]),
            observations=count_values(rows, self.observations),
            input_range=None if self.input_range is None else input_range(rows, self.input_range),
            history=history,
        )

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
            history=self.history._replace(step=-1.0, state=None, is_young=True),
        )


class FittedPanel(NamedTuple):
    """All that fitting finds."""

    layout: Layout
    calendar: Calendar
    """The calendar of most series. Each series' own is in its `end`."""
    library: str
    series: list[FittedSeries]
    pooled: Any = None
    """What the series have learned from each other, which new ones start from."""

    @property
    def ends(self) -> dict[Names, Position]:
        return {each.names: each.end for each in self.series}

    def named(self, ids: Any) -> list[FittedSeries]:
        """The series with this name or these names, in the panel's order. An unknown name is refused."""
        wanted = {key(name) for name in ([ids] if np.isscalar(ids) else ids)}
        known = {key(name): name for each in self.series for name in each.names}
        if not wanted or wanted - set(known):
            raise ValueError(
                f"Name some of the series {listing([*known.values()])}; "
                f"got {listing(sorted(wanted - set(known))) or 'none'}."
            )
        return [each for each in self.series if wanted & set(map(key, each.names))]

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


def count_values(series: Series, before: tuple[int, ...] = (0,)) -> tuple[int, ...]:
    return tuple(((~np.isnan(series.y)).sum(axis=0) + np.array(before)).tolist())
