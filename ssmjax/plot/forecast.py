"""Pictures of forecasts with their history and intervals, and of a series' components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssmjax.plot.figure import new_figure, plain
from ssmjax.tables.files.frames import Frame, as_table
from ssmjax.tables.layout import Layout
from ssmjax.tables.output.levels import levels_in
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.panel.read import read_panel
from ssmjax.tables.series import Name
from ssmjax.tables.table import require_columns
from ssmjax.tables.wording import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INK, _BLUE = "#30343b", "#1f6fc4"
_LEAST_HISTORY, _MOST_CUTOFFS = 400, 40
_EVENTS = {
    "outliers": ("outlier", "x", "#d1342f"),
    "dips": ("dip or surge", "o", "#e08a00"),
    "steps": ("step", "D", "#7a3fb3"),
    "launch": ("before launch", ">", "#2a8c55"),
    "ending": ("ended", "<", "#7d8590"),
}


def local_times(rows: pd.DataFrame) -> np.ndarray:
    """The rows' times on the local clock, with no zone, since matplotlib would show zoned ones in UTC."""
    zoned = isinstance(rows["ds"].dtype, pd.DatetimeTZDtype)
    return (rows["ds"].dt.tz_localize(None) if zoned else rows["ds"]).to_numpy()


def _as_long(history: Frame) -> pd.DataFrame:
    """The history as a table of `unique_id`, `ds` and `y`."""
    source = as_table(history)
    table = source.frame
    if {"unique_id", "ds", "y"} <= set(table) and table["ds"].dtype.kind in "Miuf":
        return table
    panel = read_panel(source, Layout())
    blocks = ((track.names, {"ds": track.times}, track.series.y) for track in panel.tracks)
    return long_table(blocks, ["y"], panel.calendar)


def _tidy_time_axis(axes: "Axes", rows: pd.DataFrame) -> None:
    from matplotlib.dates import ConciseDateFormatter

    if rows["ds"].dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.margins(x=0.01)


def _draw_forecast(axes: "Axes", rows: pd.DataFrame) -> None:
    cutoffs = local_times(pd.DataFrame({"ds": rows["cutoff"].drop_duplicates()})) if "cutoff" in rows else []  # type: ignore[var-annotated]
    rows = rows.drop_duplicates("ds", keep="last").sort_values("ds")
    times, levels = local_times(rows), levels_in(rows)
    for i, level in reversed(list(enumerate(levels))):
        bounds = rows[f"forecast-lo-{level}"], rows[f"forecast-hi-{level}"]
        style = {"color": _BLUE, "alpha": 0.26 / (1 + 0.8 * i), "label": f"{level}% interval"}
        if len(rows) == 1:
            axes.vlines(times, *bounds, linewidth=6, **style)  # type: ignore[arg-type]
        else:
            axes.fill_between(times, *bounds, linewidth=0, **style)  # type: ignore[arg-type]
    axes.plot(
        times, rows["forecast"], color=_BLUE, linewidth=1.4, marker="o" * (len(rows) == 1), label="forecast"
    )
    for cutoff in cutoffs if len(cutoffs) <= _MOST_CUTOFFS else (cutoffs[0], cutoffs[-1]):
        axes.axvline(cutoff, color=_INK, linewidth=0.7, linestyle=":", label="cutoff")


def _add_legend(figure: "Figure") -> None:
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    if handles := {label: handle for each in pairs for handle, label in each}:
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=6, frameon=False)


def _draw_events(axes: "Axes", rows: pd.DataFrame) -> None:
    """Mark the outliers, dips, steps, launches and endings in one series' rows of a table of components."""
    times = local_times(rows)
    for name, (label, marker, color) in _EVENTS.items():
        if name not in rows:
            continue
        size = np.abs(np.nan_to_num(rows[name].to_numpy(float)))
        if name == "steps":  # On a curved scale, a step's size goes on changing a little with the trend.
            size = np.abs(np.diff(rows[name].to_numpy(float), prepend=rows[name].iloc[0]))
            size *= size > size.max() / 4
        if size.any():
            axes.scatter(
                times[size > 0], rows["y"][size > 0], 28, color, marker=marker, zorder=3, label=label
            )


