"""A learned period cannot buy likelihood with waves that the times do not tell apart."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj

RNG = np.random.default_rng(0)
T = np.arange(80.0)
WALK = 50 + RNG.normal(0, 0.3, 80).cumsum() + RNG.normal(0, 0.5, 80)
Y = WALK + np.tile([3.0, -1.0, 0.5, -2.5], 20)


def seasonal(period):
    return sj.GaussianProcess(sj.LocalLevel(0.1) + sj.LocalSeason(period, 2), 0.25)


def period_of(fitted):
    return fitted.model.kernel.terms[1].period


@pytest.mark.parametrize("step", [1.0, 1 / 12])
def test_a_period_with_a_wave_at_the_nyquist_frequency_is_held(step):
    free, held = (sj.fit(seasonal(4 * step), step * T, Y, fixed=fixed) for fixed in ((), "period"))
    assert free.converged
    assert period_of(free) == 4 * step
    assert_allclose(free.losses[-1], held.losses[-1], atol=1e-5)


def test_a_period_nearby_does_not_run_to_where_rounding_decides():
    fitted = sj.fit(seasonal(4.02), T, Y)
    assert fitted.converged
    assert 1e-4 < abs(period_of(fitted) - 4) < 0.01


def test_a_season_that_is_not_there_does_not_become_a_polynomial():
    assert period_of(sj.fit(seasonal(40.0), T, WALK)) < 4 * len(T)


def test_distinct_waves_are_learned_by_the_plain_likelihood():
    y = WALK + 3 * np.sin(2 * np.pi * T / 9.3)
    fitted = sj.fit(seasonal(9.0), T, y)
    assert_allclose(period_of(fitted), 9.3, atol=0.05)
    assert_allclose(fitted.losses[-1], -sj.log_likelihood(fitted.model, T, y), rtol=1e-12)


def test_under_vmap_each_start_is_judged_by_itself():
    ys = np.stack([Y, WALK + 3 * np.sin(2 * np.pi * T / 9.3)])
    fitted = jax.vmap(lambda period, y: sj.fit(seasonal(period), T, y))(np.array([4.0, 9.0]), ys)
    assert period_of(fitted)[0] == 4
    assert_allclose(period_of(fitted)[1], 9.3, atol=0.05)
