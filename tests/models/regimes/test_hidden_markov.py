import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ssmjax as sj
from ssmjax.plot import plot_regimes
from tests.oracles import regimes as oracle

P, KEY = np.array([[0.9, 0.1], [0.25, 0.75]]), jax.random.key(0)
T, Y = np.array([0.0, 1, 2, 5, 5, 6, 7]), np.array([1.0, 0, 2, np.nan, 1, 2, 0])
MEANS, SCALES = np.array([-1.0, 2.0]), np.array([0.7, 1.3])
NORMAL = sj.HiddenMarkov(P, dist.Normal(MEANS, SCALES))
COVARIANCES = np.array([[[1, 0.5], [0.5, 1]], [[2, -1], [-1, 1.0]]])
CATEGORIES = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])


class Regression(eqx.Module):
    slopes: jax.Array

    def __call__(self, x):
        return dist.Normal(self.slopes * x[0], 0.5)


def weighted_paths(t, likelihoods):
    steps = [np.linalg.matrix_power(P, int(step)) for step in np.diff(t)]
    paths, prior = oracle.all_paths(oracle.stationary(P), steps, len(t))
    return paths, prior + np.nan_to_num(likelihoods)[np.arange(len(t)), paths].sum(1)


def simulated(length=400):
    y = np.asarray(sj.sample(NORMAL, t := np.arange(length), key=KEY)[0])
    return t, np.where(t % 17 == 3, np.nan, y)


PAIRS = np.column_stack([Y, Y[::-1] + 1])
EMISSIONS = {
    "normal": (dist.Normal(MEANS, SCALES), Y, None, stats.norm(MEANS, SCALES).logpdf(Y[:, None])),
    "poisson": (dist.Poisson(SCALES), Y, None, stats.poisson(SCALES).logpmf(Y[:, None])),
    "log-normal": (
        dist.LogNormal(MEANS, 1.0),
        Y + 1,
        None,
        stats.lognorm(1, 0, np.exp(MEANS)).logpdf(Y[:, None] + 1),
    ),
    "binomial": (dist.Binomial(3, SCALES / 2), Y, None, stats.binom(3, SCALES / 2).logpmf(Y[:, None])),
    "categorical": (
        dist.Categorical(CATEGORIES),
        Y,
        None,
        np.log(CATEGORIES.T[np.nan_to_num(Y).astype(int)]) + 0 * Y[:, None],
    ),
    "vector": (
        dist.MultivariateNormal(np.eye(2), COVARIANCES),
        PAIRS,
        None,
        np.transpose([stats.multivariate_normal(np.eye(2)[k], COVARIANCES[k]).logpdf(PAIRS) for k in (0, 1)]),
    ),
    "independent": (
        dist.Poisson(1 + np.eye(2)).to_event(1),
        PAIRS,
        None,
        stats.poisson(1 + np.eye(2)).logpmf(PAIRS[:, None]).sum(2),
    ),
    "inputs": (
        Regression(jnp.array(MEANS)),
        Y,
        T[:, None] / 5,
        stats.norm(MEANS * T[:, None] / 5, 0.5).logpdf(Y[:, None]),
    ),
}


@pytest.mark.parametrize("name", EMISSIONS)
def test_likelihood_and_regimes_equal_the_enumeration_at_skipping_times(name):
    emission, y, x, likelihoods = EMISSIONS[name]
    model, (paths, weights) = sj.HiddenMarkov(P, emission), weighted_paths(T, likelihoods)
    run, found = sj.filter(model, T, y, x), sj.regimes(model, T, y, x)
    assert_allclose([run.log_likelihood, run.predictions.log_prob(y).sum()], special.logsumexp(weights))
    assert_allclose(found.smoothed, oracle.marginals(paths, weights))
    assert_allclose(found.filtered[2], oracle.marginals(*weighted_paths(T[:3], likelihoods[:3]))[2])
    assert found.most_likely.tolist() == paths[weights.argmax()].tolist()
    assert np.isfinite(run.predictions.mean).all()


def test_forecasts_are_true_mixtures_and_the_parallel_form_agrees():
    now = oracle.marginals(*weighted_paths(T, EMISSIONS["normal"][3]))[-1]
    weights = np.array([now @ np.linalg.matrix_power(P, lead) for lead in (1, 4)])
    for model in NORMAL, sj.HiddenMarkov(P, dist.Normal(MEANS, SCALES), parallel=True):
        for found in (
            sj.forecast(model, sj.filter(model, T, Y).state, [8, 11]),
            sj.predict(model, T, Y, [8, 11]),
        ):
            assert_allclose(found.cdf(0.5), weights @ stats.norm(MEANS, SCALES).cdf(0.5))


def test_states_are_indicators_whose_draws_have_their_moments():
    paths, weights = weighted_paths(T, EMISSIONS["normal"][3])
    expected = np.cov(paths.T, aweights=special.softmax(weights), ddof=0)
    states, draws = sj.smooth(NORMAL, T, Y), sj.sample_states(NORMAL, T, Y, key=KEY, num_samples=8000)
    assert_allclose(states.cross_covariance[:, 1, 1], np.diagonal(expected, 1), atol=1e-12)
    assert_allclose(np.cov(draws[..., 1].T), expected, atol=0.012)
    values = sj.sample_posterior(NORMAL, T, Y, [3.0], key=KEY, num_samples=8000)
    assert_allclose(values.mean(), sj.predict(NORMAL, T, Y, [3.0]).mean[0], atol=0.07)


