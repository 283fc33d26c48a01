"""What a recipe is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ssmjax.core.model import Model
from ssmjax.tables.series import Series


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


class Choice(NamedTuple):
    """A model in the series' own units, ready to filter it from the start, and a line on what was chosen."""

    model: Model
    description: str
    warning: str | None = None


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
