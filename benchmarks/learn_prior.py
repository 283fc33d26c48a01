"""`python -m benchmarks.learn_prior`: learn the members of `auto`, and write the package's prior.json.

It uses the odd-numbered M3 series and nothing else. Adam lowers the scaled quantile loss of the ensemble's
forecasts from random cutoffs. Series without gaps share each member's covariance, so one Cholesky factor
per member stands in for the filter on a whole batch; `check` holds that equal to the package's ensemble.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtr, ndtri

import ssmjax as sj
from benchmarks.data.competitions import FREQUENCIES, Group, group, naive_error
from ssmjax.core.distributions import student
from ssmjax.recipes.auto import members

PROBABILITIES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
SHORTEST = {"yearly": 8, "quarterly": 12, "monthly": 36}
BATCH, LEARNED = 128, 12
# The natural logarithm of each value starts in this range. Variances are in squared typical steps.
STARTS = {
    "noise": (-3, 0),
    "level": (-4, 0),
    "drift": (-5, 0),
    "slope": (-9, -2),
    "damping_time": (0.5, 3),
    "short_term": (-3, 1),
    "lengthscale": (0, 2.5),
    "season": (-4, 2),
    "season_decay": (-0.5, 0.5),
    "season_drift": (-9, -4),
    "season_drift_decay": (-0.5, 0.5),
}
# M3 has few clean series, so these are held fixed, on both scales: a line and a fixed season in noise,
# and a smooth trend with a strong season that drifts.
GUARDS = np.log(
    [[1, 1e-6, 1e3, 1e-9, 10, 1e-3, 2, 1e3, 1, 1e-8, 1], [0.2, 0.1, 1e2, 1e-2, 1e2, 0.1, 2, 1e2, 1, 1e-3, 1]]
)
IS_LOG = np.arange(LEARNED + 2 * len(GUARDS)) % 2


class Batch(NamedTuple):
    """Histories, each of them padded with its last value, and what followed."""

    y: np.ndarray
    length: np.ndarray
    unit: np.ndarray
    future: np.ndarray
    scale: np.ndarray


def season_of(series: Group) -> float | None:
    return float(series.period) if series.period > 1 else None


def batch_of(pairs: list[tuple[np.ndarray, np.ndarray]], series: Group) -> Batch:
    width, period = max(map(len, series.train)), season_of(series)
    rows = [
        (
            np.pad(y, (0, width - len(y)), mode="edge"),
            len(y),
            [members.typical_step(each, period) for each in (y, np.log(y))],
            future,
            naive_error(y, series.period),
        )
        for y, future in pairs
    ]
    return Batch(*map(np.array, zip(*rows, strict=True)))


def random_batch(series: Group, chosen: np.ndarray, rng: np.random.Generator, size: int = BATCH) -> Batch:
    pairs, horizon, shortest = [], series.test.shape[1], SHORTEST[series.kind]
    for i in rng.choice(chosen, size):
        whole, last = np.concatenate([series.train[i], series.test[i]]), len(series.train[i])
        cutoff = last if rng.random() < 0.3 else rng.integers(max(shortest, last // 2), last + 1)
        start = 0 if rng.random() < 0.7 else rng.integers(cutoff - shortest + 1)
        pairs.append((whole[start:cutoff], whole[cutoff : cutoff + horizon]))
    return batch_of(pairs, series)


def as_prior(free: dict) -> dict:
    values = jnp.exp(jnp.concatenate([free["members"], np.repeat(GUARDS, 2, axis=0)]))
    ensemble = {
        "log_prior": jnp.concatenate(
            [free["log_prior"] - free["log_prior"].mean(), np.full(2 * len(GUARDS), -3.0)]
        ),
        "is_log": IS_LOG,
        "temperature": jnp.exp(free["temperature"]),
        "weight_discount": jax.nn.sigmoid(free["weight_discount"]),
        "scale_discount": jax.nn.sigmoid(free["scale_discount"]),
    }
    return {"members": dict(zip(STARTS, values.T, strict=True)), "ensemble": ensemble}


def increments_covariance(model: sj.StudentTProcess, length: int) -> jax.Array:
    """The covariance of `y[1:] - y[0]`, in which the diffuse level cancels."""
    transition, process, initial, observation = model.kernel.matrices(jnp.ones(()), None)

    def step(carry: tuple, _: None) -> tuple[tuple, tuple]:
        covariance, row = carry
        return (transition.sandwich(covariance) + process.dense(), transition.transpose().times(row)), (
            covariance @ observation,
            row,
        )

    _, (crosses, rows) = jax.lax.scan(step, (initial.dense(), observation), length=length)
    i, j = np.indices((length, length))
    full = (crosses @ rows.T)[np.minimum(i, j), np.abs(i - j)] + model.noise_variance * np.eye(length)
    return full[1:, 1:] - full[1:, :1] - full[:1, 1:] + full[0, 0]


def forecasts(prior: dict, batch: Batch, period: float | None) -> tuple[jax.Array, ...]:
    """Log weights and degrees of freedom, and each member's warped mean and variance, members last."""
    settings, width, horizon = prior["ensemble"], batch.y.shape[1] - 1, batch.future.shape[1]
    index, count = np.arange(width), batch.length[:, None] - 1
    seen, ahead = index < count, count + np.arange(horizon)
    lag = np.arange(width + 1) - index[:, None]
    # What each error still counts for in the scale, before each later step.
    remembered = jnp.where(lag > 0, settings["scale_discount"] ** np.maximum(lag, 0), 0)
    df = members.DF + remembered.sum(0)

    def one(values: dict, is_log: jax.Array) -> tuple[jax.Array, ...]:
        root = jnp.linalg.cholesky(
            increments_covariance(members.member(values, period, 0), width + 1 + horizon)
        )
        unit, warped = batch.unit[:, is_log][:, None], jnp.where(is_log, jnp.log(batch.y), batch.y)
        white = (
            seen
            * jax.scipy.linalg.solve_triangular(
                root[:width, :width], ((warped[:, 1:] - warped[:, :1]) / unit).T, lower=True
            ).T
        )
        scale = (members.DF - 2 + white**2 @ remembered) / (df - 2)
        log_variance = jnp.log(scale[:, :-1]) + 2 * jnp.log(jnp.diag(root)[:width])
        densities = (
            student.log_density(white**2 / scale[:, :-1], log_variance, 1, df[:-1])
            - jnp.log(unit)
            - is_log * warped[:, 1:]
        )
        score = (seen * settings["weight_discount"] ** jnp.maximum(count - 1 - index, 0) * densities).sum(1)
        mean = warped[:, :1] + unit * jnp.take_along_axis(white @ root[:, :width].T, ahead, 1)
        variance = jnp.cumsum(root[:, ::-1] ** 2, 1)[:, ::-1][ahead, count]
        return score, mean, unit**2 * jnp.take_along_axis(scale, count, 1) * variance

    score, mean, variance = jax.vmap(one, out_axes=-1)(prior["members"], IS_LOG)
    return (
        jax.nn.log_softmax(settings["log_prior"] + settings["temperature"] * score),
        df[count],
        mean,
        variance,
    )


