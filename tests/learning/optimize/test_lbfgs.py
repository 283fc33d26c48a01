import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ssmjax.learning.optimize.lbfgs import Secants


def solve(steps, changes, gradient):
    secants = Secants.none(gradient)
    for pair in zip(steps, changes, strict=True):
        secants = secants.after(*pair)
    return secants.solve(gradient)


@given(st.integers(0, 1000))
def test_both_in_numpy_and_traced_it_is_the_dense_update_by_the_pairs_that_bend_up(seed):
    rng = np.random.default_rng(seed)
    steps, gradient = rng.normal(size=(5, 4)), rng.normal(size=4)
    changes = steps * rng.uniform(0.1, 10, (5, 4)) * np.array([[1], [1], [-1], [1], [1]])
    inverse = np.eye(4) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps[[0, 1, 3, 4]], changes[[0, 1, 3, 4]], strict=True):
        left = np.eye(4) - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
    for each in solve, jax.jit(solve):
        assert_allclose(each(steps, changes, gradient), inverse @ gradient, rtol=1e-9, atol=1e-12)
