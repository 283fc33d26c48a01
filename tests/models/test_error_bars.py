import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssmjax as sj
from ssmjax.models.scaled import Scaled
from tests.models.random_processes import kernel_of
from tests.oracles.structural import Solution, Term

RNG = np.random.default_rng(0)
T, BARS = np.cumsum(RNG.exponential(size=60)), RNG.uniform(0.1, 1, 60) ** 2
Y = np.sin(T / 3) + np.sqrt(BARS) * RNG.normal(size=60)
TERMS = [Term("level", 0.01), Term("matern", 1.0, None, 5.0, 1)]
MODEL = sj.GaussianProcess(kernel_of(TERMS), 0.05)


def test_every_verb_adds_the_bars_to_the_noise():
    t_new, y = T[-1] + np.array([1.0, 4.0]), np.where(np.arange(60) == 7, np.nan, Y)
    bars = np.where(np.isnan(y), np.nan, BARS)
    exact = Solution(TERMS, 0.05 + BARS, T, y, None, t_new)
    mean, covariance = exact.posterior()
    run = sj.filter(MODEL, T, y, y_variance=bars)
    assert_allclose(
        [run.log_likelihood, sj.log_likelihood(MODEL, T, y, y_variance=bars)], exact.log_likelihood
    )
    found = sj.predict(MODEL, T, y, t_new, y_variance=bars)
    assert_allclose([found.mean, found.variance], [mean, np.diag(covariance) + 0.05])
    found = sj.forecast(MODEL, run.state, t_new, y_variance=[1.0, 2.0])
    assert_allclose([found.mean, found.variance], [mean, np.diag(covariance) + np.array([1.05, 2.05])])
    level = sj.components(MODEL, T, y, t_new, y_variance=bars)["local_level"]
    assert_allclose(level.mean, exact.posterior(0)[0])


def test_a_student_t_process_scales_the_bars_with_the_rest():
    covariance = TERMS[1].parts(T, np.zeros((60, 0)))[0] + np.diag(BARS)
    found = sj.log_likelihood(sj.StudentTProcess(kernel_of(TERMS[1:]), 0.0, 5.0), T, Y, y_variance=BARS)
    assert_allclose(found, stats.multivariate_t(shape=covariance * 3 / 5, df=5).logpdf(Y))


def test_a_model_in_standard_units_takes_bars_in_the_datas():
    found = sj.log_likelihood(Scaled(MODEL, 0.0, 10.0), T, 10 * Y, y_variance=100 * BARS)
    assert_allclose(found, Solution(TERMS, 0.05 + BARS, T, Y, None).log_likelihood - 60 * np.log(10))


def test_online_gp_in_any_units_ignores_a_value_with_a_huge_bar():
    model, odd = sj.OnlineGP(sj.GaussianProcess(sj.Matern(0, 1.0, 5.0), 0.05)), np.arange(60) == 30

    def means(y, bars):
        return sj.filter(model, T, y, y_variance=bars).predictions.mean

    assert_allclose(means(1e6 * Y, 1e12 * BARS), 1e6 * means(Y, BARS), rtol=1e-6)
    doubted = np.where(odd, 100.0, BARS)
    assert np.abs(means(Y + 10 * odd, doubted) - means(Y, doubted)).max() < 0.1
    assert np.abs(means(Y + 10 * odd, BARS) - means(Y, BARS)).max() > 1


def test_the_bars_have_a_gradient():
    slope = jax.grad(lambda factor: sj.log_likelihood(MODEL, T, Y, y_variance=factor * BARS))(1.0)
    nudged = [Solution(TERMS, 0.05 + each * BARS, T, Y, None).log_likelihood for each in (1 - 1e-5, 1 + 1e-5)]
    assert_allclose(slope, np.diff(nudged)[0] / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "bars", "message"),
    [
        (MODEL, -BARS, r"y_variance\[0\] is -"),
        (MODEL, BARS[1:], r"y_variance has shape \(59,\)"),
        (MODEL, np.nan * BARS, r"y_variance\[0\] is nan"),
        (sj.OnlineGP.paper(1), BARS, "takes no error bars"),
    ],
)
def test_bad_bars_are_named(model, bars, message):
    with pytest.raises(ValueError, match=message):
        sj.log_likelihood(model, T, Y, y_variance=bars)
