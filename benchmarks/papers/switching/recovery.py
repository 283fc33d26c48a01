"""SVI and variational Bayes on a series whose regimes are known."""

from collections.abc import Iterator

import jax
import numpy as np
import optax
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoMultivariateNormal

from benchmarks.papers import Row, Settings
from ssmjax.models.switching import (
    SwitchingRegression,
    switching_history,
    switching_program,
    variational_bayes,
)
from tests.oracles.switching import simulate

TRUTH = {
    "process_variances": np.array([[0.01, 0.003], [0.5, 0.1]]),
    "noise_variances": np.array([0.5, 1.0]),
    "transition": np.array([[0.99, 0.01], [0.03, 0.97]]),
}


def recovery(settings: Settings) -> Iterator[Row]:
    if settings.quick:
        return  # Compiling alone takes too long, and the tests run a small version.
    variances, noise_variances, transition = TRUTH.values()
    covariances = variances[:, None] * np.eye(2)
    regimes, x, y = simulate(np.random.default_rng(0), 4000, covariances, noise_variances, transition)
    t = np.arange(len(y))

    start = SwitchingRegression(np.multiply.outer([0.03, 0.1], np.eye(2)), switch_probability=0.1)
    guide = AutoMultivariateNormal(switching_program, init_loc_fn=init_to_median)
    svi = SVI(switching_program, guide, optax.adam(optax.cosine_decay_schedule(0.1, 400)), Trace_ELBO())
    fitted = svi.run(jax.random.key(0), 400, start, t, y, x, progress_bar=False).params
    draws = guide.sample_posterior(jax.random.key(1), fitted, sample_shape=(2000,))
    for name, truth in TRUTH.items():
        low, median, high = np.quantile(draws[name], [0.025, 0.5, 0.975], axis=0)
        for index in [(0, 1), (1, 0)] if name == "transition" else np.ndindex(truth.shape):
            ours = f"{median[index]:.3g} ({low[index]:.3g} to {high[index]:.3g})"
            yield Row(f"SVI, {name}{list(index)}, with 95% interval", f"{truth[index]:g} (truth)", ours)

    model = SwitchingRegression(covariances, transition=transition)
    for name, weights in (
        ("KFMH", switching_history(model, t, y, x).weights),
        (
            "variational Bayes",
            variational_bayes(model, t, y, x, noise_variances=noise_variances).probabilities,
        ),
    ):
        yield Row(f"rows put in the right regime, {name}", "", f"{np.mean(weights.argmax(1) == regimes):.1%}")
