"""`python -m benchmarks.speed`: the log likelihood beside celerite2, tinygp, dynamax and statsmodels.

Everything runs on one core in float64. The JAX peers get the same XLA flags as we do, and every library
must agree on the value before it is timed.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np

import ssmjax as sj
from benchmarks.timing import Timing, measure, peak_gigabytes, race, use_one_core

NOISE_VARIANCE = 0.3
ROUNDS = 20
FLOORS = {
    (1, True): (2.0, 2.0),
    (1, False): (1.0, 1.0),
    (6, True): (8.0, 4.0),
    (6, False): (1.5, 1.5),
}
Likelihood = Callable[[np.ndarray, np.ndarray, np.ndarray], jax.Array]


def series(length: int, regular: bool) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(0)
    t = np.arange(float(length)) if regular else np.cumsum(rng.uniform(0.5, 1.5, length))
    return jax.device_put((t, np.sin(t / 3) + rng.normal(size=length)))


def cosines(count: int) -> np.ndarray:
    """The variance, lengthscale and period of each damped cosine, as rows."""
    return np.array([[1 / j, 20.0 + 10 * j, 50 / j] for j in range(1, count + 1)])


def damped_cosines(values: np.ndarray) -> sj.Kernel:
    return sum(
        sj.Matern(0, variance, lengthscale) * sj.Cosine(period) for variance, lengthscale, period in values
    )


def ours(values: np.ndarray, t: np.ndarray, y: np.ndarray) -> jax.Array:
    return sj.log_likelihood(sj.GaussianProcess(damped_cosines(values), NOISE_VARIANCE), t, y)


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


def both(likelihood: Likelihood, *arguments: object) -> list[Callable]:
    """The value, and the value with its gradient, as calls to time."""
    return [partial(jax.jit(each), *arguments) for each in (likelihood, jax.value_and_grad(likelihood))]


def duel(mine: list[Callable], theirs: list[Callable]) -> tuple[list[Timing], list[Timing]]:
    values, gradients = (race(pair, ROUNDS) for pair in zip(mine, theirs, strict=True))
    return [values[0], gradients[0]], [values[1], gradients[1]]


def report(
    title: str, length: int, timings: dict[str, list[Timing]], rival: str, floors: tuple[float, ...]
) -> None:
    print(f"\n{title:44} value  with gradient  first call")
    for name, own in timings.items():
        np.testing.assert_allclose(own[0].result, timings["ssmjax"][0].result, rtol=1e-7, err_msg=name)
        cells = "".join(f"{each.best / length * 1e9:12.0f} ns" for each in own)
        print(f"  {name:33}{cells:30}{own[-1].first:10.2f} s")
    for label, mine, theirs, floor in zip(
        ("value", "gradient"), timings["ssmjax"], timings[rival], floors, strict=True
    ):
        ratio = theirs.best / mine.best
        print(f"  {label}: {ratio:.1f}x {rival} (floor {floor:g}x: {'met' if ratio >= floor else 'MISSED'})")


def compare(length: int, all_peers: bool) -> None:
    import celerite2
    import celerite2.jax

    for (count, regular), floors in FLOORS.items():
        values, (t, y) = cosines(count), series(length, regular)
        compiled = partial(celerite, celerite2, values, np.array(t), np.array(y))
        with_gradient = both(partial(celerite, celerite2.jax), values, t, y)[1]
        timings = {}
        timings["ssmjax"], timings["celerite2"] = duel(both(ours, values, t, y), [compiled, with_gradient])
        if all_peers:
            timings["tinygp"] = race(both(tiny, values, t, y), 2)
        if all_peers and regular:
            timings["dynamax"] = race(both(dynamax, values, t, y), 2)
            timings["statsmodels"] = [measure(statsmodels(values, y), 2)]
        title = f"{count} damped cosines, {'regular' if regular else 'irregular'} times"
        report(title, length, timings, "celerite2", floors)
    arguments = np.array([1.0, 10.0]), *series(length, regular=False)
    mine, theirs = duel(both(ours_matern, *arguments), both(tiny, *arguments))
    report("Matern-5/2, irregular times", length, {"ssmjax": mine, "tinygp": theirs}, "tinygp", (1.0, 1.0))


def student_cost(length: int) -> None:
    def student(values: np.ndarray, t: np.ndarray, y: np.ndarray) -> jax.Array:
        return sj.log_likelihood(sj.StudentTProcess(damped_cosines(values), NOISE_VARIANCE, df=5.0), t, y)

    print("\nStudentTProcess over GaussianProcess, 6 damped cosines (at most 1.2)")
    for regular in True, False:
        heavy, plain = duel(*(both(each, cosines(6), *series(length, regular)) for each in (student, ours)))
        value, gradient = (mine.best / theirs.best for mine, theirs in zip(heavy, plain, strict=True))
        print(f"  {'regular' if regular else 'irregular':10} value {value:.2f}, with gradient {gradient:.2f}")


def batch() -> None:
    print("\n1,000 series of 100 points under vmap, 2 damped cosines, each with its own parameters")
    values = cosines(2) * np.random.default_rng(0).uniform(0.5, 2, (1000, 2, 3))
    for regular in True, False:
        t, y = series(100, regular)
        calls = both(
            lambda values, t, y: jax.vmap(ours)(values, t, y).sum(),
            values,
            *np.tile([[t], [y]], (1, 1000, 1)),
        )
        value, gradient = (each.best * 1e3 for each in race(calls, 5))
        print(
            f"  {'regular' if regular else 'irregular':10} "
            f"value {value:.1f} ms, with gradient {gradient:.1f} ms"
        )


def gradient_alone(length: int, regular: bool) -> str:
    jax.config.update("jax_enable_x64", True)
    timing = measure(partial(jax.jit(jax.value_and_grad(ours)), cosines(6), *series(length, regular)), 1)
    peak = peak_gigabytes()
    return (
        f"{timing.best / length * 1e9:5.0f} ns a point, first call {timing.first:.1f} s, peak {peak:.2f} GB"
    )


def growth(length: int) -> None:
    print("\nValue and gradient with 6 damped cosines, each in a new process")
    for regular in True, False:
        for size in length, 10 * length:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                line = pool.submit(gradient_alone, size, regular).result()
            print(f"  {'regular' if regular else 'irregular':10}{size:10,} points: {line}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--length", type=int, default=100_000)
    parser.add_argument("--floors-only", action="store_true", help="only the peers that the floors name")
    options = parser.parse_args()
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__}, {options.length:,} points, time per point")
    compare(options.length, all_peers=not options.floors_only)
    if not options.floors_only:
        student_cost(options.length)
        batch()
        growth(options.length)


if __name__ == "__main__":
    main()