def plot_forecast(
    forecast: Frame,
    history: Frame = None,
    *,
    components: Frame = None,
    max_series: int = 8,
    ids: Name | Sequence[Name] | None = None,
) -> "Figure":
    """Draw each series' history, median forecast and intervals.

    Args:
        forecast: The table of `Forecaster.predict` or `Forecaster.backtest`. Where the windows of a backtest
            overlap, the latest forecast is shown.
        history: `Forecaster.recent()`, or a table that `Forecaster()` reads with no options.
        components: The table of `Forecaster.components`, to mark outliers, dips, steps, launches and endings.
        max_series: How many series to draw, from the first.
        ids: The series to draw, by name, in place of the first ones.

    Returns:
        A matplotlib figure, which needs no display and no closing.

    Example:
        ```python
        plot_forecast(forecaster.predict(12, [80, 95]), forecaster.recent()).savefig("sales.png")
        ```
    """
    table = as_table(forecast).frame
    require_columns(table, ["unique_id", "ds", "forecast"], "The forecast")
    parts = None if components is None else as_table(components).frame
    past = _as_long(history) if history is not None else table if "y" in table else parts
    names = table["unique_id"].unique()
    if ids is not None:
        known = {str(name): name for name in names}
        wanted = [str(name) for name in np.atleast_1d(np.array(ids, dtype=object))]
        if not wanted or set(wanted) - set(known):
            raise ValueError(f"Name some of the series {listing(list(names))}; got {ids!r}.")
        names, max_series = [known[name] for name in wanted], len(wanted)
    shown = names[:max_series]
    columns = 1 if len(shown) <= 3 else 2
    figure, all_axes = new_figure(-(-len(shown) // columns), columns)
    for axes, name in zip(all_axes, shown, strict=False):
        if past is not None:
            seen = past[past["unique_id"] == name].drop_duplicates("ds").sort_values("ds")
            # A long history would squeeze the forecast into a sliver.
            own = table.loc[table["unique_id"] == name, "ds"]
            earlier = int((seen["ds"] < own.min()).sum()) if seen["ds"].dtype == own.dtype else 0
            seen = seen.iloc[max(earlier - max(_LEAST_HISTORY, 4 * own.nunique()), 0) :]
            # A value between two gaps has no line, so it gets a dot.
            alone = (seen["y"].shift(1).isna() & seen["y"].shift(-1).isna()).tolist()
            axes.plot(
                local_times(seen), seen["y"], ".-", markevery=alone, color=_INK, linewidth=1, label="observed"
            )
        if parts is not None and (own := parts["unique_id"] == name).any():
            _draw_events(axes, parts[own & (parts["ds"] >= seen["ds"].min())])
        _draw_forecast(axes, table[table["unique_id"] == name])
        _tidy_time_axis(axes, table)
        axes.set_title(plain(name), loc="left", fontsize=11)
    for axes in all_axes[len(shown) :]:
        axes.remove()
    _add_legend(figure)
    if len(shown) < len(names):
        figure.suptitle(f"The first {len(shown)} of {len(names):,} series", fontsize=11)
    return figure


def plot_components(components: Frame, unique_id: str | int | None = None) -> "Figure":
    """Draw a series above the parts that its model sees, one on each row, and mark its events.

    Args:
        components: The table of `Forecaster.components`.
        unique_id: The series; by default the first.

    Returns:
        A matplotlib figure.
    """
    table = as_table(components).frame
    require_columns(table, ["unique_id", "ds", "y"], "The table of components")
    name = table["unique_id"].iloc[0] if unique_id is None else unique_id
    rows = table[table["unique_id"] == name]
    if rows.empty:
        raise ValueError(f"The table of components has no series {name!r}.")
    parts = [part for part in rows if part not in ("unique_id", "ds")]
    figure, all_axes = new_figure(len(parts), size=(9, 1 + 1.5 * len(parts)), sharex=True)
    for axes, part in zip(all_axes, parts, strict=True):
        axes.plot(local_times(rows), rows[part], color=_INK if part == "y" else _BLUE, linewidth=1)
        axes.set_title(plain(name if part == "y" else part), loc="left", fontsize=11)
        _tidy_time_axis(axes, rows)
    _draw_events(all_axes[0], rows)
    _add_legend(figure)
    return figure


def plot_effects(effects: Frame, unique_id: Name | None = None) -> "Figure":
    """Draw each input's effect over its range, with its interval, and the effects of any holidays.

    Args:
        effects: The table of `Forecaster.effects(curves=True)`.
        unique_id: The series; by default the first.

    Returns:
        A matplotlib figure.
    """
    table = as_table(effects).frame
    require_columns(table, ["unique_id", "input", "value", "effect"], "The table of effects")
    name = table["unique_id"].iloc[0] if unique_id is None else unique_id
    if (rows := table[table["unique_id"] == name]).empty:
        raise ValueError(f"The table of effects has no series {name!r}.")
    low, high = (f"effect-{side}-{levels_in(rows, 'effect')[0]}" for side in ("lo", "hi"))
    has_curve = rows.duplicated("input", keep=False)
    curves, points = list(rows[has_curve].groupby("input", sort=False)), rows[~has_curve]
    count = len(curves) + (not points.empty)
    figure, all_axes = new_figure(-(-count // 2), min(count, 2))
    for axes, (label, own) in zip(all_axes, curves, strict=False):
        axes.fill_between(own["value"], own[low], own[high], color=_BLUE, alpha=0.2, linewidth=0)
        axes.plot(own["value"], own["effect"], color=_BLUE)
        axes.set(xlabel=plain(label), ylabel="effect")
    if not points.empty:
        labels, axes = list(map(plain, points["input"])), all_axes[count - 1]
        axes.hlines(labels, points[low], points[high], color=_BLUE, alpha=0.4, linewidth=4)
        axes.plot(points["effect"], labels, "o", color=_BLUE)
        axes.set_xlabel("effect")
    for axes in all_axes[count:]:
        axes.remove()
    figure.suptitle(plain(name), fontsize=11)
    return figure
