"""What the naive forecast replaces, and the values that it keeps to."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssmjax as sj
from tests.forecasting.toys import Smoother, given, series, smoothed

pytestmark = pytest.mark.filterwarnings("ignore:Input .* never seen in training")
Y = [4.0, 8.0, 2.0, 10.0]


class UnsureOfInputs(Smoother):
    """Its last output has an infinite variance at an input of 1, and no mean at an input of 2."""

    def step(self, state, t, y, x):
        after, prediction, density = super().step(state, t, y, 0 * x)
        code = x[0] * (jnp.arange(2) if self.shape else 1)
        mean = jnp.where(code == 2, jnp.nan, prediction.mean)
        return after, sj.Gaussian(mean, jnp.where(code == 1, jnp.inf, prediction.variance)), density


def test_an_unseen_input_leaves_the_other_steps_of_an_autoregression():
    kernel = sj.ARIMA(1.0, ar=[0.5]) + sj.Regression(1)
    forecaster = given(sj.GaussianProcess(kernel, 0.0), inputs="u").fit(series(range(4), Y, u=0.0))
    future = pd.DataFrame({"ds": [4, 5, 6], "u": [0, 1, 0]})
    with pytest.warns(UserWarning, match="not finite in 1 of 3 steps"):
        forecast = forecaster.predict(3, 80, future=future)
    np.testing.assert_allclose(forecast["forecast"], [10 * 0.5, 10, 10 * 0.5**3])
    upper = stats.norm.ppf(0.9, [5, 1.25], np.sqrt([1, 1 + 0.5**2 + 0.5**4]))
    np.testing.assert_allclose(forecast["forecast-hi-80"][::2], upper)
    with pytest.warns(UserWarning, match="not finite in 1 of 3 steps"):
        paths = forecaster.sample(3, 2000, key=0, future=future)
    np.testing.assert_allclose(paths.groupby("ds")["y"].mean()[::2], [5, 1.25], atol=0.1)


@pytest.mark.parametrize("code", [1, 2])
def test_only_the_step_and_the_output_that_fail_fall_back(code):
    table = pd.DataFrame({"ds": range(4), "a": Y, "b": Y, "u": 0.0})
    forecaster = given(UnsureOfInputs(inputs=1, shape=(2,)), inputs="u").fit(table)
    with pytest.warns(UserWarning, match="1 of 2 steps"):
        forecast = forecaster.predict(2, 80, future=pd.DataFrame({"ds": [4, 5], "u": [0, code]}), mean=True)
    assert forecast["forecast"].tolist() == forecast["forecast-mean"].tolist() == [smoothed(Y)] * 3 + [10]


def test_a_backtest_keeps_the_other_steps_of_a_window():
    table = series(range(6), [*Y, 1, 1], u=[0, 0, 0, 0, 0, 1])
    with pytest.warns(UserWarning, match="1 of 1 windows. Wherever it is finite, it is kept"):
        result = given(UnsureOfInputs(inputs=1), inputs="u").backtest(table, 2, level=80)
    assert result["forecast"].tolist() == [smoothed(Y), 10]
