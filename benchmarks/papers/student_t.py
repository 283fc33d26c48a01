"""Solin and Särkkä (2015). With no tables to match, these check its claims and what resists outliers."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import ssmjax as sj
from benchmarks.data import classics
from benchmarks.papers import Row, Settings
from ssmjax.plot.figure import new_figure


def equals_the_dense_process(settings: Settings) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    t, kernel, df = (
        np.cumsum(rng.exponential(size=30 if settings.quick else 1000)),
        sj.Matern(1, 2.0, 5.0),
        4.5,
    )
    distance = np.sqrt(3) * np.abs(t[:, None] - t) / 5
    covariance = 2 * (1 + distance) * np.exp(-distance) + 0.3 * np.eye(len(t))
    dense = stats.multivariate_t(shape=covariance * (df - 2) / df, df=df, seed=rng)
    y = dense.rvs()
    error = abs(sj.log_likelihood(sj.StudentTProcess(kernel, 0.3, df), t, y) / dense.logpdf(y) - 1)
    yield Row(
        "relative error of the state-space likelihood", "exact", f"{error:.0e}", "at most 1e-9", error <= 1e-9
    )


def with_gross_errors(clean: np.ndarray, seed: int) -> np.ndarray:
    """The series with 5% of its values moved by 5 to 20 ppm."""
    rng, dirty = np.random.default_rng(seed), clean.copy()
    wrong = rng.choice(len(clean), len(clean) // 20, replace=False)
    dirty[wrong] += rng.choice([-1, 1], len(wrong)) * rng.uniform(5, 20, len(wrong))
    return dirty


def one_step_forecasts(model: sj.Model, y: np.ndarray, settings: Settings) -> np.ndarray:
    """After the first two years, from the model fitted to this version of the series."""
    t = np.arange(len(y))
    fixed = [each for each in sj.parameters(model) if each.endswith(("period", "initial_variance", "df"))]
    fitted = model if settings.quick else sj.fit(model, t, y, fixed=fixed).model
    return np.asarray(sj.filter(fitted, t, y).predictions.mean)[24:]


def outliers(settings: Settings) -> Iterator[Row]:
    """How far ten draws of gross errors move the forecasts of CO2. The plot shows the first two."""
    clean = 315 + np.sin(np.arange(60) * np.pi / 6) if settings.quick else classics.co2()
    draws = [with_gross_errors(clean, seed) for seed in range(10)]
    kernel = sj.LocalLevel(0.03) + sj.LocalTrend(1e-4) + sj.LocalSeason(12.0, 4, 1e-4, 4.0)
    models = {
        "GaussianProcess": sj.GaussianProcess(kernel, 0.1),
        "StudentTProcess": sj.StudentTProcess(kernel, 0.1),
        "noise_df=3": sj.GaussianProcess(kernel, 0.1, noise_df=3.0),
    }
    figure, all_axes = new_figure(rows=2, columns=2)
    for name, model in models.items():
        before = one_step_forecasts(model, clean, settings)
        shifts = np.array([one_step_forecasts(model, dirty, settings) - before for dirty in draws])
        sizes, error = np.sqrt((shifts**2).mean(1)), np.sqrt(np.nanmean((before - clean[24:]) ** 2))
        ours = f"median {np.median(sizes):.2f}, worst {sizes.max():.2f}"
        yield Row(f"{name}: RMS shift in ppm", f"{error:.2f} (clean RMSE)", ours)
        near, resists = (sizes < error).sum(), "noise_df" in name
        yield Row(
            f"{name}: draws under that", "", f"{near} of 10", "all" * resists, near == 10 if resists else None
        )
        for axes, shift in zip(all_axes[2:], shifts, strict=False):
            axes.plot(np.arange(24, len(clean)), shift, linewidth=1, label=name)
            axes.set(xlabel="month", ylabel="shift of the forecast, ppm")
    for i, axes in enumerate(all_axes[:2]):
        axes.plot(draws[i], ".", color="gray", markersize=3)
        axes.set(ylabel="ppm", title=f"CO2 with 5% gross errors, draw {i + 1}")
    all_axes[2].legend()
    figure.savefig(settings.output / "student_t_outliers.png")


EXPERIMENTS = (equals_the_dense_process, outliers)
