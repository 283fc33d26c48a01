"""How a table holds its series."""

from dataclasses import dataclass

import numpy as np

AGGREGATES, MISSING_ROWS = ("sum", "mean", "last"), ("gap", "zero")


@dataclass(frozen=True)
class Layout:
    """The roles of the columns, and how to read them. With no `ids`, each target is a series.

    The user states some of it, and fitting finds the rest. Every later table is then read in the same way.
    """

    time: str | None = None
    ids: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    date_format: str | None = None
    timezone: str | None = None
    freq: str | None = None
    aggregate: str | None = None
    missing: str | None = None
    joint: bool = False
    """Whether the series are read side by side, as the columns of one."""
    time_parts: tuple[tuple[str, str], ...] = ()
    """For a time that is spread over several columns, pairs of a part, such as "year", and its column."""
    across: str | None = None
    """What the header holds, such as "date" or "month", if times run across the columns."""
    date_order: str | None = None
    """The format in which dates were read when fitting. It decides for later dates that fit two formats."""
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Each input that is a category, with its levels. The first is the reference level."""
    id_type: tuple[str, ...] = ()
    """The type in which `unique_id` goes back to the user's library, followed by any categories."""
    period_offset: int | None = None
    """For a `freq` such as "2W", where a period starts, which the first row settles."""
    past_inputs: tuple[str, ...] = ()
    """Those of the `inputs` that are known only up to the last row."""
    input_gaps: bool = False
    """Whether the model takes an input that is missing, as NaN."""

    @property
    def time_columns(self) -> tuple[str, ...]:
        return tuple(name for _, name in self.time_parts) or (() if self.time is None else (self.time,))

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.time_columns, *self.ids, *self.targets, *self.inputs)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The columns of `x`: a category has one for each level but its first, such as "kind=tv"."""
        levels = dict(self.levels)
        return tuple(
            each
            for name in self.inputs
            for each in [f"{name}={level}" for level in levels.get(name, ())[1:]] or [name]
        )

    @property
    def past_columns(self) -> np.ndarray:
        """For each column of `x`, whether it is known only up to the last row."""
        return np.array([self.input_of(i) in self.past_inputs for i in range(len(self.input_names))], bool)

    def input_of(self, column: int) -> str:
        """The input that a column of `x` comes from."""
        levels = dict(self.levels)
        return [name for name in self.inputs for _ in levels.get(name, ())[1:] or [name]][column]

    @property
    def absent_is_zero(self) -> bool:
        """Whether a period with no row is a zero. Unless the user says otherwise, an empty sum is."""
        return self.missing == "zero" or (
            self.missing is None and self.aggregate == "sum" and bool(self.freq)
        )
