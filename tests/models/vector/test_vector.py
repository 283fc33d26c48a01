import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to, constraints

import ssmjax as sj
from ssmjax.models.vector import stable

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
T, KEY = np.arange(150), jax.random.key(0)
AR, MA = np.array([[[0.5, 0.3], [-0.2, 0.4]]]), np.array([[[0.4, 0.0], [0.2, -0.3]]])
VARMA = sj.VARMAX(1, 1, mean=[1.0, -2.0], ar=AR, ma=MA, covariance=[[1.0, 0.3], [0.3, 0.5]])
LOADINGS, NOISE = np.array([[1.0], [0.6], [-0.8], [0.3]]), np.array([0.5, 0.4, 0.7, 0.2])


def factor_model(**options):
    return sj.DynamicFactor(
        1, 2, mean=np.zeros(4), loadings=LOADINGS, ar=[[[0.5]], [[0.2]]], noise_variance=NOISE, **options
    )


def with_gaps(model):
    y = np.array(sj.sample(model, T, key=KEY)[0])
    y[20:25], y[-2:, 0], y[40, 1] = np.nan, np.nan, np.nan
    if getattr(model, "quarterly", None):
        y[T % 3 != 2, 3] = np.nan
    return y


def test_every_free_matrix_is_one_stationary_autoregression():
    transform, rng = biject_to(stable.stationary), np.random.default_rng(0)
    free = rng.normal(size=(20, 3, 2, 2)) * rng.choice([0.1, 1, 3], (20, 1, 1, 1))
    lags = jax.jit(lambda free: transform(free))(free)
    assert all(np.abs(np.linalg.eigvals(stable.companion(np.asarray(each), 3))).max() < 1 for each in lags)
    assert_allclose(jax.jit(lambda lags: transform.inv(lags))(lags), free, atol=1e-6)


def test_varmax_has_statsmodels_likelihood_and_reaches_its_maximum_in_any_units():
    y = with_gaps(VARMA)
    peer = sm.tsa.VARMAX(y, order=(1, 1))
    root = np.linalg.cholesky(VARMA.covariance)[np.tril_indices(2)]
    truth = np.r_[(np.eye(2) - AR[0]) @ VARMA.mean, AR.ravel(), MA.ravel(), root]
    assert_allclose(sj.log_likelihood(VARMA, T, y), peer.loglike(truth))
    units = np.array([1e-3, 1e5])
    result = sj.fit(sj.VARMAX(1, 1), T, y * units)
    assert result.converged
    found = -result.losses[-1] + (~np.isnan(y) @ np.log(units)).sum()
    assert_allclose(found, peer.fit(truth, disp=False, maxiter=500).llf, atol=1e-3)


def test_an_inputs_effect_goes_through_the_autoregression():
    x = 50 + np.random.default_rng(0).normal(size=(150, 1))
    truth = sj.VARMAX(
        1,
        mean=[0.0, 0.0],
        ar=AR,
        covariance=0.01 * np.eye(2),
        coefficients=[[2.0], [-1.0]],
        input_mean=[50.0],
    )
    fitted = sj.fit(sj.VARMAX(1), T, sj.sample(truth, T, x, key=KEY)[0], x).model
    assert_allclose(fitted.coefficients, truth.coefficients, atol=0.03)
    assert_allclose(fitted.ar, AR, atol=0.03)
    assert_allclose(fitted.covariance, truth.covariance, atol=0.004)


