import numpy as np
import pytest

import ssmjax as sj
from ssmjax.plot import plot_model
from tests.forecasting.saved import FOLDER, table


def drawn(name, unique_id=None):
    return plot_model(sj.load(FOLDER / f"{name}-1.ssmjax"), table()[:40], unique_id)


def test_switching_shows_its_weights_by_date():
    above, below = drawn("switching").axes
    np.testing.assert_array_equal(above.lines[0].get_xdata(), table()["ds"][:40])
    assert below.get_ylabel() == "regime weight"


def test_the_kernel_is_labelled_with_the_series_and_the_inputs():
    assert [label.get_text() for label in drawn("seasonal").axes[0].get_yticklabels()] == ["y", "price"]


def test_the_online_model_shows_components_that_add_up_to_the_series():
    series, *parts = (axes.lines[0].get_ydata() for axes in drawn("online-gp").axes)
    np.testing.assert_allclose(sum(parts), series)
    assert np.nanstd(parts[-1]) < np.nanstd(series) / 3


def test_an_unknown_series_is_refused():
    with pytest.raises(ValueError, match="Name one of the series 'y'; got 'z'"):
        drawn("gp", "z")
