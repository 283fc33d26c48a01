"""Forecasts for tables, with any model. All that needs JAX is imported only once the table is read."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ssmjax.core.progress import on_terminal
from ssmjax.forecasting import archive
from ssmjax.forecasting.bounds import as_bounds
from ssmjax.forecasting.locking import locked, version_of
from ssmjax.forecasting.settings import Settings, as_names, as_seasons, as_totals
from ssmjax.forecasting.totals import Levels, as_levels, total_tracks
from ssmjax.recipes.base import Context
from ssmjax.tables.cells.names import key as name_key
from ssmjax.tables.files.frames import Frame, as_table
from ssmjax.tables.holidays import as_holidays, warn_if_holidays_end
from ssmjax.tables.layout import Layout
from ssmjax.tables.output.frames import from_pandas
from ssmjax.tables.output.levels import Level, probabilities_of, quantile_columns
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.panel.known import read_cutoffs
from ssmjax.tables.panel.read import Panel, read_panel
from ssmjax.tables.series import Name, Track
from ssmjax.tables.wording import listing, option

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

    from ssmjax.core.model import Model, State
    from ssmjax.forecasting.fitted import FittedPanel
    from ssmjax.forecasting.predict import Outlook


class Forecaster:
    """Fits a model to each series of a table, and forecasts, updates, backtests and saves them.

    It reads the dates and units, computes in float64, and answers in the kind of dataframe that it was given.
    What it infers goes to the logger `ssmjax` at level `INFO`.

    Args:
        model: "auto", "gp", "student-t", "online-gp", "seasonal", "switching", "switching-vb", "gpssm",
            "gpssm-simulation", "factor" or "varmax";
            or an `ssmjax.Model`, which sees the data in its own units, with time counted in steps.
        target: The column or columns to forecast. Like `time` and `id`, it is found if there is one reading.
        inputs: Columns that help to explain the target, and whose future values you know: covariates, or
            exogenous variables. They may be numbers, categories or text.
        past_inputs: Columns like `inputs` that are known only up to the last row. For "auto".
        time: The column of dates or numbers, or several that make up the time, such as a year and a month.
        id: The column that names the series of a long table, or several, whose labels are joined by "/".
        season_length: One period or several, in steps, in place of those that the dates imply. 1 means none.
        horizon: How far ahead you will forecast, for models that learn with that in mind.
        learn: Whether to fit the parameters of a `Model` to each series, or to use them as they are.
        date_format: How dates in text are written, such as "%d/%m/%Y".
        timezone: The zone whose clock the series follow, such as "Europe/Berlin".
        freq: The periods to put the rows in, as pandas names them, such as "h", "D", "W" or "MS".
        aggregate: How the rows of one period become its value: "sum", "mean" or "last".
        missing: What a period with no row is: a "gap" or a "zero". By default it is a gap, unless it is a sum
            over periods of `freq`.
        holidays: A country, such as "DE" or "US-CA"; a calendar of the `holidays` package; dates; or a
            table or file of names and dates, with or without Prophet's windows. Their effects are learned
            from each series. For "auto".
        bounds: The least and the greatest possible value, either of which may be None. With no lower bound,
            data that was never below zero stays so. For "auto".
        pool: Whether the series learn from each other. Without it, each forecast depends on its own series
            alone. For "auto".
        totals: The levels to add up and reconcile, each as the id columns that it keeps apart. With
            `id=["state", "city"]`, `[[], ["state"]]` adds the series "total" and one for each state.
        client: A `dask.distributed.Client` to spread the series over.
        progress: Whether a terminal shows progress bars.

    Example:
        ```python
        forecaster = sj.Forecaster().fit("sales.csv")
        forecaster.predict(12, level=[80, 95])
        ```
    """

    def __init__(
        self,
        model: str | Model = "auto",
        *,
        target: str | Sequence[str] | None = None,
        inputs: str | Sequence[str] | None = None,
        time: str | Sequence[str] | None = None,
        id: str | Sequence[str] | None = None,
        season_length: float | Sequence[float] | None = None,
        horizon: int | None = None,
        learn: bool = True,
        date_format: str | None = None,
        timezone: str | None = None,
        freq: str | None = None,
        aggregate: str | None = None,
        missing: str | None = None,
        holidays: str | Frame = None,
        bounds: tuple[float | None, float | None] | None = None,
        past_inputs: str | Sequence[str] | None = None,
        pool: bool = False,
        totals: Sequence[Sequence[str]] | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> None:
        self.client, self.progress = client, progress
        self._settings = Settings(
            model=model,
            target=as_names(target),
            inputs=as_names(inputs),
            time=as_names(time),
            id=as_names(id),
            season_length=as_seasons(season_length),
            horizon=horizon.item() if isinstance(horizon, np.integer) else horizon,
            learn=learn,
            date_format=date_format,
            timezone=timezone,
            freq=freq,
            aggregate=aggregate,
            missing=missing,
            holidays=as_holidays(holidays),
            bounds=as_bounds(bounds),
            past_inputs=as_names(past_inputs),
            pool=bool(pool),
            totals=as_totals(totals),
        )
        self._file: tuple | None = None
        self._panel: FittedPanel | None = None

    def __repr__(self) -> str:
        if self._panel is None:
            return f"<Forecaster: {self._settings.model_name}, not fitted>"
        count = sum(len(fitted.names) for fitted in self._panel.series)
        return f"<Forecaster: {self._settings.model_name}, {count} series, {self._panel.calendar}>"

    def _distribute(self, work: Any, items: list, *arguments: Any) -> list:
        from ssmjax.forecasting.runtime.cluster import distribute

        return distribute(work, items, *arguments, client=self.client, progress=self.progress)

    def _context(self, panel: Panel, horizon: int | None) -> Context:
        alone = self.progress and self.client is None and len(panel.tracks) == 1 and on_terminal()
        return self._settings.context(panel.layout, horizon, alone)

    def _pooled(self, context: Context, tracks: list[Track], whole: list[Track] | None = None) -> Context:
        from ssmjax.forecasting.pooling import pooled_context

        return pooled_context(tracks, self._settings.recipe, context, self._distribute, self.progress, whole)

    def _keep(self, panel: FittedPanel) -> None:
        from ssmjax.forecasting.peers import informed

        self._panel = informed(panel)

    def _levels(self, layout: Layout) -> Levels:
        return as_levels(self._settings.totals, layout.ids)

    def _later_context(self) -> Context:
        panel = fitted_panel(self)
        return replace(
            self._settings.context(panel.layout, self._settings.horizon, False), pooled=panel.pooled
        )

    def _look_ahead(self, horizon: int, future: Frame, repeats: int, ids: Any) -> Outlook:
        from ssmjax.forecasting.fitting import fit_tracks
        from ssmjax.forecasting.predict import look_ahead

        def start(tracks: list[Track]) -> list:
            return self._distribute(fit_tracks, tracks, self._settings.recipe, self._later_context())

        panel = fitted_panel(self)
        return look_ahead(
            panel, horizon, future, repeats, self._levels(panel.layout), ids, start, self._distribute
        )

    def _of_series(self, table: pd.DataFrame, ids: Any) -> Frame:
        """A forecast as the user's frame. Totals and joint models give more series than were asked for."""
        warn_if_holidays_end(self._settings.holidays, table["ds"].max())
        if ids is not None:
            wanted = set(map(name_key, [ids] if np.isscalar(ids) else ids))
            table = table[table["unique_id"].map(name_key).isin(wanted)].reset_index(drop=True)
        return self._as_frame(table)

    def _as_frame(self, table: pd.DataFrame) -> Frame:
        panel = fitted_panel(self)
        return from_pandas(table, panel.library, panel.calendar.dtype, panel.layout.id_type)

    def fit(self, data: Frame) -> Self:
        """Choose and fit a model for each series, and filter the series with it.

        A series that the model cannot take gets the naive forecast and a warning; see `summary`.

        Args:
            data: A pandas, polars, Arrow or Dask dataframe, a pandas series, or the path of a CSV, TSV,
                Parquet or xlsx file.

        Returns:
            This Forecaster. Any earlier fit is replaced.

        Raises:
            ValueError: If the table cannot be read in exactly one way, or the model turns down every series.
        """
        table = as_table(data)
        panel = self._settings.read(table)
        from ssmjax.forecasting import messages
        from ssmjax.forecasting.fitted import FittedPanel
        from ssmjax.forecasting.fitting import fit_tracks

        messages.report_panel(panel, self._settings)
        context = self._context(panel, self._settings.horizon)
        if isinstance(self._settings.model, str) and not self._settings.pool:
            messages.warn_of_still_inputs(panel.tracks, panel.layout)
        tracks = panel.tracks + total_tracks(panel.tracks, self._levels(panel.layout))
        if self._settings.pool:
            context = self._pooled(context, panel.tracks)
        elif self._settings.recipe.panel is not None:
            messages.note_if_pooling_would_help(panel.tracks)
        series = self._distribute(fit_tracks, tracks, self._settings.recipe, context)
        messages.report_choices(series)
        self._keep(FittedPanel(panel.layout, panel.calendar, table.library, series, context.pooled))
        self._file = None
        return self

    def update(self, data: Frame) -> Self:
        """Take in new rows, new series, late values and corrections. Rows that it has seen change nothing.

        A series whose rows cannot be taken stays as it was, with a warning, and the others are updated.

        Args:
            data: A table laid out as the one that was fitted. At least the last 100 rows of a series can be
                corrected. An empty cell leaves an earlier value as it is.

        Returns:
            This Forecaster, whose forecasts then start after the new rows.

        Raises:
            ValueError: If the table cannot be read, or none of its series can be taken. Nothing is changed.
        """
        from ssmjax.forecasting import messages
        from ssmjax.forecasting.update import updated

        old = fitted_panel(self)
        new = updated(
            old,
            as_table(data),
            self._settings,
            self._later_context(),
            self._distribute,
            self._levels(old.layout),
        )
        before = {each.names: each.status for each in old.series}
        messages.warn_of(
            [each for each in new.series if each.status not in ("ok", before.get(each.names))], stacklevel=3
        )
        self._keep(new)
        return self

    def drop(self, ids: Name | Iterable[Name]) -> Self:
        """Remove series, such as products that are no longer sold.

        A total that held one is fitted again, on the recent rows of its other series.

        Args:
            ids: The name of one series, or several.

        Returns:
            This Forecaster.
        """
        from ssmjax.forecasting.update import without

        panel = fitted_panel(self)
        levels = self._levels(panel.layout)
        self._keep(without(panel, ids, self._settings, self._later_context(), self._distribute, levels))
        return self

    def monitor(self, data: Frame, level: Level = 99) -> Frame:
        """Compare each row with the forecast from one step before it. This changes nothing in the Forecaster.

        Args:
            data: New rows, which are judged from the present state; or the whole history, which gives
                in-sample fitted values.
            level: As in `predict`. The widest interval decides what is a surprise.

        Returns:
            The columns of `predict`, with the value `y`, the forecast's `probability` of a value below it
            (and half that of an equal one), and whether it is a `surprise`.
        """
        from ssmjax.forecasting.monitor import monitor_table

        columns = quantile_columns(level or 99)
        return self._as_frame(monitor_table(fitted_panel(self), as_table(data), columns, self._distribute))

    def effects(self, level: float = 80, *, curves: bool = False) -> Frame:
        """Say what each input and each holiday does to each series, in the data's units. For "auto".

        Args:
            level: The coverage of the interval, in percent.
            curves: Whether to give each input's effect at 21 values over its range, beside its usual value.
                If not, there is one row, for one unit more than usual.

        Returns:
            `unique_id`, `input`, `value`, the `effect` once all its lags have passed, and for a level of 80,
            `effect-lo-80` and `effect-hi-80`. A holiday's is its effect on a working day.
        """
        from ssmjax.forecasting.effects import effects_table

        quantile_columns([level])
        return self._as_frame(effects_table(fitted_panel(self), self._settings.holidays, level, curves))

    def predict(
        self,
        horizon: int,
        level: Level = None,
        *,
        future: Frame = None,
        mean: bool = False,
        quantiles: Level = None,
        ids: Name | Iterable[Name] | None = None,
    ) -> Frame:
        """Forecast each series from its last row. This changes nothing in the Forecaster.

        At a step where a model's forecast is not finite, the naive forecast is given, with a warning.

        Args:
            horizon: How many steps ahead.
            level: The coverage of an interval or of several, in percent.
            future: The inputs' coming values, with the time column and, if they differ by series, the id.
                For irregular series it may also give the times to forecast at.
            mean: Whether to add the column `forecast-mean`. Means can be added up over times or series, where
                medians cannot.
            quantiles: Probabilities, each of which adds a column: `forecast-q-95` for 0.95.
            ids: The series to forecast; by default all. One that `future` lacks is left out, with a warning.

        Returns:
            The columns `unique_id`, `ds` and `forecast`, which is the median; and for a level of 80,
            `forecast-lo-80` and `forecast-hi-80`.
        """
        from ssmjax.forecasting.predict import forecast_table

        columns, outlook = quantile_columns(level, quantiles), self._look_ahead(horizon, future, 1, ids)
        return self._of_series(
            forecast_table(outlook, columns, mean, fitted_panel(self).calendar, self._distribute), ids
        )

    def sample(
        self,
        horizon: int,
        num_samples: int = 100,
        *,
        key: int | PRNGKeyArray,
        future: Frame = None,
        ids: Name | Iterable[Name] | None = None,
    ) -> Frame:
        """Draw joint paths, from which to find the interval of a total or the chance of an event.

        Args:
            horizon: How many steps ahead.
            num_samples: How many paths for each series.
            key: A JAX key of any generator, or a seed. Series whose past errors are related are drawn
                together. Each has the same values at each step whichever others are in the table.
            future: As in `predict`.
            ids: As in `predict`.

        Returns:
            The columns `unique_id`, `ds`, `sample` and `y`.
        """
        from ssmjax.core.checks import check_whole
        from ssmjax.forecasting.predict import paths_table

        check_whole(num_samples, "num_samples", 1)
        outlook = self._look_ahead(horizon, future, int(num_samples), ids)
        return self._of_series(
            paths_table(outlook, key, int(num_samples), fitted_panel(self).calendar, self._distribute), ids
        )

    def backtest(
        self,
        data: Frame,
        horizon: int,
        windows: int = 1,
        step: int | None = None,
        level: Level = None,
        *,
        refit: bool = False,
        cutoffs: Iterable | None = None,
        mean: bool = False,
        quantiles: Level = None,
    ) -> Frame:
        """Cross-validate in time: forecast from past cutoffs, the last window ending at the last row.

        This Forecaster's own fit is neither used nor changed. Inputs are taken as known.

        Args:
            data: A table, as for `fit`. Series too short for the windows are left out, with a warning.
            horizon: How many steps ahead of each cutoff.
            windows: How many cutoffs.
            step: The steps between cutoffs; by default `horizon`.
            level: As in `predict`.
            refit: Whether to fit at every cutoff. If not, the models are fitted at the first, then updated.
            cutoffs: The times to forecast from, in place of `windows` and `step`.
            mean: As in `predict`.
            quantiles: As in `predict`.

        Returns:
            The table of `predict`, with each row's `cutoff` and the value `y` that then came.
        """
        columns, table = quantile_columns(level, quantiles), as_table(data)
        panel = self._settings.read(table)
        from ssmjax.forecasting import messages
        from ssmjax.forecasting.backtest import (
            Plan,
            Windows,
            at_cutoffs,
            by_windows,
            long_enough,
            warn_of_inputs,
        )

        if cutoffs is not None and (windows != 1 or step is not None):
            raise ValueError(f"Give either {option('cutoffs')}, or {option('windows')} and {option('step')}.")
        shape, probabilities = Windows.checked(horizon, step, windows, mean), probabilities_of(columns)
        messages.report_panel(panel, self._settings)
        context, levels = self._context(panel, shape.horizon), self._levels(panel.layout)
        pooled = partial(self._pooled, context, whole=panel.tracks) if self._settings.pool else None
        plan = Plan(self._settings.recipe, pooled, context, levels, self._distribute)
        if cutoffs is not None:
            times = read_cutoffs(cutoffs, panel.calendar)
            results = at_cutoffs(panel.tracks, plan, times, shape, refit, probabilities)
        elif levels:
            longest = max(
                long_enough(total_tracks(panel.tracks, ((),)), shape), key=lambda track: len(track.times)
            )
            times = longest.times[-shape.rows - 1 :: shape.step][: shape.number]
            results = at_cutoffs(panel.tracks, plan, times, shape, refit, probabilities)
        else:
            tracks = long_enough(panel.tracks, shape)
            warn_of_inputs(tracks, shape, panel.layout, isinstance(self._settings.model, str) and not pooled)
            results = by_windows(tracks, panel.tracks, plan, shape, refit, probabilities)
        messages.report_choices([fitted for fitted, _ in results])
        names = ["y", *columns, *["forecast-mean"] * bool(mean)]
        forecasts = long_table((block for _, block in results), names, panel.calendar)
        return from_pandas(forecasts, table.library, panel.calendar.dtype, panel.layout.id_type)

    def score(self, backtest: Frame, data: Frame) -> Frame:
        """Score a backtest, beside the seasonal naive forecast from the same cutoffs.

        Args:
            backtest: The result of `backtest`. Any further column of numbers is another model's forecast,
                whose intervals are named as ours are, such as `ets-lo-80`.
            data: The table that it was made from, which gives the scale of MASE.

        Returns:
            A row for each series and `model` (each column, and "seasonal naive"), `mase`, `rmse`,
            `quantile_loss` (scaled as MASE is), and for a level of 80, `coverage-80`.
        """
        from ssmjax.forecasting.metrics import score_backtest

        table = as_table(data)
        panel = read_panel(table, self._settings.layout)
        panel = panel._replace(tracks=panel.tracks + total_tracks(panel.tracks, self._levels(panel.layout)))
        scores = score_backtest(as_table(backtest), panel, self._settings.season_length)
        return from_pandas(scores, table.library, panel.calendar.dtype, panel.layout.id_type)

    def components(self, data: Frame) -> Frame:
        """Split each series into the parts that its model sees, such as a trend and a season.

        Args:
            data: Rows of the fitted series, usually the table that was fitted.

        Returns:
            `unique_id`, `ds`, `y`, a column with each part's smoothed mean, and the `remainder`. With
            "auto", the parts include any outliers, dips, steps, launches, endings and calendar effects.

        Raises:
            ValueError: If the model is not a sum of parts. Those of "auto", "gp" and "student-t" are.
        """
        from ssmjax.forecasting.components import components_table, fitted_tracks

        pairs = fitted_tracks(as_table(data), fitted_panel(self))
        return self._as_frame(components_table(pairs, fitted_panel(self).layout, self._distribute))

    def recent(self) -> Frame:
        """All the history that a Forecaster keeps.

        Returns:
            The last 200 rows of each series, as `unique_id`, `ds` and `y`.
        """
        return self._as_frame(fitted_panel(self).recent_table())

    def summary(self) -> Frame:
        """Say how each series was fitted.

        Returns:
            `unique_id`, the number of `observations`, the `status` ("ok", "warning" or "fallback"), the
            `model` in words, and a `message` with the reason for any status but "ok".
        """
        return self._as_frame(fitted_panel(self).summary_table())

    def fitted_model(self, unique_id: Name | None = None) -> tuple[Model, State]:
        """Hand a series over to the array layer, where time counts steps from its first value.

        Args:
            unique_id: The series. It may be left out if there is only one model.

        Returns:
            Its model, and the state after its last row, as `ssmjax.forecast` takes them.
        """
        series = fitted_panel(self).series
        named = {str(name): fitted for fitted in series for name in fitted.names}
        fitted = series[0] if unique_id is None and len(series) == 1 else named.get(str(unique_id))
        if fitted is None:
            raise ValueError(f"Name one of the series {listing(list(named))}; got {unique_id!r}.")
        return fitted.model_with_calendar(), fitted.state

    def save(self, path: str | os.PathLike) -> None:
        """Write the settings, the models and their states to a file, for `ssmjax.load`.

        Args:
            path: The file, such as "sales.ssmjax". An older one is replaced only once this is complete.

        Raises:
            ValueError: If a model holds a function. Make that an `equinox.Module`. Or if another writer has
                changed the file since this Forecaster was loaded from it.
        """
        from ssmjax.forecasting import saving

        with locked(path):
            if (now := version_of(path)) and self._file and now[0] == self._file[0] and now != self._file:
                raise ValueError(
                    f"{path} has been written since this Forecaster read it, and saving would lose that. "
                    f"Load it and update again, or save under another name."
                )
            saving.write(path, vars(self._settings), fitted_panel(self))
            self._file = version_of(path)


def fitted_panel(forecaster: Forecaster) -> FittedPanel:
    """All that a Forecaster has fitted, for the rest of the package."""
    if forecaster._panel is None:  # noqa: SLF001
        raise ValueError("This Forecaster has seen no data. Call fit first.")
    return forecaster._panel  # noqa: SLF001


def load(path: str | os.PathLike, *, classes: Iterable[type] = ()) -> Forecaster:
    """Read a Forecaster that this or an earlier version saved. The file holds no code, and none is run.

    Args:
        path: A file written by `Forecaster.save` or `ssmjax fit`.
        classes: Any classes of your own that its models hold.

    Returns:
        A Forecaster that forecasts and updates as the saved one did.

    Raises:
        ValueError: If the file is damaged, is of a newer format, or needs a class that is not given.
    """
    with archive.refusing_damage(path):
        version = version_of(path)
        contents = archive.read(path)
    from ssmjax.forecasting import saving

    with archive.refusing_damage(path):
        settings, panel = saving.restore(contents, classes)
        forecaster = Forecaster(**settings)
    forecaster._panel, forecaster._file = panel, version  # noqa: SLF001
    return forecaster
