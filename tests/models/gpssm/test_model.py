"""With one draw and a linear basis, the model is linear-Gaussian and every answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.models.gpssm import CovariancePrior, GPStateSpace, HilbertBasis, LinearBasis
from ssmjax.models.gpssm.filtering import merge
from tests.oracles.gpssm import linear_posterior

TRANSITION, PROCESS = np.array([[0.8, 0.3], [-0.2, 0.6]]), np.array([[0.5, 0.2], [0.2, 0.4]])
OBSERVATION, NOISE, HALF_WIDTH = np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([0.3, 0.6]), 9.0
Y = np.array([[0.5, 1], [1.2, np.nan], [np.nan, np.nan], [-0.7, 0.2], [0.1, -1], [1.4, 0.6]])
T = np.arange(6.0)
MEAN, COVARIANCE, LOG_LIKELIHOOD = linear_posterior(
    TRANSITION,
    PROCESS,
    OBSERVATION,
    NOISE,
    (HALF_WIDTH / 3) ** 2 * np.eye(2),
    np.r_[Y, np.full((4, 2), np.nan)],
)
READ = np.kron(np.eye(11)[1:], OBSERVATION)
SIGNAL, SIGNAL_COVARIANCE = (READ @ MEAN.ravel()).reshape(-1, 2), READ @ COVARIANCE @ READ.T
SIGNAL_VARIANCE = np.diag(SIGNAL_COVARIANCE).reshape(-1, 2)


def linear(observation=OBSERVATION, num_particles=32):
    model = GPStateSpace(
        LinearBasis([HALF_WIDTH] * 2),
        state_size=2,
        output_shape=(2,),
        observation=observation,
        process_covariance=PROCESS,
        noise_variance=NOISE,
        num_particles=num_particles,
    )
    return model.with_draws({"weights": np.tile(np.c_[[0, 0], HALF_WIDTH * TRANSITION], (400, 1, 1))}, 400)


def test_filtering_and_forecasting_across_a_gap_match_kalman():
    model = linear(num_particles=200)
    run = sj.filter(model, T, Y)
    assert run.log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=0.05)
    forecast = sj.forecast(model, run.state, [6, 9])
    assert_allclose(forecast.mean, SIGNAL[[6, 9]], atol=0.02)
    assert_allclose(forecast.variance, SIGNAL_VARIANCE[[6, 9]] + NOISE, rtol=0.02)


def test_an_observation_function_gives_the_same_filter():
    run = sj.filter(linear(lambda state: OBSERVATION @ state, num_particles=400), T, Y)
    assert run.log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=0.1)


def test_predictions_within_and_beyond_the_data_match_the_smoother():
    times = np.array([9, 2, 6, 0, 2, 5])
    prediction = sj.predict(linear(), T, Y, times, latent=True)
    assert_allclose(prediction.mean, SIGNAL[times], atol=0.07)
    assert_allclose(prediction.variance, SIGNAL_VARIANCE[times], rtol=0.12)


def test_posterior_paths_are_joint():
    times = np.array([2, 3, 7, 6])
    paths = sj.sample_posterior(linear(), T, Y, times, key=jax.random.key(0), num_samples=4000)
    expected = SIGNAL_COVARIANCE[::2, ::2][np.ix_(times, times)] + NOISE[0] * np.eye(4)
    assert_allclose(np.cov(np.asarray(paths)[..., 0].T), expected, atol=0.12)


def test_the_next_state_averages_over_the_draws():
    model = GPStateSpace(LinearBasis([1, 1]), input_size=1, noise_variance=1)
    weights, noise = np.array([[[0.0, 1, 2]], [[1, 3, 0]]]), np.array([[[0.1]], [[0.3]]])
    prediction = model.with_draws({"weights": weights, "process_covariance": noise}).predict_transition(
        [0.5], [0.25]
    )
    assert_allclose([prediction.mean, prediction.variance], [[[1.75]], [[0.75**2 + 0.2]]])


merge = jax.jit(merge)


@given(st.floats(-1e3, 1e3), st.floats(2, 50), st.integers(0, 100))
def test_merging_keeps_the_moments_and_both_modes(center, distance, seed):
    random = np.random.default_rng(seed)
    means = center + distance * random.choice([-1, 1], 200) + 0.1 * random.normal(size=200)
    variances, weights = random.uniform(0.05, 0.1, 200), random.dirichlet(np.ones(200))
    merged, mean = merge(means, variances, weights), weights @ means
    assert_allclose(
        [merged.mean, merged.variance], [mean, weights @ (variances + (means - mean) ** 2)], atol=1e-8
    )
    between = np.abs(np.asarray(merged.components.mean) - center) < distance / 2
    assert np.exp(merged.log_weights)[between].sum() < 1e-9


def test_a_basis_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"1,000,000 functions.*32,000 GB"):
        GPStateSpace(HilbertBasis([1] * 6, 10), state_size=6)
    model = GPStateSpace(HilbertBasis([1] * 2, 80), state_size=2)
    with pytest.raises(ValueError, match="6,400 functions"):
        sj.fit(model, np.arange(100_000), np.zeros(100_000), key=jax.random.key(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition": sj.Matern(order=1)}, "must be a HilbertBasis"),
        ({"state_size": 1}, "takes column 1, but there are only 1"),
        ({"input_size": 1}, "No basis takes column 2"),
        ({"observation": [1, 0, 0]}, r"observation gives shape \(3,\)"),
        ({"observation": jnp.sin}, r"observation gives shape \(2,\)"),
        ({"output_shape": (3,)}, "3 outputs cannot be read off 2 states"),
        ({"noise_variance": 0}, "noise_variance must be positive definite"),
        ({"process_covariance": [[1, 2], [2, 1]]}, "process_covariance has the eigenvalue"),
        ({"process_covariance": CovariancePrior(1, df=1)}, "df above 1"),
        ({"process_covariance": CovariancePrior([1, 1, 1])}, r"has shape \(3,\)"),
    ],
)
def test_bad_structures_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        GPStateSpace(**{"transition": HilbertBasis([1, 1], 3), "state_size": 2, **options})


@pytest.mark.parametrize(
    ("t", "message"), [(T / 2, "whole steps"), (2 * T, "goes from 0 to 2"), (T // 2, "goes from 0 to 0")]
)
def test_times_must_count_steps(t, message):
    with pytest.raises(ValueError, match=message):
        sj.filter(linear(), t, Y)


def test_a_model_without_draws_says_how_to_get_them():
    with pytest.raises(ValueError, match="no draws yet"):
        sj.filter(GPStateSpace(HilbertBasis(1, 3)), T, Y[:, 0])


def test_data_outside_the_domain_give_a_warning():
    with pytest.warns(UserWarning, match="Values of y lie outside"):
        assert sj.filter(linear(num_particles=200), T, Y + 100).ok
    with pytest.warns(UserWarning, match="Values of x lie outside"):
        GPStateSpace(LinearBasis([1, 1]), input_size=1).check(T, None, T[:, None])
