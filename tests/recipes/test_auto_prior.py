"""The numbers of the default model: what they score on real series, and that a saved model keeps its own."""

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ssmjax as sj
from benchmarks.data.competitions import group, naive_error
from ssmjax.recipes.auto import members
from tests.forecasting import saved


@pytest.mark.parametrize(("kind", "pinned"), [("yearly", 2.162), ("monthly", 0.699)])
def test_the_error_on_m3_series_that_the_prior_never_saw(kind, pinned):
    series = group("M3", kind, "even")
    series = series.every(len(series.train) // 25)
    forecast = sj.Forecaster().fit(series.table()).predict(series.test.shape[1])["forecast"].to_numpy()
    scales = [naive_error(y, series.period) for y in series.train]

    def mase(forecast):
        return np.mean(np.abs(np.reshape(forecast, series.test.shape) - series.test).mean(1) / scales)

    assert mase(forecast) == pytest.approx(pinned, rel=0.01)
    assert mase(forecast) < mase([np.resize(y[-series.period :], series.test.shape[1]) for y in series.train])


def threshold(forecaster):
    return forecaster.fitted_model()[0].model.surprises.threshold


@pytest.fixture
def retune(monkeypatch):
    """A function that takes a tenth off every real number in the prior."""

    def forget():
        members.structural_template.cache_clear()
        members.profile_template.cache_clear()

    def retune():
        prior = jax.tree.map(
            lambda each: 0.9 * each if isinstance(each, float) else each, members.load_prior()
        )
        monkeypatch.setattr(members, "load_prior", lambda: prior)
        forget()

    yield retune
    forget()


@pytest.mark.parametrize("name", ["auto-2", "auto-profiles-2"])
def test_retuning_the_prior_does_not_move_a_file_of_format_2(name, retune):
    retune()
    forecaster = sj.load(saved.FOLDER / f"{name}.ssmjax")
    assert threshold(forecaster) == 3.8
    expected = pd.read_csv(saved.FOLDER / f"{name}.csv", parse_dates=["ds"])
    assert_frame_equal(
        saved.forecast(forecaster, name)[list(expected)], expected, check_dtype=False, rtol=1e-6
    )


def test_retuning_moves_a_new_fit_and_not_a_saved_one(retune, tmp_path):
    def fit():
        return sj.Forecaster(inputs="price").fit(saved.table()[:-4])

    fit().save(tmp_path / "before")
    expected = saved.forecast(fit(), "")
    retune()
    assert_frame_equal(saved.forecast(sj.load(tmp_path / "before"), ""), expected)
    assert threshold(fit()) == pytest.approx(0.9 * 3.8)
    assert not np.allclose(saved.forecast(fit(), "")["forecast-hi-80"], expected["forecast-hi-80"], rtol=1e-4)
