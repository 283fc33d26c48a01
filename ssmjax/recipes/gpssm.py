"""`--model gpssm`: nonlinear dynamics, with the state's size, domain and priors chosen from the data."""

from typing import NamedTuple

import jax
import numpy as np

from ssmjax.core import verbs
from ssmjax.models.gpssm import GPStateSpace
from ssmjax.models.gpssm.defaults import Embedding, best_embedding, default_model, embed
from ssmjax.models.gpssm.learning import Chains, Schedule, run_chains
from ssmjax.recipes.base import Choice, Context, Recipe
from ssmjax.recipes.units import Units
from ssmjax.tables.series import Series

_MINIMUM_LENGTH = 20
_MOST_ROWS = 2000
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


def fit(series: Series, context: Context) -> Choice:
    seen = np.flatnonzero(~np.isnan(series.y))
    seen = seen[seen > seen[-1] - _MOST_ROWS]
    if len(seen) < _MINIMUM_LENGTH:
        raise ValueError(f"it needs {_MINIMUM_LENGTH} values within {_MOST_ROWS:,} steps of the last one")
    recent = jax.tree.map(lambda column: column[seen[0] : seen[-1] + 1], series)
    units = Units.of(recent)
    run = choose(units.standardize(recent), context)
    size, count = run.model.state_size, sum(basis.num_features for basis in run.model.transition)
    description = f"GP state-space model with {size} state{'s' * (size > 1)} and {count} basis functions"
    if len(seen) < (~np.isnan(series.y)).sum():
        description += f", learned from the last {len(recent.t):,} steps"
    complaints = [each[0].lower() + each[1:].rstrip(".") for each in run.chains.complaints()]
    warning = f"{'; '.join(complaints)}. Check the intervals with a backtest" if complaints else None
    return Choice(units.restore(run.model), description, warning)


RECIPE = Recipe(fit, minimum_length=_MINIMUM_LENGTH, needs_regular_times=True, uses_seasons=False)
