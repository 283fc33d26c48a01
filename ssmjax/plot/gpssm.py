"""The function that a `GPStateSpace` has learned (Svensson et al. 2016, Figure 1)."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ssmjax.core.arguments import Data, check_series
from ssmjax.core.checks import check_whole
from ssmjax.models.gpssm import GPStateSpace
from ssmjax.models.scaled import Scaled, unscaled
from ssmjax.plot.figure import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_WEIGHTS = 30


def plot_transition(
    model: GPStateSpace | Scaled,
    t: Data,
    y: Data,
    x: Data = None,
    *,
    coordinate: int = 0,
    truth: Callable[[np.ndarray], np.ndarray] | None = None,
) -> "Figure":
    """Draw a `GPStateSpace`'s transition function with its 95% band, and beside it the function's weights.

    Bars show where the smoothed states lie. This is Figure 1 of Svensson et al. (2016).

    Args:
        model: A fitted model, or the one that `Forecaster("gpssm").fitted_model()` gives.
        t: The series' times.
        y: Its values.
        x: Its inputs, if the model takes any.
        coordinate: Which entry of the state to show moving itself, with the others and the inputs at their
            means.
        truth: A function to compare with.

    Returns:
        A matplotlib figure.
    """
    t, y, x = check_series(model, t, y, x)
    inner = unscaled(model)
    if not isinstance(inner, GPStateSpace):
        raise ValueError(
            f"Only a GPStateSpace has a transition function to plot; got {type(inner).__name__}."
        )
    check_whole(coordinate, "coordinate", 0)
    if coordinate >= inner.state_size:
        raise ValueError(f"coordinate must be less than the state's size, {inner.state_size}.")
    shift, scale = 0.0, 1.0
    if isinstance(model, Scaled):
        y, x = model.standard_values(y), model.standard_inputs(x)
        if inner.observation is None and coordinate < np.size(y[0]):
            shift, scale = (np.broadcast_to(v, y[0].size)[coordinate] for v in (model.center, model.scale))

    states = np.asarray(inner.smooth(t, y, x).mean)
    center, half_width = (float(each[coordinate]) for each in inner.state_domain)
    points = np.tile(states.mean(0), (300, 1))
    points[:, coordinate] = center + half_width * np.linspace(-0.9, 0.9, len(points))
    inputs = None if x is None else np.tile(np.mean(x, axis=0), (len(points), 1))
    f = inner.predict_transition(points, inputs, latent=True)
    low, mean, high = shift + scale * np.asarray(f.quantile(np.array([0.025, 0.5, 0.975])))[..., coordinate]
    grid = shift + scale * points[:, coordinate]

    figure, (left, right) = new_figure(1, 2, width_ratios=(3, 2))
    left.fill_between(grid, low, high, alpha=0.25, linewidth=0, label="95% band")
    left.plot(grid, mean, label="posterior mean")
    if truth is not None:
        left.plot(grid, truth(grid), "k--", linewidth=1, label="true function")
    counts, edges = np.histogram(shift + scale * states[:, coordinate], bins=30)
    bars: dict = {
        "transform": left.get_xaxis_transform(),
        "color": "0.6",
        "alpha": 0.6,
        "label": "smoothed states",
    }
    left.bar(edges[:-1], 0.15 * counts / counts.max(), 0.85 * np.diff(edges), align="edge", **bars)
    name = "state" if inner.state_size == 1 else f"coordinate {coordinate} of the state"
    left.set(xlabel=name, ylabel="its mean one step later", title="Learned function")
    left.legend(frameon=False)
    assert inner.draws is not None
    _draw_weights(right, np.asarray(inner.draws.weights)[:, coordinate, :_SHOWN_WEIGHTS])
    return figure


def _draw_weights(axes: "Axes", weights: np.ndarray) -> None:
    low, median, high = np.quantile(weights, [0.025, 0.5, 0.975], axis=0)
    axes.errorbar(np.arange(1, len(median) + 1), median, [median - low, high - median], fmt=".")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="basis function", ylabel="weight", title="Posterior weights, with 95% intervals")
