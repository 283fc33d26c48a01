"""A switching regression's forecast errors, above the weights that they moved."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ssmjax.core.arguments import Data
from ssmjax.models.switching import SwitchingHistory
from ssmjax.plot.figure import new_figure
from ssmjax.plot.regimes import regime_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_switching(
    history: SwitchingHistory, t: Data, y: Data, *, names: Sequence[str] | None = None
) -> "Figure":
    """Draw a switching regression's one-step errors, above the regime weights that they moved.

    Args:
        history: The result of `switching_history`.
        t: The times or dates of its rows.
        y: The values that it was given.
        names: A label for each regime.

    Returns:
        A matplotlib figure.
    """
    weights, y = np.asarray(history.weights), np.asarray(y, dtype=float)
    length, count = weights.shape
    if y.shape != (length,) or len(t) != length:
        raise ValueError(f"The history has {length} rows, but t has {len(t)} and y has shape {y.shape}.")
    labels = regime_labels(names, count)
    errors = y - np.asarray(history.predictions.mean)
    reach = np.asarray(history.predictions.quantile(0.975) - history.predictions.mean)

    figure, (above, below) = new_figure(2, sharex=True)
    above.fill_between(t, -reach, reach, color="0.85", linewidth=0, label="95% interval")
    above.plot(t, errors, ".", color="0.15", markersize=3, label="one-step error")
    # The first rows, forecast from the prior alone, would flatten all the rest.
    settled = np.fmax(np.abs(errors), reach)[min(2 * history.coefficients.shape[1], length // 2) :]
    above.set(ylabel="forecast error", ylim=(-1.05 * settled.max(), 1.05 * settled.max()))
    below.stackplot(t, weights.T, labels=labels, alpha=0.8, linewidth=0)
    below.set(ylabel="regime weight", ylim=(0, 1))
    for axes in (above, below):
        axes.margins(x=0)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, borderaxespad=0)
    return figure
