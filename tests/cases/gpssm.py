"""Models with made-up draws, so that the shared suite need not run a sampler."""

import numpy as np

from ssmjax.models.gpssm import GPStateSpace, HilbertBasis, LinearBasis
from tests.cases import Case


def controlled():
    random = np.random.default_rng(0)
    model = GPStateSpace(
        [LinearBasis([5.0, 5.0]), HilbertBasis(5.0, 4)],
        input_size=1,
        process_covariance=0.3,
        noise_variance=0.2,
        num_particles=64,
    )
    weights = np.r_[0.0, 3.0, 2.0, np.zeros(4)] + 0.2 * random.normal(size=(4, 1, 7))
    y = random.normal(size=30)
    y[[4, 5, 17]] = np.nan
    x = random.uniform(-1, 1, (30, 1))
    return Case(model.with_draws({"weights": weights}), np.arange(30.0), y, x, differentiable=False)


CASES = {"gpssm": controlled}
