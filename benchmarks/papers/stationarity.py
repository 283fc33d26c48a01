"""Appendix A of Kom Samo and Roberts (2015): unit-root tests on a draw from a stationary process."""

from collections.abc import Iterator

import numpy as np

from benchmarks.papers import Row, Settings
from ssmjax.plot.figure import new_figure

TABLE_2 = {"ADF": -2.12, "ADF-GLS": -1.02, "Phillips-Perron": -1.64}
LAGS = 22
SPACING = 0.001
NOISES = (0.001, 0.01, 0.1)
"""Standard deviations of added noise. The paper states none, but the lags of a smooth path are collinear."""


def draw(rng: np.random.Generator, length: int, noise: float) -> np.ndarray:
    """A path with the covariance `exp(-(u - v)^2 / 2)`, by embedding it in a circulant matrix."""
    size = 2**15
    distance = SPACING * np.minimum(np.arange(size), size - np.arange(size))
    spectrum = np.fft.rfft(np.exp(-(distance**2) / 2)).real + noise**2
    return np.fft.irfft(np.sqrt(spectrum) * np.fft.rfft(rng.normal(size=size)))[:length]


def appendix_a(settings: Settings) -> Iterator[Row]:
    """Figure 2, and Table 2 on 30 draws for each noise, as the paper's draw is unknown."""
    from arch.unitroot import ADF, DFGLS, PhillipsPerron

    t = SPACING * np.arange(10_001)
    for noise in NOISES:
        paths = [
            draw(np.random.default_rng(seed), len(t), noise) for seed in range(1 if settings.quick else 30)
        ]
        tests = (test(path, lags=LAGS) for path in paths for test in (ADF, DFGLS, PhillipsPerron))
        statistics, p_values = np.reshape([(each.stat, each.pvalue) for each in tests], (-1, 3, 2)).T
        for (name, printed), each in zip(TABLE_2.items(), statistics, strict=True):
            low, median, high = np.quantile(each, [0.05, 0.5, 0.95])
            ours = f"{median:.2f} ({low:.2f} to {high:.2f})"
            yield Row(
                f"noise {noise:g}, {name}: median (5% to 95%)",
                f"{printed}",
                ours,
                "in that range",
                low < printed < high,
            )
        share = (p_values > 0.2).all(0).mean()
        yield Row(f"noise {noise:g}: draws whose three p-values pass 0.2", "its one draw", f"{share:.0%}")
    figure, (axes,) = new_figure(size=(7, 2.6))
    axes.plot(t, draw(np.random.default_rng(0), len(t), NOISES[0]))
    axes.set(xlabel="t", title="A draw from a stationary Gaussian process")
    figure.savefig(settings.output / "p_markov_figure_2.png")