@eqx.filter_jit
def losses(free: dict, batch: Batch, period: float | None) -> jax.Array:
    """Each series' scaled quantile loss, with each Student-t taken as the normal of like central width."""
    log_weights, df, mean, variance = forecasts(as_prior(free), batch, period)
    weights, mean = jnp.exp(log_weights)[:, None, None], mean[:, :, None]
    spread = jnp.sqrt(variance * ((df - 2) / (df - 1.3))[..., None])[:, :, None]

    def newton(log_y: jax.Array, weights: jax.Array, mean: jax.Array, spread: jax.Array) -> jax.Array:
        y = jnp.exp(log_y)[..., None]
        z = (jnp.where(IS_LOG, log_y[..., None], y) - mean) / spread
        density = (weights * jnp.exp(-(z**2) / 2) * jnp.where(IS_LOG, 1, y) / spread).sum(-1) / np.sqrt(
            2 * np.pi
        )
        return ((weights * ndtr(z)).sum(-1) - PROBABILITIES) / jax.lax.stop_gradient(density + 0.02)

    # Search with no gradient; one last step then has the implicit one.
    still = jax.lax.stop_gradient((weights, mean, spread))
    guess = still[1] + still[2] * ndtri(PROBABILITIES)[:, None]
    floor = jnp.log(batch.y.min(1) / 100)[:, None, None]
    log_y = (still[0] * jnp.where(IS_LOG, guess, jnp.log(jnp.maximum(guess, jnp.exp(floor[..., None]))))).sum(
        -1
    )
    reach = (still[0] * jnp.minimum(still[2] / jnp.where(IS_LOG, 1, jnp.exp(log_y)[..., None]), 1)).sum(-1)
    for shrink in 1, 0.5, 0.25:
        log_y -= jnp.clip(newton(log_y, *still), -shrink * reach, shrink * reach)
    log_y -= jnp.clip(newton(log_y, weights, mean, spread), -reach / 4, reach / 4)
    error = (batch.future[..., None] - jnp.exp(log_y)) / batch.scale[:, None, None]
    return 2 * jnp.maximum(PROBABILITIES * error, (PROBABILITIES - 1) * error).mean((1, 2))


