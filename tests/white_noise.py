"""The smallest model there is, whose fits are known in closed form."""

import jax
from numpyro.distributions import constraints

import ssmjax as sj


class WhiteNoise(sj.Model):
    mean: jax.Array = sj.parameter()
    variance: jax.Array = sj.parameter(constraints.positive)

    def initial_state(self):
        return ()

    def step(self, state, t, y, x):
        prediction = sj.Gaussian(self.mean, self.variance)
        return state, prediction, prediction.log_prob(y)
