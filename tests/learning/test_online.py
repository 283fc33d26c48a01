import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import ssmjax as sj


@given(st.integers(0, 2**32 - 1), st.floats(0.1, 50), st.booleans())
def test_equation_13_solves_problem_12(seed, aggressiveness, normalized):
    rng = np.random.default_rng(seed)
    theta, gradient, loss, tolerance = rng.normal(size=3), rng.normal(size=3), rng.normal(1), 0.2
    c = aggressiveness * (theta @ theta / (loss - tolerance) ** 2 if normalized else 1)
    # The step and the slack, as problem 12 has them.
    best = optimize.minimize(
        lambda z: z[:3] @ z[:3] + c * z[3] ** 2,
        np.zeros(4),
        jac=lambda z: 2 * z * [1, 1, 1, c],
        constraints=optimize.LinearConstraint([[*-gradient, 1], [0, 0, 0, 1]], lb=[loss - tolerance, 0]),
        method="SLSQP",
        tol=1e-14,
    )
    rule = sj.passive_aggressive(aggressiveness, tolerance, normalized=normalized)
    assert_allclose(rule.update(gradient, rule.init(theta), theta, value=loss)[0], best.x[:3], atol=1e-5)


def test_the_rule_is_passive_where_the_printed_aggressiveness_is_infinite():
    rule, params = optax.chain(sj.passive_aggressive(), optax.clip(1.0)), {"a": jnp.ones(2)}
    assert (rule.update({"a": jnp.zeros(2)}, rule.init(params), params, value=0.0)[0]["a"] == 0).all()


def test_gauss_newton_without_decay_is_recursive_ridge_regression():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(8, 3)), rng.normal(size=8)
    rule, weights = sj.gauss_newton(decay=1.0, damping=2.0, max_norm=1e9), jnp.zeros(3)
    state = rule.init(weights)
    for row, value in zip(x, y, strict=True):
        step, state = rule.update((row @ weights - value) * row, state, jacobian=row[None])
        weights += step
    assert_allclose(weights, np.linalg.solve(x.T @ x + 2 * np.eye(3), x.T @ y), rtol=1e-10)
    assert_allclose(np.linalg.norm(sj.gauss_newton().update(1e3 * x[0], state, jacobian=x[:1])[0]), 0.5)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="aggressiveness"):
        sj.passive_aggressive(-1.0)
    with pytest.raises(ValueError, match="decay"):
        sj.gauss_newton(decay=2.0)
