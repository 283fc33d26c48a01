"""From a start of all ones, a fit finds the same model in any units."""

import itertools

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.learning.optimize.minimize import minimize
from tests.white_noise import WhiteNoise

RNG = np.random.default_rng(0)
STEPS, X = np.arange(100.0), RNG.normal(size=100)
SMOOTH = 2 * np.sin(STEPS / 7) + RNG.normal(0, 0.4, 100)
WALK = 10 + RNG.normal(0, 0.4, 100).cumsum() + RNG.normal(0, 1, 100)
Y_UNITS = 1.0, 1e-6, 3e3, 1e9
CLOCKS = (0.0, 1.0), (1950.0, 1 / 12), (0.0, 3600.0), (0.0, 1e-3)
both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def check_same_fit(start, y, *, spent=0, clocks=CLOCKS, x_units=(None,), **options):
    """The losses agree, once each is put back in the first units. `spent` values go on a diffuse start."""
    losses = []
    for unit, (origin, step), x_unit in itertools.product(Y_UNITS, clocks, x_units):
        fitted = sj.fit(start, origin + step * STEPS, unit * y, x_unit and x_unit * X, **options)
        assert fitted.converged, (unit, step, x_unit, fitted.status)
        losses.append(fitted.losses[-1] - (len(y) - spent) * np.log(unit) - np.log(x_unit or 1))
    assert_allclose(losses, losses[0], atol=0.05)


@both_precisions
def test_a_level_and_a_drifting_coefficient(x64):
    y = WALK + X * (1 + 0.3 * np.sin(STEPS / 9).cumsum())
    with jax.enable_x64(x64):
        start = sj.GaussianProcess(sj.LocalLevel(1.0) + sj.Regression(1, 1.0), 1.0)
        check_same_fit(start, y, spent=2, x_units=(1.0, 1e-5, 1e6))


@both_precisions
def test_a_matern_process_around_a_line(x64):
    with jax.enable_x64(x64):
        start = sj.GaussianProcess(sj.Matern(1), 1.0, trend=sj.Polynomial([1.0, 1.0]))
        check_same_fit(start, 30 + 0.1 * STEPS + SMOOTH)


def test_a_student_t_process():
    check_same_fit(sj.StudentTProcess(sj.Matern(1), 1.0), SMOOTH, fixed="df")


def test_a_linear_gaussian_model(float32):
    start = sj.LinearGaussian([[1.0]], [[1.0]], [1.0], 1.0, diffuse=True)
    check_same_fit(start, SMOOTH, spent=1, clocks=CLOCKS[:1], fixed="observation")


@both_precisions
def test_under_vmap_each_series_has_its_own_units_and_an_empty_one_says_so(x64):
    units = np.array([*Y_UNITS, np.nan])
    with jax.enable_x64(x64):
        fitted = jax.jit(jax.vmap(lambda y: sj.fit(WhiteNoise(1.0, 1.0), STEPS, y)))(units[:, None] * WALK)
    assert fitted.status.tolist() == [sj.Status.CONVERGED] * 4 + [sj.Status.NO_DATA]
    assert_allclose(fitted.model.mean[:4], units[:4] * WALK.mean(), rtol=1e-3)
    assert_allclose(fitted.model.variance[:4], units[:4] ** 2 * WALK.var(), rtol=1e-2)


def test_values_that_a_diffuse_start_uses_up_are_no_data():
    y = np.where(STEPS == 3, 1.0, np.nan)
    start = sj.GaussianProcess(sj.LocalLevel(1.0) + sj.Regression(1, 1.0), 1.0)
    assert sj.fit(start, STEPS, y, X).status is sj.Status.NO_DATA


def test_an_optax_optimiser_is_not_converged_on_a_plateau():
    best = sj.fit(sj.GaussianProcess(sj.LocalLevel(1.0), 1.0), STEPS, WALK)
    start = sj.GaussianProcess(sj.LocalLevel(1e-20), 1.0)
    fitted = sj.fit(start, STEPS, WALK, optimizer=optax.sgd(0.02), max_steps=2000)
    assert fitted.converged
    assert_allclose(fitted.losses[-1], best.losses[-1], atol=1e-3)


def test_an_intercept_that_a_diffuse_level_absorbs_stays_put():
    start = sj.GaussianProcess(sj.LocalLevel(1.0), 1.0, trend=sj.Polynomial([1.0]))
    fitted = sj.fit(start, STEPS, WALK)
    assert fitted.converged
    assert_allclose(fitted.model.trend.coefficients, 1, atol=1e-3)


def test_a_control_that_starts_a_million_times_too_large_does_not_lead_the_dynamics_astray():
    rng, state, y = np.random.default_rng(1), np.zeros(2), np.zeros((100, 2))
    x = rng.normal(size=(100, 1))
    for i in range(100):
        state = [[0.8, 0.2], [-0.3, 0.7]] @ state + rng.normal(size=2) * [1, 0.5] + x[i] * [1, 0]
        y[i] = state + rng.normal(0, 0.4, 2)
    fixed = {"observation": True, "noise_covariance": ~np.eye(2, dtype=bool)}
    start = sj.LinearGaussian(np.eye(2) / 2, *[np.eye(2)] * 3, control=np.ones((2, 1)), diffuse=True)
    fits = [sj.fit(start, STEPS, unit * y, x, fixed=fixed) for unit in (1.0, 1e-6)]
    assert all(each.converged for each in fits)
    losses = [each.losses[-1] for each in fits] - 198 * np.log([1.0, 1e-6])
    assert_allclose(losses, losses[0], atol=0.05)


def test_a_correlation_is_brought_back_from_its_plateau():
    target = np.array([[2.0, 0.5], [0.5, 2.0]])
    start = sj.LinearGaussian(np.eye(2), 2 - 1e-14 * (1 - np.eye(2)), [1, 0], 1.0)
    fitted = minimize(lambda model: ((model.process_covariance - target) ** 2).sum(), start)
    assert_allclose(fitted.model.process_covariance, target, atol=1e-5)


@pytest.mark.parametrize("amplitude", [0.2, 30.0])
def test_a_period_stays_near_its_start_and_float32_reaches_the_same_peak(amplitude):
    y, fits = WALK + amplitude * np.sin(2 * np.pi * STEPS / 12.05), []
    for x64 in True, False:
        with jax.enable_x64(x64):
            fits.append(
                sj.fit(sj.GaussianProcess(sj.LocalLevel(1.0) + sj.LocalSeason(12.0, 3, 1.0), 1.0), STEPS, y)
            )
        assert fits[-1].converged
        assert 11 < float(fits[-1].model.kernel.terms[1].period) < 13
    assert_allclose(*(float(each.losses[-1]) for each in fits), atol=0.03)
