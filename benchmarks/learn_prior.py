"""`python -m benchmarks.learn_prior`: go on learning the members of `auto`, and write prior.json.

It starts from the shipped values. Adam lowers the pinball loss of forecasts from random cutoffs of the
odd-numbered M3 series and of synthetic ones, and sees no other data.
"""

import argparse
import functools
import json
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtri
from numpyro.distributions import constraints

import ssmjax as sj
from benchmarks.data.competitions import FREQUENCIES, Group, group, naive_error
from ssmjax.core.distributions.base import Prediction
from ssmjax.models.combination.model import Combination, CombinationState
from ssmjax.models.combination.preprocessing import Preprocessing
from ssmjax.models.combination.surprises import Surprises
from ssmjax.models.combination.weighting import Weighting
from ssmjax.models.combination.zeros import Zeros
from ssmjax.recipes.auto import members
from ssmjax.recipes.auto.preprocessing import preprocess
from ssmjax.tables.series import Series

LENGTHS = {"yearly": (8, 40), "quarterly": (8, 56), "monthly": (12, 96)}
SYNTHETIC_SHARE = 0.2
GUARDS = 2
"""M3 has few clean series, so the last members are held fixed: a line and a fixed season in noise, and a
smooth trend with a strong season that drifts."""
PINBALL = sj.PinballLoss(probabilities=[0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])


class Prior(eqx.Module):
    values: dict[str, jax.Array] = eqx.field(metadata={"constraint": constraints.positive})
    weighting: Weighting


class Example(NamedTuple):
    preprocessing: Preprocessing
    history: np.ndarray
    """Padded with NaN."""
    length: int
    future: np.ndarray
    scale: float


def synthetic(length: int, period: int, rng: np.random.Generator) -> np.ndarray:
    """Lumpy demand, or else a random walk with perhaps noise, a drift and a season."""
    if rng.random() < 0.3:
        return rng.gamma(rng.lognormal(0.5, 0.6), size=length) + 0.01
    noise, drift, season = rng.lognormal([0, -1.5, 1], 0.8) * (rng.random(3) < [0.5, 0.3, 0.4])
    walk = (rng.normal(size=length) + drift * rng.normal()).cumsum()
    y = walk + noise * rng.normal(size=length) + season * np.resize(rng.normal(size=period), length)
    return y - y.min() + rng.uniform(1, 10) * np.ptp(y)


