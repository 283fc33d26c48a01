"""`--model gpssm` and `gpssm-simulation`: nonlinear dynamics, with the state's size, domain and priors
chosen from the data."""

from typing import NamedTuple

import jax
import numpy as np

from ssmjax.core import verbs
from ssmjax.models.gpssm import GPStateSpace
from ssmjax.models.gpssm.defaults import Embedding, best_embedding, default_model, embed, simulation_model
from ssmjax.models.gpssm.learning import Chains, Schedule, run_chains
from ssmjax.models.gpssm.simulation.fit import FEWEST_VALUES, fit_for_simulation
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series

_MINIMUM_LENGTH = 20
_MOST_ROWS = 2000
_FEWEST_SIMULATED_STATES = 3
_ONE_STATE = Schedule(num_warmup=500, num_samples=2000)
_FEWEST_SWEEPS, _MOST_SWEEPS, _ROW_SWEEPS = 400, 1500, 650_000
"""With several states, a chain's length falls with that of the series, which keeps the cost about level."""


class Run(NamedTuple):
    """A fitted model, and the chains that it came from."""

    model: GPStateSpace
    chains: Chains


def _schedule(length: int, size: int) -> Schedule:
    if size == 1:
        return _ONE_STATE
    sweeps = int(np.clip(_ROW_SWEEPS // length, _FEWEST_SWEEPS, _MOST_SWEEPS))
    return Schedule(num_warmup=sweeps // 3, num_samples=sweeps - sweeps // 3, num_particles=10)


def _sample(series: Series, embedding: Embedding, context: Context) -> Run:
    schedule = _schedule(*embedding.states.shape)
    model, key = default_model(embedding, series.x), jax.random.key(0)
    chains = run_chains(
        model, *series, key, embedding.states, schedule._replace(progress_bar=context.progress)
    )
    return Run(model.with_draws(chains.samples), chains)


def _one_step_error(run: Run, series: Series) -> float:
    errors = series.y - np.asarray(verbs.filter(run.model, *series).predictions.mean)
    return float(np.mean(errors[~np.isnan(errors)][max(1, min(10, len(errors) // 20)) :] ** 2))


def choose(series: Series, context: Context) -> Run:
    """Learn from a standardised series.

    Lags help a regression even where one noisy state is the truth, so that simpler model gets its turn.
    """
    single, best = embed(series.y, series.x, 1, 1), best_embedding(series.y, series.x)
    if best.states.shape[1] == 1 or best.error < single.error / 2:
        return _sample(series, best, context)
    simple = _sample(series, single, context)
    if (error := _one_step_error(simple, series)) < 1.05 * best.error:
        return simple
    larger = _sample(series, best, context)
    return larger if 1.05 * _one_step_error(larger, series) < error else simple


def _recent(series: Series, least: int) -> tuple[Series, str]:
    """The rows to learn from, and words that say so if those are not all."""
    seen = np.flatnonzero(~np.isnan(series.y))
    kept = seen[seen > seen[-1] - _MOST_ROWS]
    if len(kept) < least:
        raise ValueError(f"it needs {least} values within {_MOST_ROWS:,} steps of the last one")
    recent = jax.tree.map(lambda column: column[kept[0] : kept[-1] + 1], series)
    return recent, f", learned from the last {len(recent.t):,} steps" * (len(kept) < len(seen))


def fit(series: Series, context: Context) -> Choice:
    recent, extent = _recent(series, _MINIMUM_LENGTH)
    units = Units.of(recent)
    run = choose(units.standardize(recent), context)
    size, count = run.model.state_size, sum(basis.num_features for basis in run.model.transition)
    description = f"GP state-space model with {size} state{'s' * (size > 1)} and {count} basis functions"
    complaints = [each[0].lower() + each[1:].rstrip(".") for each in run.chains.complaints()]
    warning = f"{'; '.join(complaints)}. Check the intervals with a backtest" if complaints else None
    return Choice(units.restore(run.model), description + extent, warning)


def simulate(series: Series, context: Context, seed: int = 0) -> Choice:
    recent, extent = _recent(series, FEWEST_VALUES)
    _, y, x = (units := Units.of(recent)).standardize(recent)
    size = max(best_embedding(y, x).states.shape[1], _FEWEST_SIMULATED_STATES)
    (model, [error], _), doubt = fit_for_simulation(
        simulation_model(y, x, size), y, x, jax.random.key(seed), context.progress
    )
    description = f"GP state-space model with {size} states, fitted for simulation"
    description += f" (held-out RMSE {units.scale * error**0.5:.3g})"
    return Choice(units.restore(model), description + extent, doubt)


RECIPE = Recipe(fit, minimum_length=_MINIMUM_LENGTH, needs_regular_times=True, uses_seasons=False)
SIMULATION = Recipe(simulate, minimum_length=FEWEST_VALUES, needs_regular_times=True, uses_seasons=False)
