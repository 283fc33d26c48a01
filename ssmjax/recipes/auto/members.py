"""The members of `auto`, and how they are weighted. Variances are in squared typical steps of the series."""

import functools
import json
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmjax.models.combination.members import Members
from ssmjax.models.combination.profiles import Profiles
from ssmjax.models.combination.record import Record
from ssmjax.models.combination.structural import Structural, Variances
from ssmjax.models.combination.weighting import Weighting

LONGEST_SHORT_SEASON = 24
_OF_THE_TREND = ("noise", "level", "short_term", "lengthscale", "slope", "damping_time", "drift")
_FREQUENT = {
    # After the trend's values: the variance and the drift of a short season, and then of a long one.
    "constant": (1, 1e-7, 1e-3, 2, 1e-13, 10, 1e-12, 1e-3, 1e-9, 1e-6, 1e-9),
    "steady": (1, 1e-4, 0.02, 3, 1e-9, 10, 1e-6, 1, 1e-6, 1, 1e-5),
    "steady, with no year": (1, 2e-3, 0.3, 3, 1e-9, 10, 1e-7, 0.05, 1e-5, 1e-6, 1e-9),
    "strong seasons": (0.8, 0.02, 0.1, 2, 1e-9, 10, 1e-3, 5, 1e-3, 10, 1e-3),
    "wandering": (0.7, 0.15, 0.1, 2, 1e-9, 10, 1e-6, 1, 3e-4, 1e-6, 1e-9),
    "random walk": (0.02, 1, 0.02, 1, 1e-9, 10, 1e-6, 1e-6, 1e-9, 1e-6, 1e-9),
    "short spells": (0.2, 1e-3, 1.5, 2.5, 1e-9, 10, 1e-4, 2, 1e-4, 5, 1e-4),
    "long spells": (0.1, 0.02, 5, 12, 1e-9, 10, 1e-6, 0.1, 1e-5, 0.5, 1e-5),
    "drifting walk": (0.05, 0.5, 0.3, 2, 1e-4, 60, 0.02, 0.3, 1e-4, 3, 1e-3),
    "short trends": (0.1, 0.5, 0.1, 2, 0.05, 5, 1e-2, 1e-3, 1e-6, 1e-6, 1e-9),
    "long trends": (0.02, 0.2, 0.02, 2, 0.1, 40, 1e-2, 0.01, 1e-4, 1e-6, 1e-9),
    "changing seasons": (0.3, 0.05, 0.3, 2, 3e-4, 50, 1e-2, 2, 1e-2, 3, 1e-2),
    "clean": (1, 1e-6, 1e-3, 2, 1e-9, 10, 100, 1e3, 1e-8, 1e3, 1e-8),
}
"""For daily and weekly series. They are set directly: such series are long enough to choose."""
_INPUT_DRIFT = 1e-4


class Template(NamedTuple):
    """What series of one kind share. Its leaves are NumPy's."""

    members: Members
    weighting: Weighting
    record: Record | None


def _harmonics(period: float, is_first: bool) -> int:
    """A first season of whole steps can take any shape. A year of weeks leaves peaks to the calendar."""
    most = 8 if period > 100 or not is_first else 26 if period % 1 == 0 else 13
    return min(int(period / 2), most)


