import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.recipes.base import Context
from ssmjax.recipes.switching import RECIPE
from ssmjax.tables.series import Series
from tests.oracles.switching import kalman_filter

LENGTH = 500
T = np.arange(2.0 * LENGTH)


def drifting_slope():
    """A slope that rests, then wanders, in turns of 100 steps."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(T), 1))
    mean = 3 + (2 + np.cumsum(np.where(T // 100 % 2, 0.3, 0.003) * rng.normal(size=len(T)))) * x[:, 0]
    y = mean + 0.5 * rng.normal(size=len(T))
    y[[40, 41, 300]] = np.nan
    return y, x


def predictions(y, x, length=LENGTH):
    """Fit to the first rows, and filter all."""
    choice = RECIPE.fit(Series(T[:length], y[:length], x[:length]), Context())
    assert choice.warning is None
    return sj.filter(choice.model, T, y, x).predictions


def test_it_comes_close_to_a_filter_that_knows_the_regimes_with_honest_intervals():
    y, x = drifting_slope()
    steps = np.where(T // 100 % 2, 0.3, 0.003)[:, None, None] ** 2 * np.diag([0, 1])
    known = kalman_filter(steps, 0.25, np.hstack([np.ones_like(x), x]), y)[0]
    ours = predictions(y, x)
    assert np.mean((y - ours.mean)[LENGTH:] ** 2) < 1.15 * np.mean((y - known)[LENGTH:] ** 2)
    assert 0.85 < np.mean((np.abs(ours.cdf(y) - 0.5) < 0.45)[LENGTH:]) < 0.95


def test_the_units_of_y_and_x_do_not_matter():
    y, x = drifting_slope()
    assert_allclose(
        predictions(5e4 + 1e3 * y, 1e-4 * x - 7).mean, 5e4 + 1e3 * predictions(y, x).mean, rtol=1e-3
    )


@pytest.mark.parametrize("kind", ["zeros", "sevens", "exact", "constant-input", "mostly-gaps"])
def test_a_degenerate_series_gets_its_value_and_a_finite_interval(kind):
    _, x = drifting_slope()
    truth = {"zeros": 0 * T, "exact": 1 + 2 * x[:, 0]}.get(kind, 0 * T + 7)
    y = np.where(T % 60 == 19, truth, np.nan) if kind == "mostly-gaps" else truth
    ours = predictions(y, np.ones_like(x) if kind == "constant-input" else x)
    assert_allclose(ours.mean[LENGTH:], truth[LENGTH:], atol=1e-3)
    assert (np.isfinite(ours.variance) & (ours.variance > 0)).all()
