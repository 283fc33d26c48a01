"""What the user asked of a Forecaster, and reading a table accordingly. That needs no JAX."""

import numbers
import zoneinfo
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ssmjax.forecasting.bounds import check_bounds
from ssmjax.recipes import JOINT_NAMES, check_model_name, find_recipe
from ssmjax.recipes.base import Bounds, Context, Recipe
from ssmjax.tables.calendars.calendar import YEAR
from ssmjax.tables.holidays import Holidays, named_days
from ssmjax.tables.layout import AGGREGATES, MISSING_ROWS, Layout
from ssmjax.tables.limits import check_horizon
from ssmjax.tables.panel.read import Panel, read_panel
from ssmjax.tables.panel.resample import read_frequency
from ssmjax.tables.table import RawTable
from ssmjax.tables.wording import listing, option

if TYPE_CHECKING:
    from ssmjax.core.model import Model


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    if names is None:
        return ()
    return (str(names),) if isinstance(names, str | int) else tuple(map(str, names))


def as_totals(totals: Iterable[str | Iterable[str]] | None) -> tuple[tuple[str, ...], ...]:
    if isinstance(totals, str | bool):
        raise TypeError(
            f'{option("totals")} is a list of levels, each a list of id columns: [[], ["state"]].'
        )
    return tuple(map(as_names, totals or ()))


def as_seasons(season_length: float | Sequence[float] | None) -> tuple[float, ...] | None:
    if season_length is None:
        return None
    periods = np.atleast_1d(np.array(season_length, dtype=object)).tolist()
    if not all(
        isinstance(each, numbers.Real) and (each == 1 or 2 <= float(each) < np.inf) for each in periods
    ):
        raise ValueError(
            f"{option('season_length')} must be at least 2 steps, or 1 for no season; got {season_length}."
        )
    return tuple(sorted({float(each) for each in periods if each != 1}))


def _is_model(value: object) -> bool:
    from ssmjax.core.model import Model

    return isinstance(value, Model)


