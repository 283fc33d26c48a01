"""The parallel solver: its results against the sequential one's, and its depth when lowered for a GPU."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose

import ssmjax as sj

RNG = np.random.default_rng(0)
T = np.arange(300.0)
Y = np.where(RNG.random(300) < 0.1, np.nan, np.sin(T / 5) + 0.3 * RNG.normal(size=300))
KEY = jax.random.key(0)
VERBS = {
    "log_likelihood": lambda model, t, y: sj.log_likelihood(model, t, y),
    "gradient": lambda model, t, y: jax.grad(sj.log_likelihood)(model, t, y),
    "filter": lambda model, t, y: sj.filter(model, t, y),
    "forecast": lambda model, t, y: sj.forecast(model, sj.filter(model, t[:9], y[:9]).state, t[9:]),
    "sample": lambda model, t, y: sj.sample(model, t, key=KEY, num_samples=2),
    "predict": lambda model, t, y: sj.predict(model, t, y, t[::3]),
    "smooth": lambda model, t, y: sj.smooth(model, t, y),
    "sample_posterior": lambda model, t, y: sj.sample_posterior(model, t, y, t[::3], key=KEY, num_samples=2),
}
PROCESS = sj.GaussianProcess(
    sj.LocalLevel(0.01) + sj.LocalTrend(1e-4) + sj.Matern(0), 0.1, solver=sj.Parallel()
)
SYSTEM = sj.LinearGaussian([[1, 1], [0, 0.9]], np.eye(2), np.eye(2), np.eye(2), diffuse=True, parallel=True)


def depth(jaxpr):
    """How many rounds of loops must follow each other."""
    total = 0
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while"
        inner = [depth(each) for each in core.jaxprs_in_params(equation.params)]
        # A loop over the entries of a small matrix is part of one round.
        length = equation.params.get("length", 1) if equation.primitive.name == "scan" else 1
        total += length * max(1, *inner) if length > 8 else max(inner, default=0)
    return total


@pytest.mark.parametrize(
    ("model", "verb"), [*((PROCESS, verb) for verb in VERBS), (SYSTEM, "sample_posterior")]
)
def test_few_steps_follow_each_other_when_lowered_for_cuda(model, verb):
    t, y = (jax.ShapeDtypeStruct((100_000, *shape), float) for shape in ((), model.output_shape))
    program = jax.jit(lambda t, y: jax.tree.leaves(VERBS[verb](model, t, y)))
    text = jax.export.export(program, platforms=["cuda"])(t, y).mlir_module()
    assert not re.search("cusolver|cublas|lapack|triangular_solve|cholesky", text)
    assert 64 <= depth(program.trace(t, y).jaxpr) <= 1000


def agree(model, verb, y, **tolerances):
    found, expected = (
        VERBS[verb](replace(model, solver=each), T, y) for each in (sj.Parallel(), sj.Sequential())
    )
    found, expected = (each[::2] if verb == "filter" else each for each in (found, expected))
    for mine, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(mine, theirs, **tolerances)


@pytest.mark.parametrize("verb", ["sample", "sample_posterior"])
def test_a_key_gives_the_same_draws_under_each_solver(verb):
    agree(PROCESS, verb, Y, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("verb", ["gradient", "predict"])
@pytest.mark.slow
def test_counts(verb):
    model = sj.GaussianProcess(sj.LocalLevel(0.01) + sj.Matern(0, 0.5, 5.0), likelihood=sj.Poisson())
    agree(model, verb, np.round(2 * np.exp(Y)), rtol=1e-6)


def test_a_nonlinear_smoother():
    def swing(state, x):
        return jnp.array([state[0] + 0.2 * state[1], state[1] - 0.2 * jnp.sin(state[0])])

    def smoothed(solver):
        arguments = swing, 0.01 * np.eye(2), lambda state, x: jnp.sin(state[0]), 0.1, [0.0, 1.0], np.eye(2)
        return sj.smooth(sj.NonlinearGaussian(*arguments, "unscented", solver=solver), T, Y)[:2]

    for mine, theirs in zip(smoothed(sj.Parallel()), smoothed(None), strict=True):
        assert_allclose(mine, theirs, atol=1e-8)
