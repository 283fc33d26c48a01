"""Whether a model's residuals look like independent standard normal noise."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import stats

from ssmjax.core.arguments import Data
from ssmjax.core.checks import as_floats, check_finite, check_whole
from ssmjax.plot.figure import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.9}
_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.18, "linewidth": 0}


class Correlogram(NamedTuple):
    """The autocorrelations from lag 1, and the variance that each has in white noise with the same gaps."""

    correlations: np.ndarray
    variances: np.ndarray

    @staticmethod
    def of(values: np.ndarray, lags: int) -> "Correlogram":
        seen = ~np.isnan(values)
        centered, count = np.where(seen, values - values[seen].mean(), 0), seen.sum()
        products, pairs = (
            np.array([each[lag:] @ each[:-lag] for lag in range(1, lags + 1)])
            for each in (centered, 1.0 * seen)
        )
        return Correlogram(products / (centered @ centered), pairs / (count * (count + 2)))

    def ljung_box(self, estimated: int) -> tuple[float, int, float]:
        """The Ljung-Box statistic, its degrees of freedom and its p-value.

        A lag with no pairs is left out.
        """
        paired = self.variances > 0
        statistic = (self.correlations[paired] ** 2 / self.variances[paired]).sum()
        freedom = int(paired.sum()) - estimated
        if freedom < 1:
            raise ValueError(f"The test needs more lags than the {estimated} estimated. Raise lags.")
        return statistic, freedom, stats.chi2.sf(statistic, freedom)


def _draw_series(axes: "Axes", t: np.ndarray, values: np.ndarray) -> None:
    axes.axhspan(-1.96, 1.96, **_BAND)
    axes.axhline(0, **_GUIDE)
    axes.plot(t, values, ".-", linewidth=0.5, markersize=3)
    axes.set(title="Standardised residuals, of which the band should hold 95%", xlabel="time")


def _draw_histogram(axes: "Axes", seen: np.ndarray) -> None:
    axes.hist(seen, bins=int(np.clip(np.sqrt(len(seen)), 5, 60)), density=True, alpha=0.7)
    grid = np.linspace(-3.5, 3.5, 141)
    axes.plot(grid, stats.norm.pdf(grid), **_GUIDE)
    axes.set(title=f"Mean {seen.mean():.2f}, standard deviation {seen.std():.2f}", xlabel="residual")


def _draw_quantiles(axes: "Axes", seen: np.ndarray) -> None:
    ranks = np.arange(1, len(seen) + 1)
    low, middle, high = stats.norm.ppf(stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, ranks[::-1]))
    axes.fill_between(middle, low, high, **_BAND)
    axes.plot(middle, middle, **_GUIDE)
    axes.plot(middle, np.sort(seen), ".", markersize=4)
    axes.set(title="Q-Q plot", xlabel="standard normal quantile", ylabel="residual")


def _draw_correlogram(axes: "Axes", correlogram: Correlogram, estimated: int) -> None:
    lags, reach = np.arange(1, len(correlogram.variances) + 1), 1.96 * np.sqrt(correlogram.variances)
    axes.bar(lags, 2 * reach, 1, -reach, **_BAND)
    axes.axhline(0, **_GUIDE)
    axes.bar(lags, correlogram.correlations, 0.4)
    axes.use_sticky_edges = False
    axes.locator_params(axis="x", integer=True)
    statistic, freedom, p_value = correlogram.ljung_box(estimated)
    title = f"Ljung-Box Q = {statistic:.1f} on {freedom} df, p = {p_value:.2g}"
    axes.set(title=title, xlabel="lag", ylabel="autocorrelation")


def plot_residuals(
    residuals: Data, t: Data = None, *, lags: int | None = None, estimated: int = 0
) -> "Figure":
    """Draw residuals over time, their histogram, a Q-Q plot, and their autocorrelation with a Ljung-Box test.

    Each grey band holds 95% of what a right model would give, point by point.

    Args:
        residuals: The result of `ssmjax.residuals`, or one column of it. NaN is left out.
        t: Their times or dates.
        lags: How many lags to draw and test, in rows. By default 24, or a quarter of a shorter series.
        estimated: How many AR and MA coefficients were fitted. The test loses that many degrees of freedom.

    Returns:
        A matplotlib figure.
    """
    values = np.asarray(as_floats(residuals, "residuals"))
    t = np.arange(values.size) if t is None else np.asarray(t)
    if values.ndim != 1:
        raise ValueError(f"residuals has shape {values.shape}. Draw one output, such as residuals[:, 0].")
    if t.shape != values.shape:
        raise ValueError(f"t has shape {t.shape}, but there are {len(values)} residuals.")
    check_finite(values, "residuals", allow_nan=True)
    seen = values[~np.isnan(values)]
    if len(seen) < 4 or not np.ptp(seen):
        raise ValueError(
            f"The plot needs at least 4 residuals that are not NaN, and that vary; got {seen[:4]}."
        )
    lags = min(24, len(seen) // 4) if lags is None else lags
    check_whole(lags, "lags", 1)
    check_whole(estimated, "estimated", 0)

    figure, (series, histogram, quantiles, correlogram) = new_figure(2, 2, size=(11, 6.4))
    _draw_series(series, t, values)
    _draw_histogram(histogram, seen)
    _draw_quantiles(quantiles, seen)
    _draw_correlogram(correlogram, Correlogram.of(values, min(lags, len(values) - 1)), estimated)
    return figure
