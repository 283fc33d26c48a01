"""What the naive forecast replaces, and the values that it keeps to."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import constraints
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


def process(likelihood):
    return sj.GaussianProcess(sj.LocalLevel(0.01), likelihood=likelihood)


def with_support(constraint):
    class Own(sj.Likelihood):
        support = constraint

        def log_density(self, y, signal):
            raise AssertionError("The series is too short for the model to run.")

    return process(Own())


@pytest.mark.parametrize(
    ("model", "y", "lower", "upper", "discrete"),
    [
        (process(sj.Poisson()), [0, 3], 0, np.inf, True),
        (sj.Aggregation([process(sj.NegativeBinomial(0.1))] * 2), [5, 2], 0, np.inf, True),
        (process(sj.Bernoulli()), [0, 1], 0, 1, True),
        (with_support(constraints.boolean), [1, 0], 0, 1, True),
        (with_support(constraints.positive), [2.5, 0.5], 0, np.inf, False),
        (with_support(constraints.interval(-1, 1)), [-0.5, 0.25], -1, 1, False),
        (process(sj.Poisson()), [3, 0.5], -np.inf, np.inf, False),
    ],
)
def test_the_fallback_keeps_to_the_support_of_the_likelihood(model, y, lower, upper, discrete):
    with pytest.warns(UserWarning, match="naive"):
        forecaster = sj.Forecaster(model).fit(series(range(2), y))
    found = forecaster.predict(1, 80).iloc[0, 2:].to_numpy(float)
    # One change gives the scale, with the least degrees of freedom that have a variance.
    expected = np.clip(stats.t.ppf([0.5, 0.1, 0.9], 2.1, y[1], abs(y[1] - y[0])), lower, upper)
    # Within bounds, the quantile of a Student-t is approximate.
    np.testing.assert_allclose(found, np.round(expected) if discrete else expected, rtol=0.05)
    paths = forecaster.sample(3, 50, key=0)["y"]
    assert paths.between(lower, upper).all()
    assert (paths == paths.round()).all() == discrete


def test_a_fallback_of_counts_is_saved_and_updated(tmp_path):
    with pytest.warns(UserWarning, match="constant"):
        sj.Forecaster(process(sj.Poisson())).fit(series(range(5), [0] * 5)).save(tmp_path / "file")
    forecast = sj.load(tmp_path / "file").update(series([5], [1])).predict(9, 95).iloc[:, 2:]
    assert forecast.min(axis=None) == 0
    assert forecast.equals(forecast.round())