def structural(
    values: dict[str, Any], periods: tuple[float, ...], input_names: tuple[str, ...]
) -> Structural:
    """The members with these values, each a vector. `input_names` has the component of each input."""
    each = {name: value[:, None] for name, value in values.items()}
    frequencies, phases, names, initial, drift = [], [], [], [], []
    for period in periods:
        count = _harmonics(period, period == periods[0])
        harmonics, phase = np.repeat(np.arange(1.0, count + 1), 2), np.tile([0.25, 0], count)
        # A wave at the Nyquist frequency has only a cosine, which takes half the variance.
        share = np.where(2 * harmonics == period, 0.5 * (phase > 0), 1)
        harmonics, phase, share = harmonics[share > 0], phase[share > 0], share[share > 0]
        kind, pace = ("year", 52 / period) if period > LONGEST_SHORT_SEASON else ("season", 1)
        initial.append(each[kind] * share / harmonics ** each[f"{kind}_decay"])
        drift.append(pace * each[f"{kind}_drift"] * share / harmonics ** each[f"{kind}_drift_decay"])
        frequencies += list(harmonics / period)
        phases += list(phase)
        names += [f"season_{period:.4g}"] * len(phase)
    inputs, library = np.ones((len(values["noise"]), len(input_names))), values["noise"].__array_namespace__()
    variances = Variances(
        **{name: values[name] for name in _OF_THE_TREND},
        coefficients=library.concatenate([*initial, inputs], axis=1),
        coefficient_drift=library.concatenate([*drift, each.get("input_drift", 0) * inputs], axis=1),
    )
    return Structural(variances, np.array(frequencies), np.array(phases), (*names, *input_names))  # type: ignore[arg-type]


def caution_for(kind: str, periods: tuple[float, ...]) -> dict[str, float]:
    """One turn of a season can pass for a wander, and the reverse. Set by the coverage of random walks."""
    if periods and periods[0] <= LONGEST_SHORT_SEASON:
        return {"caution": 3.0, "few": periods[0]}
    return {"caution": {"yearly": 0.5, "monthly": 3.0}.get(kind, 1.2)}


@functools.cache
def learned_priors() -> dict[str, dict]:
    """For yearly, quarterly and monthly series. Written by `python -m benchmarks.learn_prior`."""
    return json.loads(resources.files(__package__).joinpath("prior.json").read_text())


def _frequent_prior() -> dict[str, dict]:
    names = (*_OF_THE_TREND, "season", "season_drift", "year", "year_drift")
    members = dict(zip(names, np.array([*_FREQUENT.values()], float).T, strict=True))
    alike = {"season_decay": 1, "season_drift_decay": 1, "year_decay": 2, "year_drift_decay": 1.5}
    alike["input_drift"] = _INPUT_DRIFT
    log_prior = [[-2.0 * (name == "clean")] * 3 for name in _FREQUENT]
    return {
        "members": members | {name: np.full(len(_FREQUENT), value) for name, value in alike.items()},
        "weighting": {
            "log_prior": log_prior,
            "temperature": 0.5,
            "weight_discount": 0.98,
            "scale_discount": 0.94,
        },
    }


@functools.lru_cache(64)
def structural_template(
    kind: str, periods: tuple[float, ...], input_names: tuple[str, ...], scales: int, regular: bool
) -> Template:
    """`kind` is yearly, quarterly, monthly, weekly or daily."""
    prior, record = learned_priors().get(kind), None
    if prior is None:
        prior = _frequent_prior()
        period = next(
            (int(each) for each in periods[:1] if each <= LONGEST_SHORT_SEASON and each % 1 == 0), 1
        )
        record = Record((1, 3, 11), period, 300) if kind == "weekly" else Record((1, 4, 23), period, 700)
    values = {name: np.array(each) for name, each in prior["members"].items()}
    settings = prior["weighting"] | {"log_prior": np.array(prior["weighting"]["log_prior"])[:, :scales]}
    settings |= caution_for(kind, periods)
    with jax.enable_x64(True):
        found = Template(
            structural(values, periods, input_names), Weighting(**settings), record if regular else None
        )
    return jax.tree.map(np.asarray, found)


@functools.lru_cache(16)
def profile_template(short: int, long: int, input_names: tuple[str, ...], scales: int) -> Template:
    members = Profiles(short, long, input_names)
    # At a whole turn, the last value would look as good as the season.
    leads = tuple(sorted({1, *(max(int(short * turns), 1) for turns in (1 / 8, 1 / 3, 0.75, 1.6))}))
    discounts = 1 - 1 / (14 * short), 1 - 1 / (3 * short + 20)
    with jax.enable_x64(True):
        weighting = Weighting(np.zeros((members.count, scales)), 0.5 / short, *discounts)
    return jax.tree.map(
        np.asarray, Template(members, weighting, Record(leads, short, 80 * max(short, 7), True))
    )
