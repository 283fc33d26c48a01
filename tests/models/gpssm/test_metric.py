import jax
import numpy as np

from ssmjax.models.gpssm import GPStateSpace, LinearBasis
from ssmjax.models.gpssm.axes import axes_matrix, hidden_slopes, regression_weights
from ssmjax.models.gpssm.dynamics import Draw
from ssmjax.models.gpssm.metric import StatesAndWeights, build_metric, measure_curvature
from tests.oracles.gpssm import linear_posterior


def test_for_a_linear_model_the_metric_inverts_to_the_smoothing_covariance():
    transition, process = np.array([[0.8, 0.3], [-0.2, 0.6]]), np.array([[0.5, 0.2], [0.2, 0.4]])
    observation, noise = np.array([[1.0, 0.5]]), np.array([0.3])
    y = np.array([[0.5], [np.nan], [-0.7], [0.1]])
    model = GPStateSpace(LinearBasis([9.0, 9.0]), state_size=2, observation=observation[0])
    draw = Draw(np.c_[[0, 0], 9 * transition], process, noise)

    @jax.jit
    def columns(forces):
        curvature = measure_curvature(model, np.zeros((5, 2)), draw, y, None)
        metric = build_metric(model, curvature, (np.ones(3), np.ones((1, 0))), noise)
        rest = np.zeros((2, 3)), np.zeros((1, 0))
        return jax.vmap(
            lambda force: metric.velocity(metric.whiten(StatesAndWeights(force.T, *rest))).states.T
        )(forces)

    expected = linear_posterior(transition, process, observation, noise, 9 * np.eye(2), y)[1]
    np.testing.assert_allclose(columns(np.eye(10).reshape(10, 5, 2)).reshape(10, 10), expected, atol=1e-10)


def test_the_frame_recovers_a_turn_of_the_hidden_axes():
    model = GPStateSpace(LinearBasis([300.0, 2.0, 0.05]), state_size=3)
    units = np.array([100, 1, 0.02])
    reference = np.random.default_rng(0).normal(size=(200, 3)) * units
    turn = np.array([[1, 0, 0], [0.3, 0, -2], [-0.5, 1, 0.4]])
    states = reference @ (turn * units[:, None] / units).T + [0, 1, 0.01]
    matrix, inverse = axes_matrix(
        model, hidden_slopes(model, states.T, reference, regression_weights(model, reference))
    )
    np.testing.assert_allclose(matrix * units / units[:, None], turn, atol=0.03)
    np.testing.assert_allclose(matrix @ inverse, np.eye(3), atol=1e-9)
