"""Long series, where the gain settles, against the ordinary filter."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.core.observations import Observations
from ssmjax.kalman.solvers import settled

LENGTH = 9000
RNG = np.random.default_rng(0)
T = 2000 + np.arange(LENGTH) / 12
Y = 100 + np.sin(T) + RNG.normal(size=LENGTH).cumsum() / 3 + RNG.normal(size=LENGTH)
GAPPED = np.where(np.isin(np.arange(LENGTH), [3, 4500, 4501]), np.nan, Y)
# No observation tells the level from the trend's own, nor sees the sine at the Nyquist frequency.
STRUCTURAL = sj.StudentTProcess(sj.LocalLevel(1.0) + sj.LocalTrend(0.5) + sj.LocalSeason(1 / 3, 2, 0.3), 1.0)
# With error bars the verbs choose Sequential.
ORDINARY = {"y_variance": 0.0}


@eqx.filter_jit
def settled_chunks(process, t, y):
    start = process.initial_state()
    series = process._series(start.time, Observations(t, y))[0]

    def ordinary(state, chunk):
        return *sj.Sequential()._forward(state, chunk.systems(), chunk.y)[:2], None

    return settled._forward(start.filtered, series, series.steps, ordinary).settled


def test_the_gain_settles_again_after_a_gap_but_never_without_drift_or_even_steps():
    def chunks(model, t, y):
        return "".join(map(str, np.asarray(settled_chunks(model, jnp.asarray(t), jnp.asarray(y)), int)))

    assert chunks(STRUCTURAL, T, Y) == "0" + "1" * 14
    assert chunks(STRUCTURAL, T, GAPPED) == "011111100111111"
    assert chunks(STRUCTURAL, T + 1e-6 * RNG.random(LENGTH), Y) == "0" * 15
    fixed = eqx.tree_at(lambda model: model.kernel.terms[1].variance, STRUCTURAL, jnp.zeros(()))
    assert chunks(fixed, T, Y) == "0" * 15


def test_the_choice_is_made_from_concrete_times_and_only_that_solver_is_compiled():
    model, uneven = sj.GaussianProcess(sj.Matern(0), 1.0), np.sort(RNG.random(LENGTH))
    assert model.choose_solver(T, Y) == model.choose_solver(T, GAPPED) == sj.SettledGain()
    for data in (T[:1000], Y[:1000]), (uneven, Y), (T, np.where(np.arange(LENGTH) % 50, Y, np.nan)):
        assert model.choose_solver(*data) == sj.Sequential()
    assert model.choose_solver(T, Y, y_variance=0.1) == sj.Sequential()

    def settles(function, *arguments):
        return "while[" in str(jax.make_jaxpr(function)(*arguments))

    assert settles(lambda y: sj.log_likelihood(model, T, y), Y)
    assert not settles(lambda y: sj.log_likelihood(model, uneven, y), Y)
    assert not settles(lambda t: sj.log_likelihood(model, t, Y), T)
    assert settles(lambda t: sj.log_likelihood(replace(model, solver=sj.SettledGain()), t, Y), T)
    assert not settles(lambda y: sj.log_likelihood(replace(model, solver=sj.Sequential()), T, y), Y)


def test_parallel_true_is_a_spelling_of_the_solver():
    assert sj.GaussianProcess(sj.Matern(0), 1.0, parallel=True).solver == sj.Parallel()
    with pytest.raises(ValueError, match="Give only one"):
        sj.LinearGaussian([[1]], [[1]], [1], 1, parallel=True, solver=sj.Sequential())
    with pytest.raises(TypeError, match="solver must be"):
        sj.StudentTProcess(sj.Matern(0), 1.0, solver=sj.Parallel)


def test_a_fit_leaves_the_solver_open_and_repeats_to_the_last_digit():
    fits = [sj.fit(sj.GaussianProcess(sj.LocalLevel(1.0), 1.0), T, Y) for _ in range(8)]
    assert fits[0].model.solver is None
    assert all(eqx.tree_equal(fit.model, fits[0].model) for fit in fits)


def leaves_close(found, expected, **tolerances):
    for mine, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(mine, theirs, **tolerances)


def test_filtering_and_the_last_state():
    found, expected = (sj.filter(STRUCTURAL, T, GAPPED, **each) for each in ({}, ORDINARY))
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-11)
    leaves_close(found.predictions, expected.predictions, rtol=1e-10)
    # The rounding of the times leaks into the sine that nothing sees.
    leaves_close(found.state.filtered.conditional, expected.state.filtered.conditional, atol=1e-7)


value_and_slopes = jax.jit(
    jax.value_and_grad(lambda model, y, **options: sj.log_likelihood(model, T, y, **options))
)


def test_the_gradient():
    found, expected = (value_and_slopes(STRUCTURAL, GAPPED, **each) for each in ({}, ORDINARY))
    leaves_close(found, expected, rtol=1e-6)


@pytest.mark.parametrize("lengthscale", [1.5, 1e5], ids=["settles", "does not"])
def test_a_stationary_process_with_no_gap_but_at_its_end(lengthscale):
    model = sj.GaussianProcess(sj.Matern(0, 2.0, lengthscale) * sj.Cosine(5.0), 1.0)
    y = np.where(np.arange(LENGTH) < 8000, Y - 100, np.nan)
    leaves_close(value_and_slopes(model, y), value_and_slopes(model, y, **ORDINARY), rtol=1e-8)


def test_predictions_on_and_off_the_datas_times():
    t_new = np.concatenate([T[::-7], [T[0] - 1, T[2500] + 0.01, T[-1] + 2]])
    found, expected = (sj.predict(STRUCTURAL, T, GAPPED, t_new, **each) for each in ({}, ORDINARY))
    leaves_close(found, expected, rtol=1e-9)


def test_a_linear_system_in_float32_under_vmap(float32):
    model, t = sj.LinearGaussian([[1, 1], [0, 0.9]], 0.1 * np.eye(2), [1, 0], 1.0), np.arange(LENGTH)
    found = jax.vmap(lambda y: sj.log_likelihood(model, t, y))(np.stack([Y, GAPPED]))
    assert_allclose(found, [sj.log_likelihood(model, t, y, **ORDINARY) for y in (Y, GAPPED)], rtol=2e-6)