def random_example(series: Group, chosen: np.ndarray, rng: np.random.Generator, share: float) -> Example:
    """Synthetic with the chance `share`."""
    (shortest, longest), horizon, period = LENGTHS[series.kind], series.test.shape[1], series.period
    if rng.random() < share:
        whole = synthetic(int(shortest * (longest / shortest) ** rng.random() ** 2) + horizon, period, rng)
    else:
        i = rng.choice(chosen)
        whole, last = np.concatenate([series.train[i], series.test[i]]), len(series.train[i])
        cutoff = last if rng.random() < 0.3 else rng.integers(max(shortest, last // 2), last + 1)
        start = 0 if rng.random() < 0.75 else rng.integers(cutoff - shortest + 1)
        whole = whole[max(start, cutoff - longest) : cutoff + horizon]
    y, periods = whole[:-horizon], periods_of(series)
    preprocessing, _ = preprocess(
        Series(np.arange(len(y), dtype=float), y, None), periods, max(period + 3, 8), (None, None)
    )
    scale = naive_error(y if len(y) >= 2 * period else whole, period)
    history = np.pad(y, (0, longest - len(y)), constant_values=np.nan)
    return Example(preprocessing, history, len(y), whole[-horizon:], scale)


def random_batch(
    series: Group, chosen: np.ndarray, rng: np.random.Generator, size: int, share: float = SYNTHETIC_SHARE
) -> Example:
    return jax.tree.map(
        lambda *each: np.stack(each), *(random_example(series, chosen, rng, share) for _ in range(size))
    )


def periods_of(series: Group) -> tuple[float, ...]:
    return (float(series.period),) if series.period > 1 else ()


def forecast(prior: Prior, periods: tuple[float, ...], example: Example) -> Prediction:
    shipped = members.load_prior()
    rules = Surprises(**shipped["surprises"]), Zeros(**shipped["zeros"]), None
    parts = members.structural(prior.values, periods, ()), prior.weighting, *rules
    model = Combination(*parts, example.preprocessing, tuple(map(int, periods)), True)
    t = jnp.arange(float(len(example.history)))

    def step(state: CombinationState, row: tuple) -> tuple[CombinationState, None]:
        after = model.advance(state, *row, None, 1)
        return jax.tree.map(functools.partial(jnp.where, row[0][0] < example.length), after, state), None

    state, _ = jax.lax.scan(step, model.initial_state(), (t[:, None], example.history[:, None]))
    return model.forecast(state, example.length + t[: len(example.future)], None)


def calibrated(prior: Prior, periods: tuple[float, ...], batch: Example) -> Prior:
    """With 80% intervals that hold 80%. The pinball loss is nearly flat in width, and leaves them narrow."""
    below = jax.lax.map(lambda example: forecast(prior, periods, example).cdf(example.future), batch)
    factor = jnp.quantile(jnp.abs(ndtri(below.clip(1e-9, 1 - 1e-9))), 0.8) / ndtri(0.9)
    return eqx.tree_at(lambda prior: prior.weighting.widening, prior, factor * prior.weighting.widening)


def learn(series: Group, steps: int, batch_size: int, held_out: bool) -> dict:
    shipped, rng = members.load_prior()[series.kind], np.random.default_rng(0)
    values = {name: jnp.array(each) for name, each in shipped["members"].items()}
    guards = np.arange(len(values["noise"]))[::-1] < GUARDS
    fixed = {"values": guards, "log_prior": guards[:, None]}
    template = members.structural_template(series.kind, periods_of(series), (), 3, True)
    # The fields that all kinds of series share are not written back.
    shared = {name: True for name in sj.parameters(template.weighting) if name not in shipped["weighting"]}
    free, rebuild = sj.unconstrain(Prior(values, template.weighting), fixed | shared)
    optimizer = optax.chain(
        optax.clip_by_global_norm(0.5), optax.adam(optax.cosine_decay_schedule(0.04, max(steps, 1)))
    )

    def objective(free: dict, example: Example) -> jax.Array:
        """Huge losses are damped: they are breaks that no prior foresees."""
        losses = PINBALL.score(forecast(rebuild(free), periods_of(series), example), example.future)
        return 10 * jnp.log1p(losses.mean() / example.scale / 10)

    @jax.jit
    def update(free: dict, state: optax.OptState, batch: Example) -> tuple[dict, optax.OptState, jax.Array]:
        losses, gradients = jax.lax.map(functools.partial(jax.value_and_grad(objective), free), batch)
        updates, state = optimizer.update(jax.tree.map(lambda each: each.mean(0), gradients), state)
        return optax.apply_updates(free, updates), state, losses.mean()

    everything = np.arange(len(series.train))
    chosen = everything[everything % 3 > 0] if held_out else everything
    scored = [
        random_batch(series, everything[::3], rng, batch_size) for _ in range(512 // batch_size * held_out)
    ]
    state = optimizer.init(free)
    for step in range(steps):
        if held_out and step in (0, steps // 2, steps - 1):
            found = np.mean([update(free, state, batch)[2] for batch in scored])
            print(f"{series.name}, step {step}: held-out loss {found:.4f}", flush=True)
        free, state, _ = update(free, state, random_batch(series, chosen, rng, batch_size))
    prior = calibrated(rebuild(free), periods_of(series), random_batch(series, chosen, rng, 2000, 0))
    prior = jax.tree.map(lambda leaf: np.vectorize(lambda x: float(f"{x:.4g}"))(leaf).tolist(), prior)
    return {
        "members": prior.values,
        "weighting": {name: getattr(prior.weighting, name) for name in shipped["weighting"]},
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learn_prior", description=__doc__)
    parser.add_argument("kinds", nargs="*", help="of yearly, quarterly and monthly (default: all)")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--batch-size", type=int, default=64)
    parser.add_argument(
        "--held-out", action="store_true", help="score on a third of the series, learn on the rest"
    )
    parser.add_argument("--output", type=Path, default=Path(members.__file__).with_name("prior.json"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    priors = members.load_prior() | {
        kind: learn(group("M3", kind, "odd"), options.steps, options.batch_size, options.held_out)
        for kind in options.kinds or FREQUENCIES
    }
    text = (
        json.dumps(priors).replace('], "', '],\n   "').replace('": {', '": {\n   ').replace('}, "', '},\n"')
    )
    options.output.write_text(text + "\n")


if __name__ == "__main__":
    main()
