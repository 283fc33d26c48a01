import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ssmjax.models.switching import SwitchingRegression, switching_history
from ssmjax.plot.switching import plot_switching
from tests.cases.switching import COVARIANCES, series

T, Y, X = series()


def test_the_weights_lie_under_the_errors():
    history = switching_history(SwitchingRegression(COVARIANCES), T, Y, X)
    dates = np.datetime64("2024-01-01") + T.astype(int)
    figure = plot_switching(history, dates, Y, names=["calm", r"$\wild$"])
    figure.savefig(io.BytesIO())
    above, below = figure.axes
    assert_allclose(above.lines[0].get_ydata(), Y - history.predictions.mean)
    assert np.isin(history.weights[:, 0], below.collections[0].get_paths()[0].vertices[:, 1]).all()
    assert below.get_legend().get_texts()[0].get_text() == "calm"


def test_a_series_of_another_length_is_refused():
    history = switching_history(SwitchingRegression(COVARIANCES), T, Y, X)
    with pytest.raises(ValueError, match="history has 30 rows"):
        plot_switching(history, T[1:], Y[1:])
