"""The least that a user has to write to get every verb."""

import jax
import numpy as np
from numpyro.distributions import constraints

import ssmjax as sj
from tests.cases import Case


class WhiteNoise(sj.Model):
    mean: jax.Array = sj.parameter()
    variance: jax.Array = sj.parameter(constraints.positive)

    def initial_state(self):
        return ()

    def step(self, state, t, y, x):
        prediction = sj.Gaussian(self.mean, self.variance)
        return state, prediction, prediction.log_prob(y)


def white_noise():
    y = np.random.default_rng(0).normal(size=30)
    y[[4, 22]] = np.nan
    return Case(WhiteNoise(0.3, 1.2), np.arange(30.0), y)


CASES = {"a user's own": white_noise}
