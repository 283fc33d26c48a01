import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssmjax as sj
from tests.oracles import dense, student_t

THETA, DF = np.array([1.5, 2.0, 0.3]), 4.5
RAGGED = np.cumsum(np.random.default_rng(0).exponential(size=30))
Y = 3 * np.sin(RAGGED) + np.random.default_rng(1).normal(size=30)
MODEL = sj.StudentTProcess(sj.Matern(1, *THETA[:2]), THETA[2], df=DF)
value_and_gradient = jax.jit(jax.value_and_grad(sj.log_likelihood))


def dense_posterior(y, t_new):
    """The mean, covariance and degrees of freedom of new observations."""
    full, seen = student_t.covariance_and_derivatives(THETA, RAGGED)[0], ~np.isnan(y)
    prior = student_t.covariance_and_derivatives(THETA, t_new)[0]
    mean, covariance = dense.condition(full, dense.matern(dense.lags(t_new, RAGGED), 1, *THETA[:2]), prior, y)
    beta = y[seen] @ np.linalg.solve(full[np.ix_(seen, seen)], y[seen])
    return mean, covariance * (DF - 2 + beta) / (DF - 2 + seen.sum()), DF + seen.sum()


@pytest.mark.parametrize("t", [np.arange(30.0), RAGGED], ids=["grid", "ragged"])
def test_likelihood_and_gradient_equal_the_dense_t_and_the_hand_derivations(t):
    value, gradient = value_and_gradient(MODEL, t, Y)
    *in_theta, in_df = -np.array([*sj.parameters(gradient).values()])
    assert_allclose(
        value,
        dense.student_log_likelihood(student_t.covariance_and_derivatives(THETA, t)[0], Y, DF),
        rtol=1e-9,
    )
    by_17, beta = student_t.equation_17(THETA, DF, t, Y)
    by_recursion, betas = zip(
        *(student_t.equations_19_to_27(THETA, DF, t, Y, i) for i in range(3)), strict=True
    )
    assert_allclose(in_theta, by_17, rtol=1e-8)
    assert_allclose(in_theta, by_recursion, rtol=1e-8)
    assert_allclose(in_df, student_t.equation_16(DF, len(Y), np.array([beta, *betas])), rtol=1e-8)


def test_equation_17_as_printed_has_the_wrong_sign():
    in_theta = -np.array([*sj.parameters(value_and_gradient(MODEL, RAGGED, Y)[1]).values()])[:3]
    assert np.abs(in_theta - student_t.equation_17(THETA, DF, RAGGED, Y, sign=1)[0]).min() > 1


def test_predictions_with_gaps_are_the_dense_conditional_t():
    y, t_new = np.where(np.arange(30) % 7 == 3, np.nan, Y), np.array([4.0, RAGGED[-1] + 1])
    mean, covariance, df = dense_posterior(y, t_new)
    expected = stats.t(df, mean, np.sqrt(np.diag(covariance) * (df - 2) / df))
    found = sj.predict(MODEL, RAGGED, y, t_new)
    assert_allclose(found.quantile(0.9), expected.ppf(0.9), rtol=1e-9)
    assert_allclose(found.log_prob(mean + 2), expected.logpdf(mean + 2), rtol=1e-9)
    run = sj.filter(MODEL, RAGGED, y)
    assert_allclose(run.predictions.log_prob(y).sum(), run.log_likelihood, rtol=1e-10)


def test_paths_share_one_heavy_tailed_scale():
    t, key = RAGGED[:3], jax.random.key(0)
    paths = np.asarray(sj.sample(MODEL, t, key=key, num_samples=3000))
    shape = student_t.covariance_and_derivatives(THETA, t)[0] * (DF - 2) / DF
    assert (
        stats.kstest((paths * np.linalg.solve(shape, paths.T).T).sum(1) / 3, stats.f(3, DF).cdf).pvalue > 0.01
    )

    mean, covariance, df = dense_posterior(Y, t + 0.5)
    paths = np.asarray(sj.sample_posterior(MODEL, RAGGED, Y, t + 0.5, key=key, num_samples=3000)) - mean
    distances = (paths * np.linalg.solve(covariance * (df - 2) / df, paths.T).T).sum(1)
    assert stats.kstest(distances / 3, stats.f(3, df).cdf).pvalue > 0.01


@pytest.mark.parametrize("df", [2.0, 0.5, np.inf])
def test_df_must_exceed_two(df):
    with pytest.raises(ValueError, match="df must be finite and greater than 2"):
        sj.StudentTProcess(sj.Matern(0), 1.0, df=df)
