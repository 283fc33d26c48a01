"""ssmjax alone: its precisions, its parallel filter, its settled gain, batches and memory."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import jax
import numpy as np

import ssmjax as sj
from benchmarks.speed.problems import (
    NOISE_VARIANCE,
    Effort,
    both,
    cosines,
    damped_cosines,
    likelihood,
    ratios,
    series,
    solver_for,
    title,
)
from benchmarks.timing import duel, measure, peak_gigabytes, print_header, print_row, race


def precisions(effort: Effort) -> None:
    """Nanoseconds per point, for the value / with its gradient."""
    columns = list(product((False, True), (True, False)))
    names = (f"float{64 if x64 else 32}{', parallel' * parallel}" for parallel, x64 in columns)
    print_header("Kernel, times", *names)
    for count, regular in effort.rows([(1, True), (1, False), (2, False), (6, False)]):
        cells = []
        for parallel, x64 in columns:
            with jax.enable_x64(x64):
                function = partial(likelihood, solver=sj.Parallel() if parallel else solver_for(regular))
                calls = both(function, cosines(count), *series(effort.length, regular))
                timings = race(calls[: 1 if effort.quick else 2], 1 if parallel else effort.rounds)
            if not np.isfinite(timings[0].result):
                raise SystemExit(f"{title(count, regular)} gave {timings[0].result}.")
            cells.append(effort.cell(timings))
        print_row(title(count, regular), *cells)


def settled_gain(effort: Effort) -> None:
    """Nanoseconds per point on regular times. With error bars of zero, the verbs choose Sequential."""
    t, y = series(effort.length, regular=True)
    gapped = y.at[np.random.default_rng(0).choice(effort.length, 5)].set(np.nan)
    kernel = damped_cosines(cosines(6))
    stationary = sj.GaussianProcess(kernel, NOISE_VARIANCE)
    structure = sj.LocalLevel(0.01) + sj.LocalTrend(1e-4) + sj.LocalSeason(12.0, 5, 0.01)

    def scoring(model: sj.Model, y: jax.Array, **options: float) -> list[Callable]:
        return both(lambda model, y: sj.log_likelihood(model, t, y, **options), model, y)

    def filtering(**options: float) -> list[Callable]:
        return [partial(sj.filter, stationary, t, y, **options)]

    def predicting(**options: float) -> list[Callable]:
        return [partial(sj.predict, stationary, t, y, t, **options)]

    rows = [
        ("`filter`", filtering),
        ("`predict` at the data's times", predicting),
        ("`log_likelihood`, five gaps", partial(scoring, stationary, gapped)),
        ("the same, Student-t, no gap", partial(scoring, sj.StudentTProcess(kernel, NOISE_VARIANCE), y)),
        ("the same, level, trend and season", partial(scoring, sj.GaussianProcess(structure, 1.0), y)),
    ]
    print_header("12 or 13 states", "SettledGain", "Sequential", "Speed-up")
    for name, calls in effort.rows(rows):
        fast, ordinary = duel(calls(), calls(y_variance=0.0), 1)
        results = (jax.tree.leaves(each[0].result)[:2] for each in (fast, ordinary))
        np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-9, err_msg=name)
        print_row(name, effort.cell(fast), effort.cell(ordinary), ratios(ordinary, fast))


def batches(effort: Effort) -> None:
    """1,000 series of 100 points under vmap, each with its own parameters."""
    values = cosines(2) * np.random.default_rng(0).uniform(0.5, 2, (1000, 2, 3))
    print_header("Kernel, times", "Milliseconds, value / with gradient")
    for regular in effort.rows([True, False]):
        data = np.tile(np.array(series(100, regular))[:, None], (1, 1000, 1))
        calls = both(lambda *given: jax.vmap(likelihood)(*given).sum(), values, *data)
        timings = race(calls[: 1 if effort.quick else 2], effort.rounds)
        print_row(title(2, regular), " / ".join(f"{each.best * 1e3:.0f}" for each in timings))


def _gradient_alone(length: int, regular: bool) -> tuple[str, ...]:
    jax.config.update("jax_enable_x64", True)
    timing = measure(
        both(partial(likelihood, solver=solver_for(regular)), cosines(6), *series(length, regular))[1], 2
    )
    return f"{timing.best / length * 1e9:,.0f}", f"{timing.first:.1f}", f"{peak_gigabytes():.2f}"


def memory(effort: Effort) -> None:
    """The value with its gradient, each in a new process. The memory is the host's."""
    print_header("Kernel, times", "Points", "Nanoseconds per point", "First call, s", "Peak memory, GB")
    for regular, length in effort.rows(list(product((True, False), (effort.length, 10 * effort.length)))):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            cells = pool.submit(_gradient_alone, length, regular).result()
        print_row(title(6, regular), f"{length:,}", *cells)
