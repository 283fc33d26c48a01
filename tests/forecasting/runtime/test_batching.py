import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from ssmjax.forecasting.runner import LONG
from tests.forecasting.toys import Smoother, given, panel, series, smoothed


def test_ragged_series_compile_three_programs(traces):
    table = panel(range(10, 500, 7))
    forecast = given().fit(table).predict(1)
    assert traces == ["initial_state", "update", "quantiles"]
    np.testing.assert_allclose(forecast["forecast"], table.groupby("unique_id")["y"].apply(smoothed))


def test_series_of_several_chunks_add_one_program_and_lose_no_row(traces):
    table = panel([*range(10, 20), LONG - 1, LONG, LONG + 1, 2 * LONG, 2 * LONG + 5], freq="D")
    # So slow a rate that the first row still counts at the last.
    forecast = given(Smoother(rate=1e-4)).fit(table).predict(1)
    assert traces == ["initial_state", "update", "update", "quantiles"]
    levels = table.groupby("unique_id")["y"].apply(lambda y: 1e-4 * np.polyval(y, 1 - 1e-4))
    np.testing.assert_allclose(forecast["forecast"], levels, rtol=1e-10)


def test_learning_from_long_ragged_series_compiles_no_more_than_from_two(traces):
    sj.Forecaster(Smoother()).fit(panel([LONG + 1, LONG + 2], freq="D"))
    traces.clear()
    sj.Forecaster(Smoother()).fit(panel([LONG + 30, LONG + 400, LONG + 500], freq="D"))
    assert set(traces) <= {"update"}


class Total(sj.Model):
    """Has no parameter, and starts from a whole number."""

    def initial_state(self):
        return 0

    def step(self, state, t, y, x):
        return state + jnp.nan_to_num(y), sj.Gaussian(state, 1.0), jnp.zeros(())


def test_a_state_may_start_as_a_plain_zero():
    forecast = given(Total()).fit(series(range(3), [0.5, 0.25, 0.125])).predict(1)
    assert forecast["forecast"][0] == pytest.approx(0.875)
