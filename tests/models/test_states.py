"""Filtered states, the covariance of neighbouring states, and draws of them."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.models.regimes.test_switching_linear import MATRICES, T, Y
from tests.oracles.regimes import given_path

KEY, OWN = jax.random.key(0), MATRICES[0] | {"d": np.zeros(2)}
MODELS = {
    "linear": lambda: sj.LinearGaussian(*(OWN[name] for name in "AQCRmP")),
    "parallel": lambda: sj.LinearGaussian(*(OWN[name] for name in "AQCRmP"), solver=sj.Parallel()),
    "nonlinear": lambda: sj.NonlinearGaussian(
        lambda state, _: OWN["A"] @ state,
        OWN["Q"],
        lambda state, _: OWN["C"] @ state,
        *(OWN[name] for name in "RmP"),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_states_equal_the_dense_normal_distribution(name):
    model, (_, mean, covariance) = MODELS[name](), given_path([OWN], [0] * 6, Y)
    states = pickle.loads(pickle.dumps(sj.smooth(model, T, Y)))
    assert_allclose(
        states.cross_covariance, [covariance[i + 2 : i + 4, i : i + 2] for i in range(0, 10, 2)], atol=1e-12
    )
    filtered, (_, early_mean, early_covariance) = (
        sj.filter_states(model, T, Y),
        given_path([OWN], [0] * 3, Y[:3]),
    )
    assert_allclose(filtered.mean[2], early_mean[4:])
    assert_allclose(filtered.covariance[2], early_covariance[4:, 4:])
    draws = sj.sample_states(model, T, Y, key=KEY, num_samples=8000).reshape(8000, -1)
    assert_allclose(draws.mean(0), mean, atol=0.04)
    assert_allclose(np.cov(draws.T), covariance, atol=0.04)


@pytest.mark.parametrize("build", [sj.GaussianProcess, sj.StudentTProcess])
def test_a_kernels_filtered_state_is_the_smoothed_state_of_the_data_so_far(build):
    model, y = build(sj.Matern(1) + sj.LocalLevel(0.1), 0.3), np.cos(T)
    filtered, early = sj.filter_states(model, T, y), sj.smooth(model, T[:4], y[:4])
    assert_allclose(filtered["local_level"].mean[3], early["local_level"].mean[3])
    assert_allclose(filtered.covariance[3], early.covariance[3], atol=1e-12)
    assert_allclose(
        sj.sample_states(model, T[:4], y[:4], key=KEY, num_samples=4000).mean(0), early.mean, atol=0.1
    )


def test_counts_have_filtered_states_and_other_models_say_what_they_lack():
    model = sj.GaussianProcess(sj.Matern(0), likelihood=sj.Poisson())
    assert_allclose(sj.filter_states(model, T, T).mean[-1], sj.smooth(model, T, T).mean[-1], atol=0.02)
    with pytest.raises(NotImplementedError, match="GaussianProcess has no `regimes`"):
        sj.regimes(model, T, T)
