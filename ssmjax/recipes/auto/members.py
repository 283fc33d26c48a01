"""The members of `auto` for short series: structural models whose variances were learned across series."""

import functools
import json
from importlib import resources
from typing import Any

import jax
import numpy as np

from ssmjax.kernels.base import Sum
from ssmjax.kernels.matern import Matern
from ssmjax.kernels.structural import LocalLevel, LocalSeason, LocalTrend, Regression
from ssmjax.models.process.ensemble import Ensemble
from ssmjax.models.process.student import StudentTProcess

DF = 3.0


def member(values: dict[str, Any], period: float | None, inputs: int) -> StudentTProcess:
    """One member, for data in units of its typical step."""
    terms = [
        LocalLevel(values["level"]).named("trend"),
        LocalTrend(initial_variance=values["drift"]).named("trend"),
        LocalTrend(values["slope"], values["damping_time"]).named("trend"),
    ]
    if period is not None:
        harmonics = np.arange(1.0, int(period / 2) + 1)
        # A wave at the Nyquist frequency has only a cosine, so it takes half the variance.
        share = np.where(2 * harmonics == period, 0.5, 1)
        drift = values["season_drift"] * share / harmonics ** values["season_drift_decay"]
        initial = values["season"] * share / harmonics ** values["season_decay"]
        terms.append(LocalSeason(period, len(harmonics), drift, initial).named(f"season_{period:.4g}"))
    if inputs:
        terms.append(Regression(inputs, initial_variance=1.0).named("inputs"))
    terms.append(Matern(0, values["short_term"], values["lengthscale"]).named("short_term"))
    return StudentTProcess(Sum(tuple(terms)), values["noise"], DF)


def stack(members: list[StudentTProcess]) -> StudentTProcess:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


@functools.cache
def _priors() -> dict[str, dict]:
    """Written by `python -m benchmarks.learn_prior`."""
    return json.loads(resources.files(__package__).joinpath("prior.json").read_text())


def from_prior(prior: dict, period: float | None, inputs: int) -> Ensemble:
    rows = [
        dict(zip(prior["members"], row, strict=True)) for row in zip(*prior["members"].values(), strict=True)
    ]
    members = stack([member(row, period, inputs) for row in rows])
    return Ensemble(members, unit=np.ones(len(rows)), **prior["ensemble"])


@functools.cache
def template(kind: str, period: float | None, inputs: int) -> Ensemble:
    """The ensemble for yearly, quarterly or monthly series, with NumPy leaves and units of one."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, from_prior(_priors()[kind], period, inputs))


def typical_step(y: np.ndarray, period: float | None) -> float:
    """How much the series moves beyond its drift and its season. It is zero only for a perfect pattern."""
    lags = [1] if period is None or len(y) < 2 * period else [1, round(period)]
    changes = [y[lag:] - y[:-lag] for lag in lags]
    changes = [each[~np.isnan(each)] for each in changes]
    changes = [each for each in changes if len(each) > 2] or [np.diff(y[~np.isnan(y)])]
    step = min(np.abs(each - each.mean()).mean() for each in changes)
    return max(step, 1e-2 * np.abs(changes[0]).mean(), 1e-6 * np.nanmax(np.abs(y))) or 1e-6