def test_a_step_of_em_is_baum_and_welchs():
    (t, y), start = simulated(), sj.HiddenMarkov(P, dist.Normal(MEANS + 0.5, SCALES), initial=[0.5, 0.5])
    states, seen = sj.smooth(start, t, y), ~np.isnan(y)
    pairs = (states.cross_covariance.mT + states.mean[:-1, :, None] * states.mean[1:, None]).sum(0)
    found = sj.fit(start, t, y, method="em", max_steps=2).model
    assert_allclose(found.transition, pairs / pairs.sum(1, keepdims=True), atol=1e-4)
    assert_allclose(found.emission.loc, y[seen] @ states.mean[seen] / states.mean[seen].sum(0), atol=1e-4)


@pytest.mark.slow
def test_em_never_falls_and_ends_where_the_gradient_does_in_any_units():
    t, y = simulated()
    start = sj.HiddenMarkov([[0.7, 0.3], [0.3, 0.7]], dist.Normal(np.array([0.0, 1e4]), np.full(2, 1e4)))
    em, gradient = (sj.fit(start, t, 1e4 * y, method=method) for method in ("em", "gradient"))
    assert em.converged & gradient.converged
    assert (np.diff(em.losses) <= 0).all()
    assert_allclose(em.losses[-1], gradient.losses[-1], atol=1e-4)
    assert (np.abs(em.model.emission.loc - 1e4 * MEANS) < 3 * em.standard_errors["emission.loc"]).all()
    assert list(em.standard_errors) == ["transition", "emission.loc", "emission.scale"]


@pytest.mark.slow
def test_em_runs_under_jit_and_on_many_series():
    t, y = simulated()
    traced = jax.jit(lambda y: sj.fit(NORMAL, t, y, method="em"))(y)
    twice = sj.fit(NORMAL, t, np.stack([y, y]), method="em", trials=True)
    assert traced.converged & twice.converged
    assert_allclose(2 * traced.losses[-1], twice.losses[-1], atol=1e-4)


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_a_variance_that_collapses_is_named(method):
    t, y = simulated()
    start = sj.HiddenMarkov(P, dist.Normal(np.array([0.0, 7.0]), np.array([2.0, 0.1])))
    with pytest.warns(UserWarning, match="variance of regime 1 has collapsed onto the value 7"):
        assert sj.fit(start, t, np.where(t % 40 < 3, 7.0, y), method=method).status == sj.Status.COLLAPSED


def test_a_regime_that_is_never_used_is_named():
    t, y = simulated()
    with pytest.warns(UserWarning, match="never in regime 1"):
        sj.fit(sj.HiddenMarkov(P, dist.Normal(np.array([0, 1e3]), SCALES)), t, y, fixed="emission")


def test_the_ends_of_a_support_are_not_learned_and_any_counts_have_quantiles():
    for emission, names in (
        (dist.TruncatedNormal(MEANS, SCALES, low=0.0), ["loc", "scale"]),
        (dist.Uniform(-SCALES, 3 * SCALES), []),
    ):
        model = sj.HiddenMarkov(P, emission)
        assert [name.rpartition(".")[2] for name in sj.parameters(model)] == [
            "transition",
            *names,
        ]
        assert np.isfinite(sj.log_likelihood(model, T, Y + 0.01))
    model = sj.HiddenMarkov(P, dist.Binomial(12, np.array([0.1, 0.4])))
    expected = stats.binom(12, [0.1, 0.4]).cdf(np.arange(13)[:, None]) @ oracle.stationary(P)
    assert sj.forecast(model, None, [0]).quantile(0.9)[0] == np.argmax(expected >= 0.9)


def test_a_zero_of_the_transition_stays_zero():
    y = np.repeat([-1.0, 2.0], [30, 20]) + 0.3 * np.random.default_rng(0).normal(size=50)
    start = sj.HiddenMarkov([[0.8, 0.2], [0, 1]], dist.Normal(MEANS, SCALES), initial=[1, 0])
    assert_allclose(sj.fit(start, np.arange(50), y).model.transition, [[29 / 30, 1 / 30], [0, 1]], atol=1e-4)


def test_a_table_is_fitted_saved_and_plotted(tmp_path):
    t, y = simulated()
    forecaster = sj.Forecaster(NORMAL).fit(pd.DataFrame({"ds": t, "y": y}))
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(sj.load(tmp_path / "model").predict(3, 80), forecaster.predict(3, 80))
    figure = plot_regimes(sj.regimes(NORMAL, t, y), t, y, names=["low", "high"])
    assert [each.get_text() for each in figure.axes[1].get_legend().texts] == ["low", "high"]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sj.HiddenMarkov(P.T, dist.Poisson(SCALES)), r"transition\[0\] .* sums to 1.15"),
        (lambda: sj.HiddenMarkov(P, dist.Poisson(np.ones(3))), "first batch axis of 2 regimes"),
        (lambda: sj.HiddenMarkov(np.eye(2), dist.Poisson(SCALES)), "`initial`"),
        (lambda: sj.HiddenMarkov(P, dist.Normal(MEANS, -SCALES, validate_args=False)), "scale"),
        (lambda: sj.filter(sj.HiddenMarkov(P, dist.Poisson(SCALES)), T, Y / 2), r"y\[0\] is 0.5"),
        (lambda: sj.filter(NORMAL, T / 2, Y), "whole steps"),
    ],
)
def test_bad_input_is_refused_by_name(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