def objective(free: dict, batch: Batch, period: float | None) -> jax.Array:
    """The mean loss, with the few huge ones damped: they are breaks that no prior foresees."""
    each = losses(free, batch, period)
    bend = 20 * jnp.median(jax.lax.stop_gradient(each))
    return 10 * jnp.log1p(each / bend).mean()


def check(prior: dict, series: Group) -> None:
    y, period = series.train[0], season_of(series)
    batch = batch_of([(y, series.test[0])], series)
    model = eqx.tree_at(lambda each: each.unit, members.from_prior(prior, period, 0), batch.unit[0, IS_LOG])
    t = np.arange(len(y) + series.test.shape[1])
    found = sj.forecast(model, sj.filter(model, t[: len(y)], y).state, t[len(y) :])
    log_weights, _, mean, variance = eqx.filter_jit(forecasts)(
        jax.tree.map(jnp.asarray, prior, is_leaf=lambda x: isinstance(x, list)), batch, period
    )
    np.testing.assert_allclose(np.exp(found.log_weights[0]), np.exp(log_weights[0]), atol=1e-5)
    np.testing.assert_allclose(
        [found.components.inner.mean, found.components.inner.variance], [mean[0], variance[0]], rtol=1e-4
    )


def learn(series: Group, steps: int, held_out: bool) -> dict:
    rng, period, everything = np.random.default_rng(0), season_of(series), np.arange(len(series.train))
    low, high = np.array([*STARTS.values()]).T
    cells = rng.permuted(np.tile(np.linspace(0, 1, LEARNED // 2), (len(low), 1)), axis=1).T
    free = {
        "members": np.repeat(low + (high - low) * cells, 2, axis=0),
        "log_prior": np.zeros(LEARNED),
        "temperature": np.log(0.5),
        "weight_discount": np.array(4.0),
        "scale_discount": np.array(3.5),
    }
    chosen, scored = (
        (everything[everything % 3 > 0], everything[::3]) if held_out else (everything, everything)
    )
    test = random_batch(series, scored, rng, 8 * BATCH)
    optimizer = optax.chain(
        optax.clip_by_global_norm(0.1), optax.adam(optax.cosine_decay_schedule(0.1, steps))
    )

    @jax.jit
    def update(free: dict, state: optax.OptState, batch: Batch) -> tuple[dict, optax.OptState]:
        updates, state = optimizer.update(jax.grad(objective)(free, batch, period), state)
        return optax.apply_updates(free, updates), state

    free = jax.tree.map(jnp.asarray, free)
    state = optimizer.init(free)
    for step in range(steps + 1):
        if held_out and step % (steps // 4) == 0:
            print(f"{series.name}, step {step}: loss {losses(free, test, period).mean():.4f}", flush=True)
        free, state = update(free, state, random_batch(series, chosen, rng))
    prior = jax.tree.map(
        lambda leaf: np.vectorize(lambda x: float(f"{x:.5g}"))(leaf).tolist(), as_prior(free)
    )
    check(prior, series)
    return prior


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learn_prior", description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument(
        "--held-out", action="store_true", help="score on a third of the series, learn on the rest"
    )
    parser.add_argument("--output", type=Path, default=Path(members.__file__).with_name("prior.json"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    priors = {kind: learn(group("M3", kind, "odd"), options.steps, options.held_out) for kind in FREQUENCIES}
    text = (
        json.dumps(priors).replace('], "', '],\n   "').replace('": {', '": {\n   ').replace('}, "', '},\n"')
    )
    options.output.write_text(text + "\n")


if __name__ == "__main__":
    main()
