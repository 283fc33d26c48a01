"""Forecasts for tables, with any model."""

import numbers
import os
import warnings
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ssmjax.core.checks import check_whole
from ssmjax.core.model import Model, State
from ssmjax.core.progress import on_terminal
from ssmjax.forecasting import messages, saving
from ssmjax.forecasting.backtest import Windows, backtest_tracks
from ssmjax.forecasting.fitting import (
    FALLBACK,
    Record,
    fit_records,
    recipe_for,
    series_taken,
    update_records,
    with_remark,
)
from ssmjax.forecasting.metrics import score_backtest
from ssmjax.forecasting.predict import NOT_FINITE, forecast_quantiles, plan, sample_paths
from ssmjax.forecasting.revisit import components_table, fitted_tracks, later_tracks, recent_table
from ssmjax.forecasting.runtime.cluster import spread
from ssmjax.forecasting.saving import Fitted
from ssmjax.recipes import check_model_name, find_recipe
from ssmjax.recipes.base import Context, Recipe
from ssmjax.tables.frames import Frame, from_pandas, to_pandas
from ssmjax.tables.layout import Layout, listing
from ssmjax.tables.levels import Level, probabilities_of, quantile_columns
from ssmjax.tables.limits import check_horizon, check_rows
from ssmjax.tables.output import long_table
from ssmjax.tables.panel import Name, Panel, read_panel


def _as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    if names is None:
        return ()
    return (str(names),) if isinstance(names, str | int) else tuple(map(str, names))


def _as_seasons(season_length: float | Sequence[float] | None) -> tuple[float, ...] | None:
    if season_length is None:
        return None
    periods = np.atleast_1d(np.array(season_length, dtype=object)).tolist()
    if not all(
        isinstance(each, numbers.Real) and (each == 1 or 2 <= float(each) < np.inf) for each in periods
    ):
        raise ValueError(
            f"`season_length=` must be at least 2 steps, or 1 for no season; got {season_length}."
        )
    return tuple(sorted({float(each) for each in periods if each != 1}))


