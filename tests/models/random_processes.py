"""Random structural models, and how far each verb is from the dense oracle on them.

`python -m tests.models.random_processes 0 100` runs a hundred seeds, and prints those that fail.
"""

import sys

import jax
import numpy as np

import ssmjax as sj
from tests.oracles.structural import Solution, Term

TOLERANCES = {True: 1e-6, False: 0.03}
PERIODS = (4.0, 7.0, 12.0, 24.0, 52.18, 90.0, 365.25)
LENGTH, NEW, INPUTS = 240, 6, 2


def kernel_of(terms):
    build = {
        "level": lambda term: sj.LocalLevel(term.variance, term.initial),
        "trend": lambda term: sj.LocalTrend(term.variance, None, term.initial),
        "season": lambda term: sj.LocalSeason(term.period, term.harmonics, term.variance, term.initial),
        "inputs": lambda term: sj.Regression(INPUTS, term.variance, term.initial),
        "matern": lambda term: sj.Matern(term.harmonics, term.variance, term.period),
    }
    return sum(build[term.kind](term) for term in terms)


def seasonal_case(period, harmonics, length=900):
    """A level, a trend, a season and inputs, all diffuse, and a series with gaps and unit noise."""
    rng, t = np.random.default_rng(0), np.arange(float(length))
    x = rng.normal(size=(length, INPUTS))
    y = 10 + 0.01 * t + 3 * np.sin(2 * np.pi * t / period) + x.sum(1) + rng.normal(size=length)
    y[(rng.random(length) < 0.1) | ((t > 200) & (t < 230))] = np.nan
    terms = [
        Term("level", 0.01),
        Term("trend", 1e-6),
        Term("season", 1e-4, None, period, harmonics),
        Term("inputs"),
    ]
    return terms, t, y, x


def draw_structure(rng):
    """All that needs a compilation of its own."""
    kinds = ["level", *(kind for kind in ("trend", "season", "inputs", "matern") if rng.random() < 0.65)]
    proper = {kind: rng.random() < 0.3 for kind in kinds}
    return proper, int(rng.integers(1, 7)), int(rng.integers(3)), bool(rng.random() < 0.2)


def draw_case(rng, structure, x64):
    proper, harmonics, order, _ = structure
    scale, tick = 10.0 ** rng.uniform(-6, 9), rng.choice([1, 1, 0.25, 64] + [1 / 12, 1 / 365.25] * x64)
    steps = np.ones(LENGTH) if rng.random() < 0.6 else rng.choice([0, 0.25, 1, 1, 3], LENGTH)
    t = rng.choice([0, 0, 2000] if x64 else [0, 16]) + tick * np.cumsum(steps)
    t_new = t[0] + tick * np.round(rng.uniform(-20, LENGTH + 40, NEW))
    sizes = 10.0 ** rng.uniform(-5, 5, INPUTS)
    x = sizes * (rng.normal(size=(LENGTH + NEW, INPUTS)) + rng.choice([0, 10], INPUTS))
    period = tick * rng.choice([each for each in PERIODS if each >= 2 * harmonics])
    units = {"level": 1, "trend": tick**-2, "season": 0.1, "inputs": 0.01 / sizes.max() ** 2}

    def term(kind):
        if kind == "matern":
            return Term(
                kind, scale**2 * 10 ** rng.uniform(-1, 1), None, tick * 10 ** rng.uniform(0, 1.5), order
            )
        unit = scale**2 * units[kind]
        drift = (
            rng.choice([0, 1, 1]) * unit / tick * 10 ** rng.uniform(-5, 0) * (1e-3 if kind == "trend" else 1)
        )
        return Term(kind, drift, unit * 10 ** rng.uniform(-1, 4) if proper[kind] else None, period, harmonics)

    terms = [term(kind) for kind in proper]
    y = scale * rng.normal(size=LENGTH)
    for each in terms:
        covariance, basis = each._replace(initial=None).parts(t - t[0], x[:LENGTH])
        variances, directions = np.linalg.eigh(covariance)
        y += directions @ (np.sqrt(np.maximum(variances, 0)) * rng.normal(size=LENGTH))
        y += basis @ rng.normal(size=basis.shape[1]) * scale * units.get(each.kind, 0) ** 0.5 * 0.3
    y[rng.random(LENGTH) < rng.choice([0, 0.3])] = np.nan
    start = rng.integers(LENGTH)
    y[start : start + rng.choice([0, 40])] = np.nan
    inputs = (x[:LENGTH], x[LENGTH:]) if "inputs" in proper else (None, None)
    return terms, scale**2, t, y, inputs[0], t_new, inputs[1]


