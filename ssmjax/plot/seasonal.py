"""A seasonal autoregression's kernel, and its forecasts column by column."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssmjax.core.arguments import Data, check_series
from ssmjax.core.checks import check_whole
from ssmjax.core.verbs import predict
from ssmjax.models.seasonal import SeasonalAutoregression
from ssmjax.models.seasonal.inputs import SeasonalWithInputs
from ssmjax.models.seasonal.kernels import joint_toeplitz
from ssmjax.plot.figure import new_figure, plain
from ssmjax.plot.forecast import plot_forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PIXELS = 1200
_MOST_LABELS = 30


def _names(model: Any, names: Sequence[str] | None) -> list[str]:
    if not isinstance(model, SeasonalAutoregression):
        raise ValueError(f"model must be a fitted SeasonalAutoregression, got {type(model).__name__}.")
    count = int(np.prod(model.output_shape))
    labels = [f"column {i}" for i in range(count)] if names is None else list(map(str, names))
    if len(labels) != count or len(set(labels)) != count:
        raise ValueError(f"names must be {count} different names, one for each column; got {labels}.")
    return labels


def plot_kernel(model: SeasonalAutoregression, names: Sequence[str] | None = None) -> "Figure":
    """Draw the residual kernel: a block for each pair of columns, with the window's steps inside each block.

    With many columns, only every few steps are drawn.

    Args:
        model: A fitted `SeasonalAutoregression`.
        names: A label for each column.

    Returns:
        A matplotlib figure.
    """
    model = model.model if isinstance(model, SeasonalWithInputs) else model
    labels, window = _names(model, names), model.past + model.future
    assert model.kernel is not None
    count = len(labels)
    rows = np.arange(0, window, -(-window * count // _MOST_PIXELS))
    lags = np.asarray(model.kernel.lagged_covariance(rows))
    steps = np.arange(len(rows))
    blocks = joint_toeplitz(lags, steps, steps).reshape(len(rows), count, len(rows), count)
    figure, (axes,) = new_figure(size=(8, 7))
    matrix = blocks.transpose(1, 0, 3, 2).reshape(count * len(rows), -1)
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, extent=(0, count, count, 0))
    shown = np.arange(0, count, -(-count // _MOST_LABELS))
    ticks = [plain(labels[i]) for i in shown]
    axes.set_xticks(shown + 0.5, ticks, rotation=90)
    axes.set_yticks(shown + 0.5, ticks)
    axes.grid(False)
    axes.set_title(f"Residual kernel over {window} steps, rank {model.rank} of {count}", loc="left")
    figure.colorbar(image, label="correlation", shrink=0.8)
    return figure


def plot_columns(
    model: SeasonalAutoregression,
    t: Data,
    y: Data,
    *,
    horizon: int | None = None,
    names: Sequence[str] | None = None,
    max_series: int = 8,
) -> "Figure":
    """Draw the latest values of each column with their gaps filled, and then its forecast.

    Args:
        model: A fitted `SeasonalAutoregression`.
        t: The times, in whole steps.
        y: The values, as times by columns.
        horizon: How many steps to forecast; by default the model's `future`.
        names: A label for each column.
        max_series: How many columns to draw, from the first.

    Returns:
        A matplotlib figure.
    """
    labels, horizon = _names(model, names), model.future if horizon is None else horizon
    check_whole(horizon, "horizon", 0)
    t, y = (np.asarray(each) for each in check_series(model, t, y, None)[:2])
    start = max(t[0], t[-1] - 2 * (model.past + model.future))
    times = np.arange(start, t[-1] + horizon + 1)
    prediction = predict(model, t, y, times)
    parts = {"forecast": prediction.mean}
    for level in (80, 95):
        parts[f"forecast-lo-{level}"] = prediction.quantile(0.5 - level / 200)
        parts[f"forecast-hi-{level}"] = prediction.quantile(0.5 + level / 200)
    table = pd.DataFrame(
        {"unique_id": np.tile(labels, len(times)), "ds": times.repeat(len(labels))}
        | {name: np.ravel(values) for name, values in parts.items()}
    )
    table["y"] = np.where(np.ravel(prediction.variance) == 0, table["forecast"], np.nan)
    figure = plot_forecast(table, max_series=max_series)
    for axes in figure.axes:
        # Where a value is known the two lines coincide, and the observed one should show.
        axes.lines[0].set_zorder(3)
    return figure
