"""`gp`: a level, a damped trend, seasons, cycles and short-term noise, started from the periodogram."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpyro.distributions import Distribution, InverseGamma, LogNormal

from ssmjax.core.model import Model
from ssmjax.core.parameters import parameters
from ssmjax.kernels.base import Kernel, Sum
from ssmjax.kernels.matern import Matern
from ssmjax.kernels.periodic import Cosine
from ssmjax.kernels.structural import LocalLevel, LocalSeason, LocalTrend, Regression
from ssmjax.learning.fit import fit
from ssmjax.models.process.gaussian import GaussianProcess
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.periodogram import Periodogram, Season
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series, latest_rows

# The parameters are learned on at most this many of the latest rows. The filter then sees them all.
_MOST_ROWS = 4096
_NOISE_FLOOR = 1e-10


def _kernel(seasons: list[Season], cycles: list[Season], inputs: int, unit: float, span: float) -> Kernel:
    """The search's start, for standardised data whose unexplained increments have the variance `unit`."""
    terms = [LocalLevel(unit / 10).named("trend"), LocalTrend(unit / 1000, damping_time=span).named("trend")]
    for period, variances, _ in seasons:
        drift = (variances + unit / 10) / (300 * period)
        terms.append(
            LocalSeason(period, len(variances), drift, 2 * variances + unit).named(f"season_{period:.4g}")
        )
    for period, variances, _ in cycles:
        terms.append((Matern(0, variances[0], 5 * period) * Cosine(period)).named("cycles"))
    if inputs:
        terms.append(Regression(inputs, initial_variance=10.0).named("inputs"))
    return Sum((*terms, Matern(0, unit / 3, 3.0).named("short_term")))


def _priors(start: Model) -> dict[str, Distribution]:
    """Wide priors whose modes are the start. They matter on short series, where they keep intervals open."""
    priors: dict[str, Distribution] = {"noise_variance": InverseGamma(1e-3, _NOISE_FLOOR)}
    for name, value in parameters(start).items():
        spread = {"variance": 3.0, "period": 0.1}.get(name.split(".")[-1], 1.5)
        priors.setdefault(name, LogNormal(np.log(value) + spread**2, spread))
    return priors


def choose(build: Callable[[Kernel, float], Model], series: Series, context: Context) -> Choice:
    units = Units.of(series)
    t, y, x = units.standardize(series)
    periodogram = Periodogram(t, y)
    seasons = periodogram.seasons(context.seasons, context.seasons_stated)
    found, cycles = periodogram.others(seasons)
    seasons += [] if context.seasons_stated else found
    unit = max(float(np.median(np.diff(y[~np.isnan(y)]) ** 2)), 1e-4 * float(np.nanvar(y)), 1e-6)
    start = build(
        _kernel(seasons, cycles, 0 if x is None else x.shape[1], unit, float(periodogram.length)), unit / 3
    )

    exact = {f"kernel.terms.{i}.kernel.period" for i, season in enumerate(seasons, 2) if season.known}
    fixed = [name for name in parameters(start) if name in exact or name.endswith(("initial_variance", "df"))]
    fitted = fit(
        start,
        *latest_rows(Series(t, y, x), _MOST_ROWS),
        fixed=fixed,
        priors=_priors(start),
        tolerance=1e-7,
    )

    parts = ["level", "damped trend"]
    parts += [f"season of {period:.4g} steps with {len(each)} harmonics" for period, each, _ in seasons]
    parts += [f"cycle near {cycle.period:.3g} steps" for cycle in cycles]
    parts += ["inputs"] * (x is not None) + ["short-term noise"]
    warning = None if fitted.converged else f"the fit did not converge ({fitted.status.name.lower()})"  # type: ignore[union-attr]
    return Choice(units.restore(fitted.model), " + ".join(parts), warning)


RECIPE = Recipe(partial(choose, GaussianProcess), minimum_length=6)  # type: ignore[arg-type]
