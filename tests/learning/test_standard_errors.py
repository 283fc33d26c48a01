import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.white_noise import WhiteNoise

NILE = sm.datasets.nile.load().data["volume"].to_numpy(float)
YEARS = np.arange(1871.0, 1971)
LEVEL = sj.GaussianProcess(sj.LocalLevel(1.0), 1.0)


def test_the_nile_equals_statsmodels_in_both_precisions():
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    peer = peer.fit(disp=False, cov_type="approx", method="nm", maxiter=2000, xtol=1e-8, ftol=1e-12)
    fitted = sj.fit(LEVEL, YEARS, NILE)
    assert_allclose([*sj.parameters(fitted.model).values()], peer.params[::-1], rtol=1e-5)
    assert_allclose([*sj.standard_errors(fitted.model, YEARS, NILE).values()], peer.bse[::-1], rtol=1e-4)
    with jax.enable_x64(False):
        large = jax.tree.map(lambda variance: 1e12 * np.asarray(variance), fitted.model)
        errors = sj.standard_errors(large, YEARS, 1e6 * NILE)
    assert_allclose([*errors.values()], 1e12 * peer.bse[::-1], rtol=1e-3)


def test_white_noise_has_the_textbook_errors_under_vmap_and_over_trials():
    y = NILE.reshape(2, 50)
    found = jax.vmap(lambda y: sj.standard_errors(WhiteNoise(y.mean(), y.var()), YEARS[:50], y))(y)
    assert_allclose(found["mean"], y.std(1) / 50**0.5)
    assert_allclose(found["variance"], y.var(1) * (2 / 50) ** 0.5)
    pooled = sj.standard_errors(WhiteNoise(y.mean(), y.var()), YEARS[:50], y, fixed="mean", trials=True)
    assert pooled == {"variance": pytest.approx(y.var() * (2 / 100) ** 0.5)}


def test_an_estimate_on_its_bound_has_no_error_and_the_others_keep_theirs():
    y = (-1) ** YEARS
    with pytest.warns(UserWarning, match="kernel.variance: the estimate is at the edge"):
        errors = sj.fit(LEVEL, YEARS, y).standard_errors
    assert np.isnan(errors["kernel.variance"])
    assert_allclose(errors["noise_variance"], y.var(ddof=1) * (2 / 99) ** 0.5, rtol=1e-4)


def test_parameters_that_stand_in_for_each_other_have_no_error():
    start = sj.GaussianProcess(sj.LocalLevel(1.0) + sj.LocalLevel(2.0, initial_variance=0.0), 1.0)
    with pytest.warns(
        UserWarning, match="terms.0.variance, kernel.terms.1.variance: the likelihood has no peak"
    ):
        errors = sj.fit(start, YEARS, NILE).standard_errors
    assert_allclose(
        errors["noise_variance"], sj.fit(LEVEL, YEARS, NILE).standard_errors["noise_variance"], rtol=1e-4
    )


def test_a_model_that_was_not_fitted_is_warned_of():
    with pytest.warns(UserWarning, match="not at a maximum"):
        sj.standard_errors(sj.GaussianProcess(sj.LocalLevel(1000.0), 10000.0), YEARS, NILE)
