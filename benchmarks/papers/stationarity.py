"""Appendix A of Kom Samo and Roberts (2015): unit-root tests on a draw from a stationary process."""

from collections.abc import Iterator

import numpy as np

from benchmarks.papers import Row, Settings
from ssmjax.plot.figure import new_figure

TABLE_2 = {"ADF": (-2.12, 0.24), "ADF-GLS": (-1.02, 0.28), "Phillips-Perron": (-1.64, 0.46)}
LAGS = 22
SPACING = 0.001
JITTER = 1e-6
"""The variance of added noise. The paper states none, but the lags of a smooth path are collinear."""


def draw(rng: np.random.Generator, length: int) -> np.ndarray:
    """A path with the covariance `exp(-(u - v)^2 / 2)`, by embedding it in a circulant matrix."""
    size = 2**15
    distance = SPACING * np.minimum(np.arange(size), size - np.arange(size))
    spectrum = np.fft.rfft(np.exp(-(distance**2) / 2)).real + JITTER
    return np.fft.irfft(np.sqrt(spectrum) * np.fft.rfft(rng.normal(size=size)))[:length]


def appendix_a(settings: Settings) -> Iterator[Row]:
    """Figure 2 and Table 2 for the first draw, and the same tests on 100, as the paper's draw is unknown."""
    from arch.unitroot import ADF, DFGLS, PhillipsPerron

    rng, t = np.random.default_rng(0), SPACING * np.arange(10_001)
    paths = [draw(rng, len(t)) for _ in range(2 if settings.quick else 100)]
    tests = (test(path, lags=LAGS) for path in paths for test in (ADF, DFGLS, PhillipsPerron))
    statistics, p_values = np.reshape([(each.stat, each.pvalue) for each in tests], (-1, 3, 2)).T
    for (name, (statistic, p)), ours, our_p in zip(TABLE_2.items(), statistics, p_values, strict=True):
        yield Row(f"{name}: statistic, p-value", f"{statistic}, {p}", f"{ours[0]:.2f}, {our_p[0]:.2f}")
        low, high = np.quantile(ours, [0.05, 0.95])
        yield Row(
            "  statistic, 5% to 95% of draws",
            "",
            f"{low:.2f} to {high:.2f}",
            "holds the paper's",
            low < statistic < high,
        )
    for level in 0.2, 0.05:
        share = (p_values > level).all(0).mean()
        yield Row(
            f"draws where no test finds stationarity with {1 - level:.0%} confidence",
            "its one",
            f"{share:.0%}",
        )
    figure, (axes,) = new_figure(size=(7, 2.6))
    axes.plot(t, paths[0])
    axes.set(xlabel="t", title="A draw from a stationary Gaussian process")
    figure.savefig(settings.output / "p_markov_figure_2.png")
