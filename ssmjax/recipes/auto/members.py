"""The parts of `auto`, filled from prior.json. Variances are in squared typical steps of the series."""

import functools
import json
from importlib import resources
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ssmjax.models.combination.lead_errors import LeadErrors
from ssmjax.models.combination.members import Members
from ssmjax.models.combination.profiles import Profiles
from ssmjax.models.combination.structural import Structural, Variances
from ssmjax.models.combination.surprises import Surprises
from ssmjax.models.combination.weighting import Weighting
from ssmjax.models.combination.zeros import Zeros

LONGEST_SHORT_SEASON = 24
_OF_THE_TREND = ("noise", "level", "short_term", "lengthscale", "slope", "damping_time", "drift")


class Template(NamedTuple):
    """The parts that series of one kind share, in the order of `Combination`'s fields."""

    members: Members
    weighting: Weighting
    surprises: Surprises
    zeros: Zeros
    lead_errors: LeadErrors | None


def _harmonics(period: float, is_first: bool) -> int:
    """How many harmonics a season gets.

    A first season of whole steps can take any shape. A year of weeks leaves peaks to the calendar.
    """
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
    return Structural(variances, np.array(frequencies), np.array(phases), (*names, *input_names))  # type: ignore[arg-type, call-arg]


@functools.cache
def load_prior() -> dict[str, dict]:
    """The contents of prior.json. docs/models/auto.md says what each section holds, and where it is from."""
    return json.loads(resources.files(__package__).joinpath("prior.json").read_text())


def _template(members: Members, weighting: dict[str, Any], leads: dict[str, Any] | None) -> Template:
    """The members with the other parts, in NumPy. The prior gives all that `weighting` and `leads` do not."""
    prior = load_prior()
    found = Template(
        members,
        Weighting(**prior["weighting"] | weighting),
        Surprises(**prior["surprises"]),
        Zeros(**prior["zeros"]),
        None if leads is None else LeadErrors(**prior["lead_errors"] | leads),
    )
    return jax.tree.map(np.asarray, found)


@functools.lru_cache(64)
@jax.enable_x64(True)
def structural_template(
    kind: str, periods: tuple[float, ...], input_names: tuple[str, ...], scales: int, regular: bool
) -> Template:
    """The parts for a series of this `kind`: yearly, quarterly, monthly, weekly or daily."""
    prior, leads = load_prior(), None
    own, short = prior.get(kind, prior["frequent"]), bool(periods) and periods[0] <= LONGEST_SHORT_SEASON
    weighting = own["weighting"] | {"log_prior": np.array(own["weighting"]["log_prior"])[:, :scales]}
    weighting["inflation"] = prior["inflation"]["seasonal" if short else kind]
    if short:  # One turn of a season can pass for a wander, and the reverse.
        weighting["halving_length"] = periods[0]
    if regular and (kept := prior["leads"].get(kind)):
        period = int(periods[0]) if short and periods[0] % 1 == 0 else 1
        leads = kept | {"leads": tuple(kept["leads"]), "period": period, "by_turns": False}
    values = {name: np.array(each) for name, each in own["members"].items()}
    return _template(structural(values, periods, input_names), weighting, leads)


@functools.lru_cache(16)
@jax.enable_x64(True)
def profile_template(short: int, long: int, input_names: tuple[str, ...], scales: int) -> Template:
    """The parts for a series with long seasons, whose leads and memories are in turns of the short one."""
    members, turns = (
        Profiles(short, long, input_names, **load_prior()["profiles"]),  # type: ignore[arg-type]
        load_prior()["profile_turns"],
    )
    weighting = {
        "log_prior": np.zeros((members.count, scales)),
        "temperature": turns["temperature"] / short,
        "weight_discount": 1 - 1 / (turns["weight_memory"] * short),
        "scale_discount": 1 - 1 / (turns["scale_memory"] * short + turns["scale_memory_steps"]),
    }
    # None is a whole turn, at which the last value would look as good as the season.
    leads = tuple(sorted({1, *(max(int(short * each), 1) for each in turns["leads"])}))
    if leads[1:2] > (16,):
        leads = (1, round(leads[1] ** 0.5), *leads[1:])
    memory = turns["memory"] * max(short, 7)
    found = _template(
        members, weighting, {"leads": leads, "period": short, "memory": memory, "by_turns": True}
    )
    # An outage looks like the end once it has lasted for a good part of a turn, however many steps that is.
    odds = (
        found.zeros.ending_odds
        * (turns["outage_steps"] / max(short, turns["outage_steps"])) ** found.zeros.outage_power
    )
    return found._replace(zeros=eqx.tree_at(lambda zeros: zeros.ending_odds, found.zeros, np.asarray(odds)))
