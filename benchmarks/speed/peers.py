"""The log likelihood beside celerite2, tinygp, dynamax and statsmodels, which must agree on its value."""

import importlib
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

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
from benchmarks.timing import Timing, duel, measure, print_header, print_row, race

_PEERS = "ssmjax", "celerite2", "tinygp", "dynamax", "statsmodels"


def ours_matern(values: np.ndarray, t: np.ndarray, y: np.ndarray) -> jax.Array:
    return sj.log_likelihood(sj.GaussianProcess(sj.Matern(2, *values), NOISE_VARIANCE), t, y)


def celerite(library: object, values: np.ndarray, t: np.ndarray, y: np.ndarray) -> jax.Array:
    terms = [
        library.terms.ComplexTerm(a=a, b=0.0, c=1 / scale, d=2 * np.pi / period)
        for a, scale, period in values
    ]
    process = library.GaussianProcess(library.terms.TermSum(*terms))
    process.compute(t, diag=NOISE_VARIANCE, check_sorted=False)
    return process.log_likelihood(y)


def tiny(values: np.ndarray, t: np.ndarray, y: np.ndarray) -> jax.Array:
    from tinygp import GaussianProcess
    from tinygp.kernels import quasisep

    if values.ndim == 1:
        kernel = quasisep.Matern52(scale=values[1], sigma=values[0] ** 0.5)
    else:
        terms = [
            quasisep.Celerite(a=a, b=0.0, c=1 / scale, d=2 * np.pi / period) for a, scale, period in values
        ]
        kernel = sum(terms[1:], terms[0])
    return GaussianProcess(kernel, t, diag=NOISE_VARIANCE, assume_sorted=True).log_probability(y)


def unit_step(values: np.ndarray) -> tuple[jax.Array, ...]:
    """Dense matrices for the peers that take a system and not a kernel."""
    *blocks, observation = damped_cosines(values).matrices(jax.numpy.ones(()), None)
    return *(each.dense() for each in blocks), observation[None]


def dynamax(values: np.ndarray, t: np.ndarray, y: np.ndarray) -> jax.Array:
    from dynamax.linear_gaussian_ssm import inference

    transition, process, initial, observation = unit_step(values)
    noise, mean = jax.numpy.full((1, 1), NOISE_VARIANCE), jax.numpy.zeros(len(initial))
    model = inference.make_lgssm_params(mean, initial, transition, process, observation, noise)
    return inference.lgssm_filter(model, y[:, None]).marginal_loglik


def statsmodels(values: np.ndarray, y: np.ndarray) -> Callable[[], float]:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    transition, process, initial, observation = map(np.array, unit_step(values))
    size = len(initial)
    peer = KalmanFilter(1, size, design=observation, obs_cov=[[NOISE_VARIANCE]], transition=transition)
    peer["selection"], peer["state_cov"] = np.eye(size), process
    peer.bind(np.array(y))
    peer.initialize_known(np.zeros(size), initial)
    return peer.loglike


def _report(name: str, effort: Effort, timings: dict[str, list[Timing]], rival: str) -> None:
    for peer, own in timings.items():
        np.testing.assert_allclose(own[0].result, timings["ssmjax"][0].result, rtol=1e-7, err_msg=peer)
    cells = (effort.cell(timings.get(peer, [])) for peer in _PEERS)
    first = (f"{timings[each][-1].first:.1f}" for each in ("ssmjax", rival))
    print_row(name, *cells, ratios(timings[rival], timings["ssmjax"]), ", ".join(first))


def beside_peers(effort: Effort, others: bool = True) -> None:
    """Nanoseconds per point in float64, for the value / with its gradient. celerite2 runs on the CPU."""
    import celerite2

    print_header("Kernel, times", *_PEERS, "Speed-up", "First gradient, s: ours, the peer's")
    for count, regular in effort.rows([(1, True), (1, False), (6, True), (6, False)]):
        values, (t, y) = cosines(count), series(effort.length, regular)
        theirs = [partial(celerite, celerite2, values, np.array(t), np.array(y))]
        if not effort.quick:
            import celerite2.jax

            on_cpu = jax.device_put((t, y), jax.devices("cpu")[0])
            theirs.append(both(partial(celerite, celerite2.jax), values, *on_cpu)[1])
        timings, mine = {}, both(partial(likelihood, solver=solver_for(regular)), values, t, y)[: len(theirs)]
        timings["ssmjax"], timings["celerite2"] = duel(mine, theirs, effort.rounds)
        if others and not effort.quick:
            timings["tinygp"] = race(both(tiny, values, t, y), 2)
            if regular:
                timings["dynamax"] = race(both(dynamax, values, t, y), 2)
                timings["statsmodels"] = [measure(statsmodels(values, y), 2)]
        _report(title(count, regular), effort, timings, "celerite2")
    if others and not effort.quick:
        arguments = np.array([1.0, 10.0]), *series(effort.length, regular=False)
        ours, peer = duel(both(ours_matern, *arguments), both(tiny, *arguments), effort.rounds)
        _report("Matérn-5/2, irregular times", effort, {"ssmjax": ours, "tinygp": peer}, "tinygp")


def beside_celerite2(effort: Effort) -> None:
    """The same as `peers`, without the slower libraries."""
    beside_peers(effort, others=False)


def _first_gradient(solver: str | None, length: int) -> float:
    jax.config.update("jax_enable_x64", True)
    function = tiny if solver is None else partial(likelihood, solver=getattr(sj, solver)())
    arguments = cosines(2), *series(length, regular=solver == "SettledGain")
    # Imports are not timed.
    importlib.import_module("tinygp" if solver is None else "ssmjax.models.process.gaussian")
    return measure(both(function, *arguments)[1], 0).first


def first_gradients(effort: Effort) -> None:
    """Seconds for the first jit(value_and_grad) with 4 states, each in a new process."""

    def seconds(solver: str | None, length: int) -> float:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_first_gradient, solver, length).result()

    print_header("Solver", "Points", "Seconds", "tinygp's", "Ratio")
    jobs = [
        ("Sequential", 200),
        *((name, effort.length) for name in ("Sequential", "SettledGain", "Parallel")),
    ]
    peer = {length: seconds(None, length) for length in {length for _, length in effort.rows(jobs)}}
    for solver, length in effort.rows(jobs):
        ours = seconds(solver, length)
        print_row(solver, f"{length:,}", f"{ours:.1f}", f"{peer[length]:.1f}", f"{ours / peer[length]:.1f}")
