"""How many programs the verbs compile, and how large they are."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.core import compiling
from ssmjax.core.padding import padded_length

Y = np.random.default_rng(0).normal(size=64).cumsum()
KEY = jax.random.key(0)
KERNEL = sj.Matern(1, 1.0, 5.0) + sj.Matern(1, 1.0, 50.0)
DRIFTING = sj.LocalLevel(0.1) + sj.LocalSeason(12.0, 3, 0.1)


def size(jaxpr):
    return sum(1 + sum(map(size, core.jaxprs_in_params(each.params))) for each in jaxpr.eqns)


@pytest.mark.parametrize(
    ("model", "length", "most"),
    [
        (sj.GaussianProcess(KERNEL, 0.1), 200, 700),
        (sj.GaussianProcess(KERNEL, 0.1), 100_000, 1000),
        (sj.GaussianProcess(KERNEL, 0.1, solver=sj.SettledGain()), 100_000, 3700),
        (sj.GaussianProcess(KERNEL, 0.1, solver=sj.Parallel()), 100_000, 1900),
        (sj.StudentTProcess(DRIFTING, 0.1), 200, 1500),
        (sj.GaussianProcess(KERNEL, likelihood=sj.Poisson()), 200, 1500),
        (sj.GaussianProcess(KERNEL, 0.1, noise_df=4.0), 200, 4800),
        (sj.GaussianProcess(sj.ARIMA(1.0, ar=[0.5], ma=[0.1], differences=1), 0.0), 200, 1900),
        (sj.LinearGaussian(0.9 * np.eye(2), np.eye(2), [1, 0], 1.0), 200, 1100),
        (sj.NonlinearGaussian(lambda z, x: jnp.sin(z), 1.0, lambda z, x: z, 1.0, 0.0, 1.0), 200, 750),
    ],
)
def test_the_gradient_has_at_most_so_many_operations(model, length, most):
    data = jax.ShapeDtypeStruct((length,), float)
    assert size(jax.make_jaxpr(jax.value_and_grad(sj.log_likelihood))(model, data, data)) <= most


def test_lengths_are_padded_to_a_few():
    found = {length: padded_length(length) for length in range(1, 100_000)}
    assert all(length <= longer <= max(32, 1.5 * length) for length, longer in found.items())
    assert len({found[length] for length in range(1, 2000)}) == 13


def test_a_loop_over_lengths_traces_once():
    traces = []

    def trend(t):
        traces.append(t)
        return 0 * t

    model = sj.GaussianProcess(sj.Matern(0), 1.0, trend=trend)
    counts = []
    for length in 50, 57, 64:
        t = np.arange(length)
        sj.predict(sj.fit(model, t, Y[:length]).model, t, Y[:length], t)
        counts.append(len(traces))
    assert counts[0] == counts[-1] > 0


@pytest.mark.parametrize(
    "verb",
    [
        lambda model, t, y: sj.filter(model, t, y, y_variance=0.1 * t)[::2],
        lambda model, t, y: sj.smooth(model, t, y)[:2],
        lambda model, t, y: sj.sample(model, t, key=KEY, num_samples=3),
        lambda model, t, y: sj.sample_posterior(model, t, y, t[::-2] - 3.5, key=KEY, num_samples=3),
    ],
)
def test_padding_changes_no_result_and_no_draw(verb):
    model, t = sj.StudentTProcess(sj.LocalLevel(0.1, 2.0) + sj.Matern(0), 0.1), np.arange(37.0)
    padded, whole = verb(model, t, Y[:37]), jax.jit(verb)(model, t, Y[:37])
    jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-9, strict=True), padded, whole)


def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch, tmp_path):
    (tmp_path / "maps").write_text("a map\n" * 60)
    monkeypatch.setattr(compiling, "_MAPS", tmp_path / "maps")
    monkeypatch.setattr(compiling, "_MOST_MAPS", tmp_path / "most")
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for most in 200, 100:
        (tmp_path / "most").write_text(str(most))
        for _ in range(2):
            compiling.run(lambda x: x, jnp.zeros(1))
        assert bool(cleared) == (most == 100)


def test_a_first_jit_traces_once_in_a_fresh_process():
    script = """
import ssmjax as sj, jax
@jax.jit
def score(scale):
    print("traced")
    return sj.log_likelihood(sj.GaussianProcess(sj.Matern(0, 1.0, scale), 0.1), [0, 1], [0, 1])
score(2.0), score(2.0)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "traced\n"


@pytest.mark.parametrize("solver", [sj.SettledGain(), sj.Parallel()])
def test_strict_rank_promotion_is_the_users_own_affair(solver):
    model, t = sj.GaussianProcess(DRIFTING + KERNEL, 0.1, solver=solver), jnp.arange(2000.0)
    with jax.numpy_rank_promotion("raise"):
        gradient = jax.eval_shape(jax.grad(sj.log_likelihood), model, t, t)
        band = jax.eval_shape(lambda t: sj.predict(model, t, t, t).quantile([0.1, 0.9]), t)
    assert gradient.noise_variance.shape == () and band.shape == (2, 2000)
