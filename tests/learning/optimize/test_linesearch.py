import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from ssmjax.learning.optimize.linesearch import Point, WolfeSearch
from ssmjax.learning.optimize.minimize import minimize


def rosenbrock(point):
    value = (1 - point[0]) ** 2 + 100 * (point[1] - point[0] ** 2) ** 2
    return jnp.where(jnp.abs(point).max() > 50, jnp.nan, value)


@jax.jit
def search(point, direction):
    def evaluate(position):
        return Point(position, *jax.value_and_grad(rosenbrock)(position))

    line = WolfeSearch.begin(evaluate(point), direction)
    line = jax.lax.while_loop(lambda line: ~line.done, lambda line: line.tell(evaluate(line.trial)), line)
    return line.end.position - point, line.end


@given(st.integers(0, 1000), st.floats(-4, 4))
def test_the_step_meets_both_wolfe_conditions_from_too_near_or_too_far(seed, log_length):
    point = np.random.default_rng(seed).uniform(-2, 2, 2)
    gradient = optimize.rosen_der(point)
    step, end = jax.device_get(search(point, -gradient / np.linalg.norm(gradient) * 10**log_length))
    np.testing.assert_allclose(end.value, optimize.rosen(point + step))
    assert end.value < optimize.rosen(point) + 1e-4 * gradient @ step
    assert optimize.rosen_der(point + step) @ step >= 0.9 * gradient @ step


def test_an_uphill_direction_gives_no_step():
    step, end = search(np.zeros(2), optimize.rosen_der(np.zeros(2)))
    assert (step.tolist(), end.value) == ([0, 0], 1)


def test_a_fit_traces_its_loss_once_and_finds_the_minimum():
    traces = []

    def loss(point):
        traces.append(point)
        return rosenbrock(point)

    np.testing.assert_allclose(minimize(loss, np.array([-1.2, 1.0])).model, 1, atol=1e-6)
    assert len(traces) == 1
