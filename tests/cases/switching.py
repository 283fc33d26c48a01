import jax
import numpy as np

from ssmjax.models.aggregation import Aggregation
from ssmjax.models.switching import (
    RandomizedSwitchingRegression,
    SwitchingRegression,
    VariationalSwitchingRegression,
)
from tests.cases import Case
from tests.oracles.switching import fixed_share, simulate

COVARIANCES = np.array([[[0.02, 0.005], [0.005, 0.01]], [[0.4, -0.1], [-0.1, 0.2]]])


def series(length=30):
    _, x, y = simulate(np.random.default_rng(0), length, COVARIANCES, 0.5, fixed_share(2, 0.1))
    y[[3, 11, 12]] = np.nan
    return np.arange(float(length)), y, x


def aggregation():
    return Aggregation([SwitchingRegression(each[None], window=0) for each in COVARIANCES])


CASES = {
    "switching": lambda: Case(SwitchingRegression(COVARIANCES, window=3), *series()),
    "randomized-switching": lambda: Case(
        RandomizedSwitchingRegression(COVARIANCES, key=jax.random.key(0)), *series()
    ),
    "variational-switching": lambda: Case(
        VariationalSwitchingRegression(COVARIANCES, [0.4, 0.7], window=4, num_iterations=2, start="equal"),
        *series(),
    ),
    "aggregation": lambda: Case(aggregation(), *series()),
}
