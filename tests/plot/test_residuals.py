import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from statsmodels.stats.diagnostic import acorr_ljungbox

from ssmjax.plot import plot_residuals
from ssmjax.plot.residuals import Correlogram


def test_the_title_holds_statsmodels_ljung_box_test():
    values = np.random.default_rng(0).normal(size=80)
    statistic, p_value = acorr_ljungbox(values[13:], [10], model_df=2).iloc[0]
    values[:13] = np.nan
    figure = plot_residuals(values, pd.date_range("2020", periods=80), lags=10, estimated=2)
    assert figure.axes[3].get_title() == f"Ljung-Box Q = {statistic:.1f} on 8 df, p = {p_value:.2g}"


def test_the_test_keeps_its_level_with_many_gaps():
    rng = np.random.default_rng(0)
    series = np.where(rng.uniform(size=(1000, 200)) < 0.4, np.nan, rng.normal(size=(1000, 200)))
    assert 0.03 < np.mean([Correlogram.of(each, 10).ljung_box(0)[2] < 0.05 for each in series]) < 0.08


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"residuals": np.zeros((9, 2))}, "Draw one output"),
        ({"residuals": np.full(9, np.nan)}, "at least 4 residuals"),
        ({"residuals": np.arange(9.0), "t": [1, 2]}, "t has shape"),
        ({"residuals": np.arange(9.0), "estimated": 2}, "Raise lags"),
    ],
)
def test_what_cannot_be_drawn_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        plot_residuals(**arguments)


def test_a_notebook_can_show_a_figure_without_pyplot():
    figure = plot_residuals(np.random.default_rng(0).normal(size=40))
    assert DisplayFormatter().format(figure)[0]["image/png"].startswith(b"\x89PNG")