class Forecaster:
    """Fits a model to each series of a table, and forecasts, updates, backtests and saves them.

    Args:
        model: "auto", "gp", "student-t", "online-gp", "seasonal", "switching" or "gpssm"; or an
            `ssmjax.Model`, which sees the data in its own units, with time counted in steps.
        target: The column or columns to forecast. Like `time` and `id`, it is found if there is one reading.
        inputs: Columns that help to explain the target, and whose future values you know.
        time: The column of dates or numbers.
        id: The column that names the series of a long table.
        season_length: One period or several, in steps, in place of those that the dates imply. 1 means none.
        horizon: How far ahead you will forecast, for models that learn with that in mind.
        learn: Whether to fit the parameters of a `Model` to each series, or to use them as they are.
        date_format: How dates in text are written, such as "%d/%m/%Y".
        timezone: The zone whose clock the series follow, such as "Europe/Berlin".
        client: A `dask.distributed.Client` to spread the series over.
        progress: Whether a terminal shows progress bars.
    """

    def __init__(
        self,
        model: str | Model = "auto",
        *,
        target: str | Sequence[str] | None = None,
        inputs: str | Sequence[str] | None = None,
        time: str | None = None,
        id: str | None = None,
        season_length: float | Sequence[float] | None = None,
        horizon: int | None = None,
        learn: bool = True,
        date_format: str | None = None,
        timezone: str | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> None:
        if not isinstance(model, str | Model):
            raise TypeError(f"model must be a name, such as 'auto', or an ssmjax.Model; got {model!r}.")
        if isinstance(model, str) and not learn:
            raise ValueError("learn=False needs a model object: a name has no parameters until it is fitted.")
        if isinstance(model, str):
            check_model_name(model)
        if horizon is not None:
            check_horizon(horizon)
        if timezone is not None:
            try:
                zoneinfo.ZoneInfo(timezone)
            except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
                raise ValueError(
                    f"There is no time zone {timezone!r}. Names look like Europe/Berlin."
                ) from None
        self.client, self.progress = client, progress
        self._model, self._learn = model, learn
        self._seasons, self._horizon = _as_seasons(season_length), horizon and int(horizon)
        time, id = (None if name is None else str(name) for name in (time, id))
        self._stated = Layout(time, id, _as_names(target), _as_names(inputs), date_format, timezone)
        self._result: Fitted | None = None
        self._lapses: dict[int, Record] = {}

    def __repr__(self) -> str:
        if self._result is None:
            return f"<Forecaster: {self._model_name}, not fitted>"
        count = sum(len(record.names) for record in self._result.records)
        return f"<Forecaster: {self._model_name}, {count} series, {self._result.calendar}>"

    @property
    def _model_name(self) -> str:
        return self._model if isinstance(self._model, str) else type(self._model).__name__

    @property
    def _recipe(self) -> Recipe:
        """Only fitting needs this, so a loaded Forecaster does not depend on what its model's name means."""
        return (
            find_recipe(self._model) if isinstance(self._model, str) else recipe_for(self._model, self._learn)
        )

    @property
    def _fitted(self) -> Fitted:
        if self._result is None:
            raise ValueError("This Forecaster has seen no data. Call fit first.")
        return self._result

    def _spread(self, work: Any, items: list, *arguments: Any) -> list:
        return spread(work, items, *arguments, client=self.client, progress=self.progress)

    def _prepare(self, data: Frame, horizon: int | None) -> tuple[Panel, Context, str]:
        """Read the table, and refuse it if the model cannot take tables of its kind."""
        recipe, name, inputs = self._recipe, self._model_name, self._stated.inputs
        if recipe.inputs == "required" and not inputs:
            raise ValueError(f"The model {name} needs inputs. Name their columns with `inputs=`.")
        if recipe.inputs == "unused" and inputs:
            raise ValueError(
                f"The model {name} takes no inputs. Leave `inputs=` out, or choose another model."
            )
        table, library = to_pandas(data)
        panel = read_panel(table, self._stated, recipe.joint)
        if recipe.needs_regular_times and not panel.calendar.regular:
            raise ValueError(
                f"The model {name} moves in equal steps, but column {panel.layout.time!r} is irregular. "
                "Resample the series, or use a model in continuous time, such as `model=gp`."
            )
        if isinstance(self._model, Model):
            count = len(panel.tracks[0].names)
            needs = (series_taken(self._model, self._learn) or count, self._model.input_size)
            if needs != (count, len(inputs)):
                raise ValueError(
                    f"This {name} takes {needs[0]} series and {needs[1]} inputs, "
                    f"but the table gives {count} and {len(inputs)}."
                )
        stated = self._seasons is not None
        seasons = panel.calendar.seasons if self._seasons is None else self._seasons
        messages.report_panel(panel, list(table.columns), seasons if recipe.uses_seasons else None)
        if isinstance(self._model, str):
            messages.warn_of_still_inputs(panel)
        alone = self.progress and self.client is None and len(panel.tracks) == 1 and on_terminal()
        return panel, Context(seasons, stated, panel.calendar.regular, horizon, alone), library

    def fit(self, data: Frame) -> Self:
        """Choose and fit a model for each series of a dataframe or file, and filter the series with it."""
        panel, context, library = self._prepare(data, self._horizon)
        records = self._spread(fit_records, panel.tracks, self._recipe, context)
        messages.report_choices(records)
        self._result, self._lapses = Fitted(panel.layout, panel.calendar, library, records), {}
        return self

    def update(self, data: Frame) -> Self:
        """Absorb later rows of any of the series, without fitting again. A refusal changes nothing."""
        old = self._fitted.records
        tracks, records = later_tracks(to_pandas(data)[0], self._fitted), list(old)
        for i, track in tracks.items():
            records[i] = old[i]._replace(end=track.end)
        moved = [i for i, track in tracks.items() if len(track.times)]
        for i, record in zip(
            moved, self._spread(update_records, [(old[i], tracks[i]) for i in moved]), strict=True
        ):
            records[i] = with_remark(record)
        messages.warn_of([records[i] for i in moved if records[i].status != old[i].status], stacklevel=3)
        self._result, self._lapses = self._fitted._replace(records=records), {}
        return self

    def _look_ahead(self, horizon: int, future: Frame, width: int, work: Any, *arguments: Any) -> list[tuple]:
        """For each record: its names, its next times, and `width` values for each."""
        check_horizon(horizon)
        layout, calendar, _, records = self._fitted
        check_rows(int(horizon) * width * sum(len(record.names) for record in records), "The forecast")
        aheads = plan(
            records, layout, calendar, int(horizon), None if future is None else to_pandas(future)[0]
        )
        results = self._spread(work, aheads, *arguments)
        self._lapses = {
            i: records[i]._replace(status="fallback", description=FALLBACK, message=NOT_FINITE)
            for i, (_, lapsed) in enumerate(results)
            if lapsed
        }
        messages.warn_of(list(self._lapses.values()))
        return [
            (ahead.record.names, ahead.times, values)
            for ahead, (values, _) in zip(aheads, results, strict=True)
        ]

    def _as_frame(self, table: pd.DataFrame) -> Frame:
        return from_pandas(table, self._fitted.library, self._fitted.calendar.dtype)

    def predict(self, horizon: int, level: Level = None, *, future: Frame = None) -> Frame:
        """The median `forecast` for the next `horizon` steps, and an interval for each `level`, in percent.

        `future` holds the inputs' coming values, with the time column and, if they differ by series, the id.
        """
        columns = quantile_columns(level)
        results = self._look_ahead(horizon, future, 1, forecast_quantiles, probabilities_of(columns))
        blocks = ((names, {"ds": times}, values) for names, times, values in results)
        return self._as_frame(long_table(blocks, list(columns), self._fitted.calendar))

    def sample(
        self, horizon: int, num_samples: int = 100, *, key: int | PRNGKeyArray, future: Frame = None
    ) -> Frame:
        """Joint paths, as the columns `unique_id`, `ds`, `sample` and `y`. `key` is a JAX key or a seed."""
        check_whole(num_samples, "num_samples", 1)
        with jax.enable_x64(True):
            bits = np.asarray(
                jax.random.key_data(jax.random.key(key) if isinstance(key, int | np.integer) else key)
            )
        count = int(num_samples)
        results = self._look_ahead(horizon, future, count, sample_paths, bits, count)
        blocks = (
            (names, {"ds": np.tile(times, count)}, np.concatenate(np.moveaxis(values, -1, 0)))
            for names, times, values in results
        )
        table = long_table(blocks, ["y"], self._fitted.calendar)
        table.insert(2, "sample", np.arange(len(table)) // horizon % count)
        return self._as_frame(table)

    def backtest(
        self,
        data: Frame,
        horizon: int,
        windows: int = 1,
        step: int | None = None,
        level: Level = None,
        *,
        refit: bool = False,
    ) -> Frame:
        """Forecast from `windows` cutoffs, `step` apart (by default `horizon`), up to the last row.

        The models are fitted at the first cutoff and then updated, or with `refit` fitted at each. The table
        is that of `predict`, with `cutoff` and `y`. This Forecaster's own fit is neither used nor changed.
        """
        check_horizon(horizon)
        check_whole(windows, "`windows=`", 1)
        check_whole(horizon if step is None else step, "`step=`", 1)
        columns, plan = quantile_columns(level), Windows(int(horizon), int(step or horizon), int(windows))
        panel, context, library = self._prepare(data, plan.horizon)
        tracks = [track for track in panel.tracks if len(track.times) > plan.rows]
        if len(tracks) < len(panel.tracks):
            short = [name for track in panel.tracks if len(track.times) <= plan.rows for name in track.names]
            fault = f"The windows take {plan.rows:,} rows, which leaves none to fit on in {listing(short)}"
            if not tracks:
                raise ValueError(f"{fault}. Lower `windows=`, `step=` or `horizon=`.")
            warnings.warn(f"{fault}. The backtest leaves these series out.", stacklevel=2)
        check_rows(plan.horizon * plan.number * sum(len(track.names) for track in tracks), "The backtest")
        results = self._spread(
            backtest_tracks, tracks, self._recipe, context, plan, refit, probabilities_of(columns)
        )
        messages.report_choices([record for record, _ in results])
        table = long_table((block for _, block in results), ["y", *columns], panel.calendar)
        return from_pandas(table, library, panel.calendar.dtype)

    def score(self, backtest: Frame, data: Frame) -> Frame:
        """MASE, RMSE, quantile loss and coverage of a backtest on `data`, beside the seasonal naive."""
        table, library = to_pandas(data)
        panel = read_panel(table, self._stated, self._recipe.joint)
        seasons = panel.calendar.seasons if self._seasons is None else self._seasons
        return from_pandas(
            score_backtest(to_pandas(backtest)[0], panel, seasons), library, panel.calendar.dtype
        )

    def components(self, data: Frame) -> Frame:
        """Each series of `data` as the parts that its model sees, such as a trend, and a `remainder`."""
        pairs = fitted_tracks(to_pandas(data)[0], self._fitted)
        return self._as_frame(components_table(pairs, self._fitted.calendar, self._spread))

    def recent(self) -> Frame:
        """The last 200 rows of each series: all the history that a Forecaster keeps."""
        return self._as_frame(recent_table(self._fitted))

    def summary(self) -> Frame:
        """Each series' `status` ("ok", "warning" or "fallback"), the `model` chosen, and any `message`."""
        records = [self._lapses.get(i, record) for i, record in enumerate(self._fitted.records)]
        rows = [
            (name, count, record.status, record.description, str(record.message))
            for record in records
            for name, count in zip(record.names, record.observations, strict=True)
        ]
        return self._as_frame(
            pd.DataFrame(rows, columns=["unique_id", "observations", "status", "model", "message"])
        )

    def fitted_model(self, unique_id: Name | None = None) -> tuple[Model, State]:
        """A series' model and latest state, for the array layer. Time counts steps from its first value."""
        names = {str(name): record for record in self._fitted.records for name in record.names}
        if unique_id is None and len(self._fitted.records) == 1:
            unique_id = next(iter(names))
        if str(unique_id) not in names:
            raise ValueError(f"Name one of the series {listing(list(names))}; got {unique_id!r}.")
        return names[str(unique_id)].model, names[str(unique_id)].state

    def save(self, path: str | os.PathLike) -> None:
        """Write the models and their states to a file, which replaces an older one only when complete."""
        stated = self._stated
        settings = {
            "model": self._model,
            "target": stated.targets,
            "inputs": stated.inputs,
            "time": stated.time,
            "id": stated.id,
            "season_length": self._seasons,
            "horizon": self._horizon,
            "learn": self._learn,
            "date_format": stated.date_format,
            "timezone": stated.timezone,
        }
        saving.write(path, settings, self._fitted)


def load(path: str | os.PathLike, *, classes: Iterable[type] = ()) -> Forecaster:
    """Read a saved Forecaster. The file holds no code, so pass the `classes` of any model of your own."""
    settings, fitted = saving.read(path, classes)
    forecaster = Forecaster(**settings)
    forecaster._result = fitted
    return forecaster