def _mismatch(found, mean, variance, noise):
    """In standard deviations, and relatively. A variance far below the noise's need not have its digits."""
    variance, found_variance = variance + 0.01 * noise, np.asarray(found.variance, float) + 0.01 * noise
    return np.max([np.abs(found.mean - mean) / np.sqrt(variance), np.abs(found_variance / variance - 1)])


def errors(terms, noise, t, y, x, t_new, x_new, parallel=False, gradient=True):
    """How far each verb is from the oracle, or None if the oracle itself cannot be trusted."""
    exact = Solution(terms, noise, t, y, x, t_new, x_new)
    if exact.condition > (1e6 if jax.config.jax_enable_x64 else 300):
        return None
    model, half = sj.GaussianProcess(kernel_of(terms), noise, parallel=parallel), len(t) // 2
    found = {"log_likelihood": abs(float(sj.log_likelihood(model, t, y, x)) - exact.log_likelihood)}

    first, second = (jax.tree.map(lambda a, s=s: a[s], (t, y, x)) for s in (slice(half), slice(half, None)))
    early = sj.filter(model, *first, state=jax.jit(type(model).initial_state)(model))
    late = sj.filter(model, *second, state=early.state)
    found["resume"] = abs(float(early.log_likelihood) + float(late.log_likelihood) - exact.log_likelihood)
    before = Solution(terms, noise, t, np.append(y[:-1], np.nan), x, t[-1:], None if x is None else x[-1:])
    mean, covariance = before.posterior()
    last = jax.tree.map(lambda leaf: np.asarray(leaf)[-1:], late.predictions)
    found["filter"] = _mismatch(last, mean, np.diag(covariance) + noise, noise)

    mean, covariance = exact.posterior()
    predicted = sj.predict(model, t, y, t_new, x=x, x_new=x_new, latent=True)
    found["predict"] = _mismatch(predicted, mean, np.diag(covariance), noise)
    parts = sj.components(model, t, y, t_new, x=x, x_new=x_new).values()
    expected = map(exact.posterior, range(len(terms)))
    found["components"] = max(
        _mismatch(part, mean, np.diag(own), noise) for part, (mean, own) in zip(parts, expected, strict=True)
    )
    if gradient:
        slopes = _gradient(model, t, y, x)
        nudged = (Solution(terms, noise * (1 + h), t, y, x).log_likelihood for h in (1e-4, -1e-4))
        slope = -np.diff(list(nudged))[0] / 2e-4
        # Differences are good to about 1e-5 only.
        found["gradient"] = max(abs(float(slopes.noise_variance) * noise - slope) - 1e-4, 0) / 10
    return found


_gradient = jax.jit(jax.grad(sj.log_likelihood))


def failures(seed, x64, draws):
    """The draws of one structure on which some verb is off, and how many draws were judged."""
    rng, failed, judged = np.random.default_rng(seed), [], 0
    structure = draw_structure(rng)
    with jax.enable_x64(x64):
        for draw in range(draws):
            found = errors(*draw_case(rng, structure, x64), parallel=structure[-1])
            judged += found is not None
            if found and (bad := {k: float(f"{v:.2g}") for k, v in found.items() if not v < TOLERANCES[x64]}):
                failed.append((draw, bad))
    return failed, judged


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    for seed in range(*map(int, sys.argv[1:3])):
        for x64 in True, False:
            structure = draw_structure(np.random.default_rng(seed))
            print(seed, "float64" if x64 else "float32", structure, *failures(seed, x64, 30), flush=True)
        jax.clear_caches()
