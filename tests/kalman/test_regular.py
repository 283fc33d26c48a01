"""Long series, where the gain settles, against the ordinary filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.kalman import regular

LENGTH = 9000
RNG = np.random.default_rng(0)
T = 2000 + np.arange(LENGTH) / 12
Y = 100 + np.sin(T) + RNG.normal(size=LENGTH).cumsum() / 3 + RNG.normal(size=LENGTH)
GAPPED = np.where(np.isin(np.arange(LENGTH), [3, 4500, 4501]), np.nan, Y)
# No observation tells the level from the trend's own, nor sees the sine at the Nyquist frequency.
STRUCTURAL = sj.StudentTProcess(sj.LocalLevel(1.0) + sj.LocalTrend(0.5) + sj.LocalSeason(1 / 3, 2, 0.3), 1.0)
# Error bars keep a model on the ordinary path.
ORDINARY = {"y_variance": 0.0}


@pytest.fixture(autouse=True)
def _long_enough(monkeypatch):
    for module in "core.spacing", "kalman.chandrasekhar", "models.kalman_model":
        monkeypatch.setattr(f"ssmjax.{module}.SHORTEST", LENGTH)


@eqx.filter_jit
def settled_chunks(process, t, y):
    plan = regular.Plan.of(t[0], t, y[:, None], process._system_over)
    rows, state = (plan.grid.previous, plan.grid.t), process.initial_state().filtered
    return regular.filter(state, plan, rows, lambda rows: process._systems(*rows, None), lambda _: None)[3]


def test_the_gain_settles_again_after_a_gap_but_never_without_drift_or_even_steps():
    def chunks(model, t, y):
        return "".join(map(str, np.asarray(settled_chunks(model, jnp.asarray(t), jnp.asarray(y)), int)))

    assert chunks(STRUCTURAL, T, Y) == "01111111111"
    assert chunks(STRUCTURAL, T, GAPPED) == "01111011111"
    assert chunks(STRUCTURAL, T + 1e-6 * RNG.random(LENGTH), Y) == "0" * 11
    fixed = eqx.tree_at(lambda model: model.kernel.terms[1].variance, STRUCTURAL, jnp.zeros(()))
    assert chunks(fixed, T, Y) == "0" * 11


def test_concrete_irregular_times_compile_no_path_for_a_grid():
    model = sj.GaussianProcess(sj.Matern(0), 1.0)

    def branches(t):
        return "cond[" in str(jax.make_jaxpr(lambda y: sj.log_likelihood(model, t, y))(Y))

    assert branches(T)
    assert not branches(np.sort(RNG.random(LENGTH)))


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