@dataclass(frozen=True)
class Settings:
    """The arguments of `Forecaster` that a saved file keeps, under the same names."""

    model: "str | Model"
    target: tuple[str, ...]
    inputs: tuple[str, ...]
    time: tuple[str, ...]
    id: tuple[str, ...]
    season_length: tuple[float, ...] | None
    horizon: int | None
    learn: bool
    date_format: str | None
    timezone: str | None
    freq: str | None
    aggregate: str | None
    missing: str | None
    holidays: Holidays | None
    bounds: Bounds | None
    past_inputs: tuple[str, ...] = ()
    pool: bool = False
    totals: tuple[tuple[str, ...], ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.model, str):
            if not self.learn:
                raise ValueError(
                    "learn=False needs a model object: a name has no parameters until it is fitted."
                )
            check_model_name(self.model)
        elif not _is_model(self.model):
            raise TypeError(f"model must be a name, such as 'auto', or an ssmjax.Model; got {self.model!r}.")
        if self.horizon is not None:
            check_horizon(self.horizon)
        if self.freq is not None:
            read_frequency(self.freq)
        for name, value, choices in (
            ("aggregate", self.aggregate, AGGREGATES),
            ("missing", self.missing, MISSING_ROWS),
        ):
            if value not in (None, *choices):
                raise ValueError(f"{option(name)} must be one of {listing(choices)}; got {value!r}.")
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
                raise ValueError(
                    f"There is no time zone {self.timezone!r}. Names look like Europe/Berlin."
                ) from None

    @property
    def model_name(self) -> str:
        return self.model if isinstance(self.model, str) else type(self.model).__name__

    @property
    def recipe(self) -> Recipe:
        """The recipe that chooses each series' model. Forecasting from a fitted series never needs it."""
        from ssmjax.forecasting.fitting import recipe_for

        return find_recipe(self.model) if isinstance(self.model, str) else recipe_for(self.model, self.learn)

    @property
    def layout(self) -> Layout:
        """The part of the table's layout that the user stated."""
        return Layout(
            time=next(iter(self.time), None),
            time_parts=tuple(("", name) for name in self.time) if len(self.time) > 1 else (),
            ids=self.id,
            targets=self.target,
            inputs=(*self.inputs, *self.past_inputs),
            past_inputs=self.past_inputs,
            date_format=self.date_format,
            timezone=self.timezone,
            freq=self.freq,
            aggregate=self.aggregate,
            missing=self.missing,
            input_gaps=isinstance(self.model, str) and self.model == "auto",
            joint=self.model in JOINT_NAMES if isinstance(self.model, str) else self.recipe.joint,
        )

    def context(self, layout: Layout, horizon: int | None, progress: bool) -> Context:
        """What a recipe is told of every series alike."""
        stated = self.season_length is not None
        return Context(
            self.season_length or (),
            stated,
            horizon=horizon and int(horizon),
            progress=progress,
            holidays=None if self.holidays is None else named_days(self.holidays),
            bounds=self.bounds or (None, None),
            past_inputs=tuple(np.flatnonzero(layout.past_columns).tolist()),
            dated_by_end=read_frequency(self.freq).labelled_by_end if self.freq and self.aggregate else None,
        )

    def read(self, table: RawTable) -> Panel:
        """Read the table, and refuse it if the model cannot take tables of its kind."""
        if not isinstance(self.model, str):  # A name's recipe would load JAX, so it waits for the table.
            self._check_options()
        panel = read_panel(table, self.layout)
        check_bounds(panel.tracks, self.bounds)
        self._check_options()
        self._check_panel(panel)
        return panel

    def _check_options(self) -> None:
        recipe, name = self.recipe, self.model_name
        if recipe.inputs == "required" and not self.inputs:
            raise ValueError(f"The model {name} needs inputs. Name their columns with {option('inputs')}.")
        if recipe.inputs == "unused" and self.inputs:
            raise ValueError(
                f"The model {name} takes no inputs. Leave {option('inputs')} out, or choose another model."
            )
        takes = {
            "holidays": recipe.uses_holidays,
            "bounds": recipe.keeps_bounds,
            "pool": recipe.panel is not None,
            "past_inputs": self.layout.input_gaps,
        }
        takes["totals"] = not recipe.joint and (
            not self.inputs or (isinstance(self.model, str) and recipe.inputs == "optional")
        )
        for setting, taken in takes.items():
            if getattr(self, setting) and not taken:
                raise ValueError(
                    f"The model {name} does not take {option(setting)}. "
                    f"Leave it out, or use {option('model', 'auto')}."
                )

    def _check_panel(self, panel: Panel) -> None:
        from ssmjax.core.checks import ANY_INPUTS
        from ssmjax.forecasting.fitting import series_taken

        recipe, name, calendar = self.recipe, self.model_name, panel.calendar
        if self.holidays is not None and not (
            calendar.has_dates
            and calendar.dtype != "duration"
            and calendar.regular
            and calendar.span < YEAR / 3
        ):
            raise ValueError(
                f"{option('holidays')} needs regular dates at most a quarter apart, but the times come "
                f"{calendar}. Leave it out, or give the series periods with {option('freq')}."
            )
        if recipe.needs_regular_times and not all(track.end.calendar.regular for track in panel.tracks):
            raise ValueError(
                f"The model {name} moves in equal steps, but column {panel.layout.time!r} is irregular. "
                f"Give it periods with {option('freq')}, or use a model in continuous time, such as "
                f"{option('model', 'gp')}."
            )
        if not isinstance(self.model, str):
            count, inputs = len(panel.tracks[0].names), len(panel.layout.input_names)
            takes = (
                inputs
                if self.model.input_size == ANY_INPUTS or self.recipe.inputs == "optional"
                else self.model.input_size
            )
            needs = (series_taken(self.model, self.learn) or count, takes)
            if needs != (count, inputs):
                raise ValueError(
                    f"This {name} takes {needs[0]} series and {needs[1]} inputs, "
                    f"but the table gives {count} and {inputs}."
                    + " A category counts as one input for each level but its first."
                    * bool(panel.layout.levels)
                )
