import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import ssmjax as sj
from ssmjax.core import linalg

PROBABILITIES = np.array([1e-4, 0.1, 0.5, 0.69, 0.975])
seeds = st.integers(0, 2**32 - 1)


@given(st.floats(2.001, 3000))
def test_student_t_equals_scipy(df):
    found = sj.StudentT(jnp.array([1.0]), jnp.array([4.0]), jnp.array([df]))
    expected = stats.t(df, 1, np.sqrt(4 * (df - 2) / df))
    assert_allclose(found.quantile(PROBABILITIES)[:, 0], expected.ppf(PROBABILITIES), rtol=1e-8, atol=1e-8)
    assert_allclose(
        jax.jit(sj.StudentT.cdf)(found, PROBABILITIES * 9), expected.cdf(PROBABILITIES * 9), atol=1e-9
    )
    assert_allclose(found.log_prob(2.5), expected.logpdf(2.5), rtol=1e-9)


@given(seeds)
def test_a_mixtures_quantiles_invert_its_cdf_however_far_apart_its_members(seed):
    rng = np.random.default_rng(seed)
    means, deviations, weights = (
        rng.normal(size=4) * 10 ** rng.uniform(-1, 3),
        rng.lognormal(0, 2, 4),
        rng.dirichlet([1] * 4),
    )
    mixture = sj.Mixture(sj.Gaussian(jnp.array(means), jnp.array(deviations**2)), jnp.log(weights))
    found = np.asarray(mixture.affine(1.0, 2.0).quantile(PROBABILITIES))
    assert_allclose(
        stats.norm(1 + 2 * means, 2 * deviations).cdf(found[:, None]) @ weights, PROBABILITIES, rtol=1e-8
    )
    assert_allclose(
        mixture.variance, weights @ (deviations**2 + means**2) - (weights @ means) ** 2, rtol=1e-8
    )


@pytest.mark.parametrize("df", [4.0, 50.0])
def test_a_quantile_is_differentiable_in_df(df):
    def expected(df):
        return stats.t.ppf(0.9, df) * np.sqrt((df - 2) / df)

    found = jax.jit(jax.grad(lambda df: sj.StudentT(jnp.zeros(()), jnp.ones(()), df).quantile(0.9)))(df)
    assert_allclose(found, (expected(df + 1e-3) - expected(df - 1e-3)) / 2e-3, rtol=1e-5)


def test_an_infinite_variance_has_a_finite_median():
    found = sj.Gaussian(jnp.array([3.0]), jnp.array([np.inf])).quantile([0.1, 0.5, 0.9])
    assert found[:, 0].tolist() == [-np.inf, 3, np.inf]


@given(seeds, st.integers(1, 4))
def test_square_roots_of_singular_covariances(seed, rank):
    factor = np.random.default_rng(seed).normal(size=(4, rank)) * np.array([1e-6, 1, 1e6, 1])[:, None]
    covariance, root = factor @ factor.T, np.asarray(jax.jit(linalg.square_root)(factor @ factor.T))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_allclose(root @ root.T / scale, covariance / scale, atol=1e-7)


def test_the_median_of_a_student_t_does_not_move_with_df():
    assert jax.grad(lambda df: sj.StudentT(0.0, 1.0, df).quantile(0.5))(5.0) == 0


def test_python_numbers_and_lists_make_a_prediction():
    assert sj.Gaussian(1, 4).quantile(0.9) == pytest.approx(stats.norm(1, 2).ppf(0.9))
    assert sj.MultivariateGaussian([0, 0], [[1, 0], [0, 4]]).variance.tolist() == [1, 4]
