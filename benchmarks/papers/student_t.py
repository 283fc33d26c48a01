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


def outliers(settings: Settings) -> Iterator[Row]:
    """CO2 with 5% of its values moved by 5 to 20 ppm. Each model is fitted to each version of the series."""
    rng = np.random.default_rng(0)
    clean = (
        315 + np.sin(np.arange(60) * np.pi / 6) + rng.normal(0, 0.3, 60) if settings.quick else classics.co2()
    )
    t, wrong = np.arange(len(clean)), rng.choice(len(clean), len(clean) // 20, replace=False)
    dirty = clean.copy()
    dirty[wrong] += rng.choice([-1, 1], len(wrong)) * rng.uniform(5, 20, len(wrong))
    kernel = sj.LocalLevel(0.03) + sj.LocalTrend(1e-4) + sj.LocalSeason(12.0, 4, 1e-4, 4.0)
    models = {
        "GaussianProcess": sj.GaussianProcess(kernel, 0.1),
        "StudentTProcess": sj.StudentTProcess(kernel, 0.1),
        "GaussianProcess, noise_df=3": sj.GaussianProcess(kernel, 0.1, noise_df=3.0),
    }
    figure, (above, below) = new_figure(rows=2)
    above.plot(t, dirty, ".", color="gray", markersize=3)
    above.set(ylabel="ppm", title="CO2 with 5% gross errors")
    for name, model in models.items():
        fixed = [each for each in sj.parameters(model) if each.endswith(("period", "initial_variance", "df"))]
        fits = [
            (model if settings.quick else sj.fit(model, t, y, fixed=fixed).model, y) for y in (clean, dirty)
        ]
        before, after = (np.asarray(sj.filter(fitted, t, y).predictions.mean)[24:] for fitted, y in fits)
        shift, error = (
            np.sqrt(np.mean((after - before) ** 2)),
            np.sqrt(np.nanmean((before - clean[24:]) ** 2)),
        )
        below.plot(t[24:], after - before, label=name)
        resists = "noise_df" in name
        yield Row(
            f"{name}: RMS shift of the one-step forecasts",
            "",
            f"{shift:.2f} ppm",
            f"under the clean RMSE, {error:.2f}" * resists,
            shift < error if resists else None,
        )
    below.set(xlabel="month", ylabel="shift of the forecast, ppm")
    below.legend()
    figure.savefig(settings.output / "student_t_outliers.png")


EXPERIMENTS = (equals_the_dense_process, outliers)