@pytest.mark.slow
def test_the_factor_model_with_a_quarterly_series_is_statsmodels():
    y, months = (
        with_gaps(model := factor_model(quarterly=[3])),
        pd.period_range("2000-01", periods=150, freq="M"),
    )
    peer = sm.tsa.DynamicFactorMQ(
        pd.DataFrame(y, months),
        k_endog_monthly=3,
        factor_orders=2,
        idiosyncratic_ar1=False,
        standardize=False,
    )
    expected = peer.smooth(np.r_[LOADINGS[:, 0], 0.5, 0.2, 1.0, NOISE])
    assert_allclose(sj.log_likelihood(model, T, y), expected.llf)
    assert_allclose(sj.smooth(model, T, y).mean[:, 0], expected.smoothed_state[0], atol=1e-8)
    gradient, em = (
        sj.fit(sj.DynamicFactor(1, 2), T, y, fixed="mean", method=method) for method in ("gradient", "em")
    )
    assert gradient.model.quarterly == (3,)
    assert (np.diff(em.losses) <= 0).all()
    assert_allclose(em.losses[-1], gradient.losses[-1], atol=0.02)
    centered = sm.tsa.DynamicFactorMQ(
        pd.DataFrame(y - gradient.model.mean, months),
        k_endog_monthly=3,
        factor_orders=2,
        idiosyncratic_ar1=False,
        standardize=False,
    )
    assert -gradient.losses[-1] > centered.loglike(centered.fit(disp=False).params)


@pytest.mark.parametrize("factors", [1, 3])
def test_the_likelihood_of_many_series_equals_the_filters(factors):
    rng = np.random.default_rng(0)
    noise, ar = np.r_[0, rng.uniform(0.1, 1, 9)], [0.5 * np.eye(factors)]
    model = sj.DynamicFactor(
        factors,
        1,
        [9],
        mean=np.ones(10),
        loadings=rng.normal(size=(10, factors)),
        ar=ar,
        noise_variance=noise,
    )
    y = np.where(rng.random((150, 10)) < rng.random((150, 1)), np.nan, sj.sample(model, T, key=KEY)[0])
    assert_allclose(sj.log_likelihood(model, T, y), sj.filter(model, T, y).log_likelihood, rtol=1e-6)


@pytest.mark.slow
def test_a_fit_under_vmap_starts_each_model_from_its_own_data():
    y = with_gaps(factor_model())
    found = jax.vmap(lambda y: sj.fit(sj.DynamicFactor(), T, y))(np.stack([y, 100 * y]))
    assert found.converged.all()
    assert_allclose(found.model.loadings[1], 100 * found.model.loadings[0], rtol=1e-3)


@pytest.mark.parametrize("name", ["factor", "varmax"])
@pytest.mark.slow
def test_a_table_is_fitted_updated_and_saved(name, tmp_path):
    y = with_gaps(factor_model()) + 100
    table = pd.DataFrame(y, pd.date_range("2000", periods=150, freq="MS", name="month"), list("abcd"))
    sj.Forecaster(name).fit(table[:140]).save(tmp_path / "model")
    found = sj.load(tmp_path / "model").update(table[140:]).predict(1)
    expected = sj.predict(factor_model(), T, y - 100, [150]).mean[0] + 100
    assert_allclose(found["forecast"], expected, atol=0.6)


class NoisyAutoregression(sj.ParametricModel):
    slope: jax.Array = sj.parameter(constraints.interval(-1, 1))
    variances: jax.Array = sj.parameter(constraints.positive)

    def build(self):
        return sj.LinearGaussian(
            [[self.slope]], [[self.variances[0]]], [1.0], self.variances[1], stationary=True
        )


@pytest.mark.slow
def test_a_parametric_model_gets_every_verb_and_both_ways_to_fit():
    model = NoisyAutoregression(0.8, [0.36, 0.5])
    process, y = sj.GaussianProcess(sj.Matern(0, 1.0, -1 / np.log(0.8)), 0.5), sj.sample(model, T, key=KEY)[0]
    assert_allclose(
        sj.predict(model, T, y, [-3, 160]).variance, sj.predict(process, T, y, [-3, 160]).variance
    )
    assert list(sj.parameters(model)) == ["slope", "variances"]
    assert model.choose_solver(np.arange(10_000)) == sj.SettledGain()
    for method in "gradient", "em":
        assert_allclose(
            sj.fit(model, T, y, method=method).losses[-1], sj.fit(process, T, y).losses[-1], atol=1e-3
        )


