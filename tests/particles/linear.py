"""A linear-Gaussian model as functions, with its exact posterior."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from ssmjax.particles.model import Adaptation, ParticleModel
from tests.oracles.gpssm import linear_posterior

TRANSITION = np.array([[0.8, 0.4], [-0.3, 0.7]])
PROCESS, NOISE = 0.5, 0.4
Y = np.array([0.9, 1.7, np.nan, np.nan, -1.2, -0.4, 0.8, 1.5])
X = np.random.default_rng(0).normal(size=(len(Y), 2)) / 2
MEAN, COVARIANCE, LOG_LIKELIHOOD = linear_posterior(
    TRANSITION, PROCESS * np.eye(2), [[1, 0]], [NOISE], np.eye(2), Y, X
)


def _draw_given(means, y, noise):
    gain = PROCESS / (PROCESS + NOISE)
    first = means[0] + gain * (y - means[0]) + np.sqrt(gain * NOISE) * noise[0]
    return jnp.stack([first, means[1] + np.sqrt(PROCESS) * noise[1]])


BOOTSTRAP = ParticleModel(
    state_size=2,
    start=lambda noise: noise,
    advance=lambda states, x: TRANSITION @ states + x[:, None],
    draw=lambda means, noise: means + np.sqrt(PROCESS) * noise,
    log_transition=lambda means, state: -((state - means) ** 2).sum(0) / (2 * PROCESS),
    log_observation=lambda states, y: norm.logpdf(y, states[0], np.sqrt(NOISE)),
)
ADAPTED = BOOTSTRAP._replace(
    adaptation=Adaptation(lambda means, y: norm.logpdf(y, means[0], np.sqrt(PROCESS + NOISE)), _draw_given)
)
MODELS = {"bootstrap": BOOTSTRAP, "adapted": ADAPTED}
