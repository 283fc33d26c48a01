"""Models as a user writes them, and a grid filter that gives their exact likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import stats

import ssmjax as sj


class Autoregression(sj.ParticleStateSpace):
    """A stationary first-order state, for a subclass to observe."""

    mean: jax.Array = sj.parameter()
    persistence: jax.Array = sj.parameter(constraints.interval(-1.0, 1.0))
    deviation: jax.Array = sj.parameter(constraints.positive)

    def initial(self):
        return dist.Normal(self.mean, self.deviation / jnp.sqrt(1 - self.persistence**2))

    def transition(self, state, x):
        return dist.Normal(self.mean + self.persistence * (state - self.mean), self.deviation)


class Noisy(Autoregression):
    def observation(self, state, x):
        return dist.Normal(state, 1.0)


class Counts(Autoregression):
    def observation(self, state, x):
        return dist.Poisson(jnp.exp(state))


class Volatility(Autoregression):
    def observation(self, state, x):
        return dist.Normal(0.0, jnp.exp(state / 2))


GRID = np.linspace(-7, 7, 281)


def grid_log_likelihood(values, densities):
    """`densities` is the likelihood of each observation at each point of the grid."""
    mean, persistence, deviation = values
    move = stats.norm.pdf(GRID[:, None], mean + persistence * (GRID - mean), deviation) * 0.05
    belief, total = stats.norm.pdf(GRID, mean, deviation / np.sqrt(1 - persistence**2)) * 0.05, 0.0
    for density in densities:
        belief = belief * np.nan_to_num(density, nan=1.0)
        total, belief = total + np.log(belief.sum()), move @ belief / belief.sum()
    return total


def differences(function, values):
    return (
        np.array([function(values + step) - function(values - step) for step in 1e-4 * np.eye(len(values))])
        / 2e-4
    )