def test_a_step_of_em_is_shumway_and_stoffers():
    start = sj.LinearGaussian(AR[0], np.eye(2), np.eye(2), np.eye(2))
    y = np.asarray(sj.sample(VARMA, T, key=KEY)[0])
    mean, covariance, _ = states = sj.smooth(start, T, y)
    products = covariance + mean[:, :, None] * mean[:, None]
    lagged = (states.cross_covariance + mean[1:, :, None] * mean[:-1, None]).sum(0)
    transition, observation = (
        lagged @ np.linalg.inv(products[:-1].sum(0)),
        y.T @ mean @ np.linalg.inv(products.sum(0)),
    )
    found = sj.fit(start, T, y, method="em", max_steps=2).model
    assert_allclose([found.transition, found.observation], [transition, observation], atol=1e-4)
    assert_allclose(found.process_covariance, (products[1:].sum(0) - transition @ lagged.T) / 149, atol=1e-4)
    assert_allclose(found.noise_covariance, (y.T @ y - observation @ mean.T @ y) / 150, atol=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_em_takes_gaps_skips_error_bars_inputs_and_a_diffuse_start_together():
    rng = np.random.default_rng(0)
    t, x, bars = np.cumsum(rng.integers(1, 3, 150)), rng.normal(size=(150, 1)), rng.uniform(0, 0.3, (150, 2))
    start = sj.LinearGaussian(
        [[1.0]], [[0.3]], [[1.0], [0.5]], np.eye(2), feedthrough=[[1.0], [0.0]], diffuse=True
    )
    y = np.where(rng.random((150, 2)) < 0.1, np.nan, sj.sample(start, t, x, key=KEY, y_variance=bars)[0])
    options = {"y_variance": bars, "fixed": ["transition", "observation"]}
    em, gradient = (sj.fit(start, t, y, x, method=method, **options) for method in ("em", "gradient"))
    assert em.converged
    assert_allclose(em.losses[-1], gradient.losses[-1], atol=1e-3)


@pytest.mark.slow
def test_em_names_what_it_cannot_learn():
    with pytest.warns(UserWarning, match=r"EM cannot learn the entries of .*\bma\b"):
        assert (np.diff(sj.fit(VARMA, T, with_gaps(VARMA), method="em", max_steps=5).losses) <= 0).all()
    with pytest.raises(NotImplementedError, match="GaussianProcess has no"):
        sj.fit(sj.GaussianProcess(sj.Matern(0), 1.0), T, jnp.sin(T), method="em")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sj.LinearGaussian([[1.01]], [[1]], [1], 1, stationary=True), "eigenvalue of size 1.01"),
        (lambda: sj.LinearGaussian([[0.5]], [[1]], [[1], [1]], [1, 1, 1]), r"needs \(2,\)"),
        (lambda: sj.VARMAX(1, ar=3 * AR), "stationary region"),
        (lambda: sj.VARMAX(2, ar=AR), "ar_order=2"),
        (lambda: sj.DynamicFactor(2, loadings=LOADINGS), r"loadings has shape \(4, 1\)"),
        (lambda: sj.filter(sj.DynamicFactor(), T, np.ones((150, 3))), "Use ssmjax.fit"),
        (lambda: sj.fit(sj.DynamicFactor(), T, np.c_[T, T * 0]), "Column 1 of y"),
    ],
)
def test_bad_input_is_refused_by_name(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_model_without_parameters_takes_a_tables_inputs():
    x = np.random.default_rng(0).normal(size=150)
    table = pd.DataFrame(with_gaps(VARMA) + np.outer(x, [30, 0]), columns=["a", "b"]).assign(ds=T, x=x)
    model = sj.Forecaster(sj.DynamicFactor(), inputs="x").fit(table).fitted_model()[0]
    assert_allclose(model.coefficients[:, 0], [30, 0], atol=0.4)
