"""What a recipe is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from ssmjax.tables.holidays import NamedDays
from ssmjax.tables.series import Series

if TYPE_CHECKING:
    from ssmjax.core.model import Model

Bounds: TypeAlias = tuple[float | None, float | None]
"""The least and the greatest possible value, where the user has said."""
CalendarInputs: TypeAlias = Callable[[pd.DatetimeIndex], np.ndarray]
"""From dates on the local clock to inputs, as rows by columns. To be saved, it must be an equinox module."""


def bounds_of(y: np.ndarray, stated: Bounds) -> tuple[float, float]:
    """The stated bounds, or else infinite ones; but data that was never negative stays so."""
    lower, upper = stated[0], np.inf if stated[1] is None else stated[1]
    return (-np.inf if upper <= 0 or (y < 0).any() else 0.0) if lower is None else lower, upper


@dataclass(frozen=True)
class Context:
    """What the table knows beyond the numbers."""

    seasons: tuple[float, ...] = ()
    """Periods in steps, shortest first, from the calendar (hourly: 24, 168, 8766) or the user."""
    seasons_stated: bool = False
    """Whether the user gave them. If not, a series may be too short for some, or may not show them."""
    regular: bool = True
    horizon: int | None = None
    """How far ahead the user will forecast, where that is known when fitting."""
    progress: bool = False
    dates: Callable[[np.ndarray], pd.DatetimeIndex] | None = None
    """The dates of any of the series' steps, such as `series.t`. None if its times are numbers."""
    holidays: NamedDays | None = None
    bounds: Bounds = (None, None)
    ragged: bool = False
    """Whether other series, of other lengths, are fitted with it and should share its compiled programs."""
    dated_by_end: bool | None = None
    """Whether a row's date is the last day of its period or the first, where that is known."""
    past_inputs: tuple[int, ...] = ()
    """The columns of `x` that are known only up to the last row."""
    labels: tuple = ()
    """The series' label in each id column."""
    epoch: int = 0
    """Its first step, on a clock that all the table's series share."""
    pooled: Any = None
    """What the recipe's panel stage has learned from the whole table, if the user asked for that."""

    def of_totals(self) -> "Context":
        """The context of a sum of series, which their bounds do not hold for."""
        return replace(self, bounds=(None, None))


class Choice(NamedTuple):
    """A model in the series' own units, ready to filter it from the start, and a line on what was chosen."""

    model: "Model"
    description: str
    warning: str | None = None
    calendar_inputs: CalendarInputs | None = None
    """Inputs that follow from the dates. Wherever the model runs, it gets them after the table's own."""
    earlier: Series | None = None
    """Rows from before the series' first, at negative steps, which the model is to see first."""


class PanelStage(Protocol):
    """How a recipe learns across a table: summarise each series, pool the summaries, and choose with that."""

    def summarize(self, series: Series, context: Context) -> Any: ...

    def pool(self, summaries: list) -> Any: ...

    def choose(self, series: Series, context: Context) -> Choice: ...


@dataclass(frozen=True)
class Recipe:
    """A way to choose a model. `fit` runs in float64, and raises ValueError on a series it cannot take."""

    fit: Callable[[Series, Context], Choice]
    minimum_length: int
    """The fewest observed values that `fit` takes."""
    inputs: Literal["optional", "required", "unused"] = "optional"
    joint: bool = False
    """Whether one model takes all the table's series as its columns."""
    needs_regular_times: bool = False
    uses_seasons: bool = True
    uses_holidays: bool = False
    keeps_bounds: bool = False
    """Whether its forecasts, and its fallback, keep to the user's bounds and to zero where the data does."""
    start: "Model | None" = None
    """The model that every series starts from, if there is one. The fallback keeps to its support."""
    panel: Callable[[], PanelStage] | None = None
    """Gives its panel stage, if it has one."""
