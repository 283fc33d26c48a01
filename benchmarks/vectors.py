"""`python -m benchmarks.vectors`: factor models, regimes and light curves beside their peers, in float64."""

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import ssmjax as sj
from benchmarks.timing import describe_machine, print_header, print_row, race, use_one_core


def monthly_panel(series: int, months: int) -> np.ndarray:
    """One factor, a ragged edge, and a last series that is quarterly."""
    rng = np.random.default_rng(0)
    factor = np.convolve(rng.normal(size=months + 30), 0.7 ** np.arange(31), "valid")
    y = np.outer(factor, rng.normal(size=series)) + rng.normal(size=(months, series))
    y[:, -1] = np.where(np.arange(months) % 3 == 2, np.convolve(y[:, -1], [1, 2, 3, 2, 1])[:months], np.nan)
    y[np.arange(months)[:, None] >= months - rng.integers(0, 3, series)] = np.nan
    return (y - np.nanmean(y, 0)) / np.nanstd(y, 0)


def nowcast(library: str, series: int, months: int) -> float:
    """Fit, nowcast, and give the log likelihood."""
    y, t = monthly_panel(series, months), np.arange(months)
    if library == "ssmjax":
        fitted = sj.fit(sj.DynamicFactor(1, 2), t, y)
        jax.block_until_ready(sj.predict(fitted.model, t, y, t[-1:]))
        return -float(fitted.losses[-1])
    from statsmodels.tsa.api import DynamicFactorMQ

    table = pd.DataFrame(y, pd.period_range("1960-01", periods=months, freq="M"))
    options = {"factor_orders": 2, "idiosyncratic_ar1": library == "its default", "standardize": False}
    with warnings.catch_warnings(action="ignore"):
        peer = DynamicFactorMQ(table, k_endog_monthly=series - 1, **options)
        return peer.loglike(peer.fit(disp=False).params)


def nowcasts() -> None:
    print_header("Series", "Months", "Library", "Seconds in a new process", "Log likelihood")
    for size in (20, 300), (120, 700):
        for library in "ssmjax", "statsmodels", "its default":
            start, command = time.perf_counter(), [sys.executable, "-m", __spec__.name, "--one", library]
            found = subprocess.check_output([*command, *map(str, size)], text=True)
            print_row(*size, library, f"{time.perf_counter() - start:.1f}", found.strip())


def compare(job: str, peer: str, ours: Callable, theirs: Callable) -> None:
    mine, other = race([ours, theirs], 7)
    np.testing.assert_allclose(jax.tree.leaves(mine.result)[0], jax.tree.leaves(other.result)[0], 1e-7, 1e-9)
    print_row(job, peer, f"{1e3 * mine.best:.2f}", f"{1e3 * other.best:.2f}", f"{other.best / mine.best:.1f}")


def hidden_markov(count: int, length: int) -> None:
    from dynamax.hidden_markov_model import hmm_filter, hmm_smoother

    transition, means = 0.9 * np.eye(count) + 0.1 / count, jnp.arange(1.0 * count)
    model, t = sj.HiddenMarkov(transition, dist.Normal(means, jnp.ones(count))), jnp.arange(1.0 * length)
    y = sj.sample(model, t, key=jax.random.key(0))[0]

    def theirs(function: Callable, field: str) -> Callable:
        def run(means: jax.Array, y: jax.Array) -> jax.Array:
            densities = dist.Normal(means, 1.0).log_prob(y[:, None])
            return getattr(function(jnp.ones(count) / count, transition, densities), field)

        return jax.jit(run)

    for job, ours, peer in (
        ("likelihood", jax.jit(sj.log_likelihood), theirs(hmm_filter, "marginal_loglik")),
        (
            "smoother",
            jax.jit(lambda *given: sj.regimes(*given).smoothed),
            theirs(hmm_smoother, "smoothed_probs"),
        ),
    ):
        compare(
            f"`HiddenMarkov`, {count} regimes: {job}",
            "dynamax",
            lambda f=ours: f(model, t, y),
            lambda f=peer: f(means, y),
        )


def light_curve(bands: int, length: int) -> None:
    """Each time has one band, with its own error bar."""
    import tinygp
    from tinygp.kernels import quasisep

    class Multiband(quasisep.Wrapper):
        amplitudes: jax.Array

        def coord_to_sortable(self, point: tuple) -> jax.Array:
            return point[0]

        def observation_model(self, point: tuple) -> jax.Array:
            return self.amplitudes[point[1]] * self.kernel.observation_model(point[0])

    rng = np.random.default_rng(0)
    t, band = np.cumsum(rng.exponential(size=length)), rng.integers(0, bands, length)
    y, bars, own = rng.normal(size=length), rng.uniform(0.1, 0.3, length), band[:, None] == np.arange(bands)
    wide = jax.device_put((t, np.where(own, y[:, None], np.nan), own * bars[:, None]))
    long, start = jax.device_put((t, band, y, bars)), jnp.linspace(1.0, 2.0, bands + 1)

    @jax.jit
    @jax.value_and_grad
    def ours(values: jax.Array, t: jax.Array, y: jax.Array, bars: jax.Array) -> jax.Array:
        model = sj.GaussianProcess(sj.MultiOutput(sj.Matern(1, 1.0, values[0]), values[1:]), 0.0)
        return sj.log_likelihood(model, t, y, y_variance=bars)

    @jax.jit
    @jax.value_and_grad
    def theirs(values: jax.Array, t: jax.Array, band: jax.Array, y: jax.Array, bars: jax.Array) -> jax.Array:
        kernel = Multiband(quasisep.Matern32(values[0]), values[1:])
        return tinygp.GaussianProcess(kernel, (t, band), diag=bars, assume_sorted=True).log_probability(y)

    compare(
        f"`MultiOutput`, {bands} bands: gradient",
        "tinygp",
        lambda: ours(start, *wide),
        lambda: theirs(start, *long),
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.vectors", description=__doc__)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--only", choices=["nowcasts", "calls"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        print(f"{nowcast(options.one[0], *map(int, options.one[1:])):.1f}")
        return
    print(describe_machine())
    if options.only != "calls":
        nowcasts()
    if options.only != "nowcasts":
        use_one_core()
        print_header("Job on 20,000 points", "Peer", "Ours, ms", "The peer's, ms", "Speed-up")
        for count in 2, 5, 20:
            hidden_markov(count, 20_000)
        for bands in 2, 6:
            light_curve(bands, 20_000)


if __name__ == "__main__":
    main()
