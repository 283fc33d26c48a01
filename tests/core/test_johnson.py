import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import ssmjax as sj


@given(st.floats(0.01, 1.5), st.floats(-6, 6))
def test_it_is_scipys_johnson_su(tail, y):
    ours = sj.JohnsonSU(sj.Gaussian(0.5, 2.0), np.array(tail)).affine(1.0, 3.0)
    theirs = stats.johnsonsu(0, 1 / tail, 2.5, 3 * 2**0.5 / tail)
    assert_allclose([ours.mean, ours.variance], theirs.stats())
    assert_allclose([ours.cdf(y), ours.log_prob(y)], [theirs.cdf(y), theirs.logpdf(y)])
    assert_allclose(ours.quantile([0.01, 0.7]), theirs.ppf([0.01, 0.7]))
    assert ours.log_prob(np.nan) == 0


def test_the_joint_distribution_is_a_gaussian_copula():
    covariance, tail = np.array([[1.0, -1.2], [-1.2, 4.0]]), np.array([0.2, 0.6])
    ours = sj.JohnsonSU(sj.MultivariateGaussian(np.zeros(2), covariance), tail)
    draws = jax.vmap(ours.sample)(jax.random.split(jax.random.key(0), 100_000))
    assert_allclose(np.cov(draws.T), ours.covariance, rtol=0.03)
    margins, y = stats.johnsonsu(0, 1 / tail, 0, [1, 2] / tail), np.array([0.7, -5.0])
    z = stats.norm.ppf(margins.cdf(y))
    copula = stats.multivariate_normal(cov=[[1, -0.6], [-0.6, 1]]).logpdf(z) - stats.norm.logpdf(z).sum()
    assert_allclose(ours.log_prob(y), copula + margins.logpdf(y).sum())
    assert_allclose(ours.log_prob([np.nan, y[1]]), margins.logpdf(y)[1])


def test_a_known_value_stays_known():
    assert (sj.JohnsonSU(sj.Gaussian(3.0, 0.0), np.array(0.5)).quantile([0.1, 0.9]) == 3).all()
