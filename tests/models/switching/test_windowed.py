"""Forecasting by variational Bayes, against enumeration and the Kalman filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.cases.switching import COVARIANCES, series
from tests.models.switching.test_variational import EQUAL, LENGTH, T, tiny_case
from tests.oracles.switching import Enumeration, kalman_filter


def test_within_the_window_it_is_variational_bayes_on_the_rows_so_far():
    covariances, noise_variances, transition, x, y = tiny_case(0)
    y, x_new = np.nan_to_num(y), np.ones((2, 2))
    model = sj.VariationalSwitchingRegression(
        covariances, noise_variances, transition=transition, window=7, num_iterations=20, start="equal"
    )
    state = sj.filter(model, T, y, x).state
    probabilities, mean, covariance, _ = Enumeration(
        covariances, noise_variances, transition, x, y
    ).variational_bayes(20)
    assert_allclose(np.exp(state.log_weights), probabilities[-1], atol=1e-8)

    weights, drifted, variances = probabilities[-1], covariance[-2:, -2:], []
    for elapsed in (1, 2):
        drifted, weights = drifted + elapsed * np.tensordot(weights, covariances, 1), weights @ transition
        variances.append(drifted.sum() + weights @ noise_variances)
    posterior = sj.variational_bayes(model, T, y, x, initial_probabilities=EQUAL)
    for each in state, model.state_after(posterior, T[-1]):
        forecast = sj.forecast(model, each, [LENGTH, LENGTH + 2], x_new)
        assert_allclose(forecast.mean, mean[-2:].sum())
        assert_allclose(forecast.variance, variances)


def test_with_like_regimes_it_is_the_kalman_filter_through_gaps_and_past_the_window():
    t, y, x = series()
    y[0] = np.nan
    model = sj.VariationalSwitchingRegression([COVARIANCES[1]] * 2, [0.5, 0.5], window=4, num_iterations=2)
    ours = sj.filter(model, t, y, x).predictions
    assert_allclose(
        [ours.mean, ours.variance], kalman_filter([COVARIANCES[1]] * len(t), 0.5, x, y), atol=1e-9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_covariances": [np.eye(2), np.zeros((2, 2))]}, "is singular"),
        ({"noise_variance": [1, 2, 3]}, "one for each of the 2 regimes"),
        ({"window": 1}, "window must be"),
        ({"start": "random"}, "start must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.VariationalSwitchingRegression(**{"process_covariances": COVARIANCES} | options)
