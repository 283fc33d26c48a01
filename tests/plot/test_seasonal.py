import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ssmjax.plot.seasonal import plot_columns, plot_kernel
from tests.models.seasonal.test_inference import COMPLETE, NOW, fitted

NAMES = ["load", r"$\cost$", "wind"]


def test_the_heat_map_is_the_kernel_in_the_papers_order():
    model, matrix = fitted(2)
    figure = plot_kernel(model, NAMES)
    figure.savefig(io.BytesIO(), dpi=20)
    assert_allclose(figure.axes[0].images[0].get_array(), matrix, atol=1e-7)


def test_each_column_shows_its_values_and_its_forecast():
    y = COMPLETE.copy()
    y[3, 2] = np.nan
    figure = plot_columns(fitted("full")[0], NOW, y, horizon=0, names=NAMES)
    observed, inferred = (line.get_ydata() for line in figure.axes[2].lines)
    assert figure.axes[2].get_title("left") == "wind"
    assert_allclose(observed, y[:, 2])
    assert np.isfinite(inferred).all()


def test_names_must_match_the_columns():
    with pytest.raises(ValueError, match="3 different names"):
        plot_kernel(fitted(2)[0], ["a", "b"])
