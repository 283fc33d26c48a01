"""Counts through NUTS, paths, a table and a saved file."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ssmjax as sj

T = np.arange(40.0)
COUNTS = np.random.default_rng(0).poisson(6.0, 40)


@pytest.mark.slow
def test_nuts_finds_the_posterior_of_a_constant_rate():
    model = sj.GaussianProcess(sj.Matern(0, 1e-10), likelihood=sj.Poisson(), trend=sj.Polynomial([1.0]))
    priors = {"trend.coefficients": dist.Normal(0.0, 100.0).expand([1])}
    posterior = sj.infer(
        model, T, COUNTS, priors=priors, key=jax.random.key(0), num_warmup=100, num_samples=300
    )
    draws = posterior.samples["trend.coefficients"]
    # Under a flat prior the rate is gamma.
    assert_allclose(draws.mean(), special.digamma(COUNTS.sum()) - np.log(40), atol=0.02)
    assert_allclose(draws.std(), special.polygamma(1, COUNTS.sum()) ** 0.5, rtol=0.2)


def test_a_table_gets_whole_quantiles_and_paths_and_is_saved(tmp_path):
    table = pd.DataFrame({"ds": pd.date_range("2024-01-01", periods=40), "y": COUNTS})
    model = sj.GaussianProcess(sj.LocalLevel(0.0), likelihood=sj.Poisson())
    sj.Forecaster(model=model).fit(table).save(tmp_path / "counts.ssmjax")
    forecaster = sj.load(tmp_path / "counts.ssmjax")
    exact = stats.nbinom(COUNTS.sum(), 40 / 41)
    found = forecaster.predict(2, level=80).filter(like="forecast").to_numpy()
    assert np.sort(found).tolist() == [exact.ppf([0.1, 0.5, 0.9]).tolist()] * 2
    paths = forecaster.sample(2, num_samples=1000, key=jax.random.key(0)).iloc[:, -1]
    assert (paths % 1 == 0).all()
    assert_allclose([paths.mean(), paths.var()], exact.stats(), rtol=0.1)
    with pytest.raises(ValueError, match="Poisson takes counts"):
        forecaster.update(pd.DataFrame({"ds": pd.to_datetime(["2024-02-10"]), "y": [0.5]}))
