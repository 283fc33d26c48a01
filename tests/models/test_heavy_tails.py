import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssmjax as sj


@pytest.mark.parametrize("df", [2.5, 4.0, 30.0])
@pytest.mark.parametrize("y", [0.3, 3.0, 8.0])
def test_one_update_has_the_exact_density_and_posterior_mean(df, y):
    grid = np.linspace(-15, 15, 30001)
    joint = stats.norm(0, 2**0.5).pdf(grid) * stats.t(df, scale=0.5).pdf(y - grid)
    run = sj.filter(sj.GaussianProcess(sj.Matern(0, 2.0, 1e9), 0.25, noise_df=df), [0, 0], [y, np.nan])
    assert_allclose(run.log_likelihood, np.log(np.trapezoid(joint, grid)), atol=2e-3)
    assert_allclose(run.predictions.mean[1], grid @ joint / joint.sum(), atol=5e-3)


def test_the_smoother_ignores_gross_errors_that_drag_the_plain_one():
    t = np.arange(100.0)
    truth = np.sin(t / 8)
    y = truth + np.random.default_rng(0).normal(0, 0.05, 100) + np.where(t % 20 == 10, 1e6, 0)
    heavy, plain = (
        np.abs(
            sj.predict(sj.GaussianProcess(sj.Matern(1, 1.0, 20.0), 0.05**2, noise_df=df), t, y, t).mean
            - truth
        ).max()
        for df in (4.0, None)
    )
    assert heavy < 0.15
    assert plain > 1e4
