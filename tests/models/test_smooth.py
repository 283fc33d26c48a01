import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssmjax as sj

RNG = np.random.default_rng(0)
T, X = np.arange(40.0), RNG.normal(size=(40, 2))
Y = np.where(np.isin(T, [2, 20, 21]), np.nan, np.sin(T) + RNG.normal(size=40).cumsum())


def assert_same_states(found, peer):
    assert_allclose(found.mean, peer.smoothed_state.T, atol=1e-7)
    assert_allclose(found.covariance, peer.smoothed_state_cov.transpose(2, 0, 1), atol=1e-7)


def test_a_sum_of_kernels_has_the_states_of_statsmodels_by_name():
    seasons = [{"period": 7, "harmonics": 2}]
    peer = UnobservedComponents(Y, "llevel", freq_seasonal=seasons, use_exact_diffuse=True).smooth(
        [1, 0.5, 0.1]
    )
    kernel = sj.LocalSeason(7.0, 2, 0.1).named("week") + sj.LocalLevel(0.5)
    states = sj.smooth(sj.GaussianProcess(kernel, 1.0), T, Y)
    assert dict(states.terms) == {"week": (0, 1, 2, 3), "local_level": (4,)}
    # statsmodels turns each wave the other way, which flips the sign of its hidden half.
    assert_allclose(states["week"].mean[:, ::2], peer.smoothed_state[1::2].T, atol=1e-7)
    assert_allclose(states["week"].variance, np.diagonal(peer.smoothed_state_cov)[:, 1:], atol=1e-7)
    assert_allclose(states["local_level"].mean[:, 0], peer.smoothed_state[0], atol=1e-7)
    with pytest.raises(KeyError, match="week, local_level"):
        states["season"]


def test_a_control_and_a_feedthrough_are_the_intercepts_of_statsmodels():
    transition, control, feedthrough = np.array([[1, 1], [0, 0.8]]), RNG.normal(size=(2, 2)), [[0.5, -2]]
    peer = KalmanSmoother(1, 2, design=[[1, 0]], obs_cov=[[0.3]], transition=transition, selection=np.eye(2))
    peer.bind(Y.copy())
    # Its intercept at one time moves the state of the next.
    peer["state_cov"], peer["state_intercept"] = 0.1 * np.eye(2), control @ np.roll(X, -1, 0).T
    peer["obs_intercept"] = feedthrough @ X.T
    peer.initialize_diffuse()
    model = sj.LinearGaussian(
        transition, 0.1 * np.eye(2), [1, 0], 0.3, control=control, feedthrough=feedthrough, diffuse=True
    )
    assert_same_states(sj.smooth(model, T, Y, X), peer.smooth())
    assert_allclose(sj.log_likelihood(model, T, Y, X), peer.loglike())
    with pytest.raises(ValueError, match="the control needs the input of every step"):
        sj.filter(model, 2 * T, Y, X)
