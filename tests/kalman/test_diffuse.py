"""The diffuse start, against dense generalised least squares."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.models.random_processes import kernel_of, seasonal_case
from tests.oracles.structural import Solution, Term


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-8), (False, 0.02)])
@pytest.mark.parametrize(
    ("harmonics", "periods"), [(2, (4, 7, 12, 90, 365.25)), (24, (48, 52.18, 90, 365.25))]
)
def test_the_likelihood_of_any_season_with_a_trend_inputs_and_gaps(harmonics, periods, x64, tolerance):
    for period in periods:
        terms, *series = seasonal_case(period, harmonics)
        with jax.enable_x64(x64):
            found = sj.log_likelihood(sj.GaussianProcess(kernel_of(terms), 1.0), *series)
        assert abs(float(found) - Solution(terms, 1.0, *series).log_likelihood) < tolerance, period


def test_the_gradient_in_the_period_crosses_the_collinear_first_rows():
    terms, *series = seasonal_case(365.25, 2)
    slope = jax.grad(sj.log_likelihood)(sj.GaussianProcess(kernel_of(terms), 1.0), *series)
    nudged = [
        Solution([each._replace(period=365.25 + h) for each in terms], 1.0, *series).log_likelihood
        for h in (-1e-3, 1e-3)
    ]
    assert_allclose(slope.kernel.terms[2].period, np.diff(nudged)[0] / 2e-3, rtol=1e-5)


WEEK = sj.GaussianProcess(sj.LocalLevel(0.1) + sj.LocalSeason(7.0, 3, 0.0), 1.0)
WEEKDAYS = np.array([day for day in range(42) if day % 7 < 5], float)
NOISE = np.random.default_rng(0).normal(size=len(WEEKDAYS))


def test_what_the_data_has_not_identified_has_an_infinite_variance():
    run = sj.filter(WEEK, WEEKDAYS, NOISE)
    assert np.isinf(run.predictions.variance).tolist() == [True] * 5 + [False] * 25
    week, weekend = np.arange(42.0, 49), [False] * 5 + [True] * 2
    assert np.isinf(sj.forecast(WEEK, run.state, week).variance).tolist() == weekend
    assert np.isinf(sj.predict(WEEK, WEEKDAYS, NOISE, week).variance).tolist() == weekend
    paths = sj.sample(WEEK, week, key=jax.random.key(0), num_samples=3, state=run.state)
    assert np.isinf(paths).all(0).tolist() == weekend


def test_weekdays_alone_score_as_five_means_would():
    """Two bases of one space differ by a constant, which no change of the noise or the data moves."""

    def gap(noise, y):
        covariance = 0.1 * np.minimum.outer(WEEKDAYS, WEEKDAYS) + noise * np.eye(len(y))
        root = np.linalg.cholesky(covariance)
        design, white = (
            np.linalg.solve(root, WEEKDAYS[:, None] % 7 == np.arange(5.0)),
            np.linalg.solve(root, y),
        )
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(design.T @ design)[1]
        model = sj.GaussianProcess(WEEK.kernel, noise)
        return sj.log_likelihood(model, WEEKDAYS, y) + (logs + np.linalg.lstsq(design, white)[1][0]) / 2

    assert_allclose(gap(1.0, NOISE), gap(0.01, 5 * NOISE[::-1]), atol=1e-8)


@pytest.mark.parametrize("origin", [0.0, 2000.0])
def test_the_sine_at_the_nyquist_frequency_buys_no_likelihood(origin):
    steps, terms = np.arange(30.0), [Term("level", 0.1), Term("season", 0.01, None, 4.0, 2)]
    monthly = [terms[0]._replace(variance=1.2), terms[1]._replace(variance=0.12, period=1 / 3)]
    found = sj.log_likelihood(sj.GaussianProcess(kernel_of(monthly), 1.0), origin + steps / 12, NOISE)
    assert_allclose(found, Solution(terms, 1.0, steps, NOISE, None).log_likelihood, atol=1e-8)


def test_draws_have_the_dense_moments_on_a_long_period():
    terms, t, y, x = seasonal_case(365.25, 2, length=400)
    t_new, x_new = np.array([-10.0, 3.0, 200.5, 450.0]), x[:4]
    model, key = sj.GaussianProcess(kernel_of(terms), 1.0), jax.random.key(0)
    paths = sj.sample_posterior(model, t, y, t_new, x=x, x_new=x_new, key=key, num_samples=1000, latent=True)
    mean, covariance = Solution(terms, 1.0, t, y, x, t_new, x_new).posterior()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths - mean).T)
    assert_allclose(white.mean(1), 0, atol=0.12)
    assert_allclose(np.cov(white), np.eye(4), atol=0.15)
