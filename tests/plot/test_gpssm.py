import numpy as np
import pytest

from ssmjax.models.gpssm import GPStateSpace, LinearBasis
from ssmjax.models.scaled import Scaled
from ssmjax.plot.gpssm import plot_transition

MODEL = GPStateSpace(LinearBasis(4), process_covariance=1, noise_variance=1e-4).with_draws(
    {"weights": np.array([[[0.0, 1.0]], [[0.0, 3.0]]])}
)
T, Y = np.arange(20), np.linspace(90, 120, 20)


def test_the_function_and_the_states_are_drawn_in_the_units_of_the_data():
    function, _ = plot_transition(Scaled(MODEL, 100, 10), T, Y, truth=np.sin).axes
    state, mean = function.lines[0].get_data()
    np.testing.assert_allclose(mean, 100 + (state - 100) / 2)
    assert len(function.lines) == 2
    assert [function.patches[0].get_x(), function.patches[-1].get_x()] == pytest.approx([90, 119], abs=0.3)


def test_a_coordinate_that_the_state_lacks_is_refused():
    with pytest.raises(ValueError, match="less than the state's size, 1"):
        plot_transition(Scaled(MODEL, 100, 10), T, Y, coordinate=1)
