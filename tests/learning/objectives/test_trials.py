import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import ssmjax as sj
from tests.oracles import dense
from tests.white_noise import WhiteNoise

RNG = np.random.default_rng(0)
T = np.arange(30.0)
# More series than one batch holds, of unequal lengths.
LENGTHS = RNG.integers(10, 31, 301)
Y = np.where(LENGTHS[:, None] > T, RNG.normal(3, 1, (301, 1)) + RNG.normal(0, 2, (301, 30)), np.nan)
START = WhiteNoise(0.0, 1.0)


def test_ragged_series_with_their_own_times_and_inputs_reach_the_dense_maximum():
    t, x = RNG.uniform(0.2, 2, (4, 30)).cumsum(1), RNG.normal(size=(4, 30))
    y = np.sin(t / 3) + x * RNG.normal(size=(4, 1)) + 0.2 * Y[:4] - 0.6
    t, x = (np.where(np.isnan(y), np.nan, each) for each in (t, x))

    def loss(logs):
        variance, lengthscale, slope, noise = np.exp(logs)
        total = 0
        for own_t, own_y, own_x in (np.array(own)[:, ~np.isnan(own[1])] for own in zip(t, y, x, strict=True)):
            signal = dense.matern(dense.lags(own_t), 0, variance, lengthscale) + slope * np.outer(
                own_x, own_x
            )
            total -= dense.log_likelihood(signal + noise * np.eye(len(own_t)), own_y)
        return total

    start = sj.GaussianProcess(sj.Matern(0) + sj.Regression(1, initial_variance=1.0), 1.0)
    fitted, best = sj.fit(start, t, y, x, trials=True), optimize.minimize(loss, np.zeros(4), tol=1e-8)
    assert fitted.converged
    assert_allclose([*sj.parameters(fitted.model).values()], np.exp(best.x), rtol=1e-3)


def test_each_series_gets_its_own_mean_and_all_share_the_variance():
    fitted = sj.fit(START, T, Y, trials=True, per_trial="mean")
    models, means = fitted.model, np.nanmean(Y, 1)
    assert fitted.converged
    assert len(models) == 301
    assert_allclose(models.each(lambda model: model.mean), means, atol=1e-4)
    assert_allclose(models[7].variance, np.nanmean((Y - means[:, None]) ** 2), rtol=1e-6)
    assert_allclose(
        sj.log_likelihood(models[-1], T, Y[-1]), models.each(lambda m, y: sj.log_likelihood(m, T, y), Y)[-1]
    )
    assert len(sj.fit(models, T, Y, trials=True).losses) < len(fitted.losses)


def test_series_in_very_different_units_each_find_their_own():
    y = Y[:40] * np.logspace(-6, 9, 40)[:, None]
    fitted = sj.fit(START, T, y, trials=True, per_trial=["mean", "variance"])
    assert fitted.converged
    assert_allclose(fitted.model.model.mean, np.nanmean(y, 1), rtol=1e-3)
    assert_allclose(fitted.model.model.variance, np.nanvar(y, 1), rtol=1e-3)


def test_minibatches_weigh_the_prior_as_the_whole_data_does():
    options = {"trials": True, "priors": {"mean": dist.Normal(0.0, 0.03)}}
    whole = sj.fit(START, T, Y, **options).model
    fitted = sj.fit(START, T, Y, batch_size=32, optimizer=optax.adam(0.05), max_steps=800, **options)
    assert fitted.converged
    assert whole.mean < np.nanmean(Y) - 1
    assert_allclose([fitted.model.mean, fitted.model.variance], [whole.mean, whole.variance], rtol=0.03)
    assert not sj.fit(START, T, Y + 100, batch_size=32, optimizer=optax.adam(1e-3), **options).converged


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[0], {"trials": True}, "y must be trials by times"),
        ([Y[0], Y[1, :5]], {"trials": True}, "Pad the shorter ones with NaN"),
        (np.where(np.arange(301)[:, None] == 2, np.inf, Y), {"trials": True}, r"In trial 2: y\[0\] is inf"),
        (Y[0], {"per_trial": "mean"}, "Pass trials=True"),
        (Y, {"trials": True, "batch_size": 8, "tolerance": 0.1}, "Leave tolerance out"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(START, T, y, **options)


def test_a_minibatch_fit_refuses_to_be_differentiated():
    with pytest.raises(ValueError, match="so it has no derivative"):
        jax.grad(lambda y: sj.fit(START, T, y, trials=True, batch_size=8).model.mean)(Y)
