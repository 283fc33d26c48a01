"""Variational Bayes over the regimes and coefficients of a whole series (the paper's Algorithm 5)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer import SVI

from ssmjax.core.arguments import Data, check_series
from ssmjax.core.checks import as_floats, check_whole, is_concrete
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.verbs import run_compiled
from ssmjax.models.switching.guide import SwitchingELBO, guide, joint
from ssmjax.models.switching.marginal import regime_probabilities
from ssmjax.models.switching.meanfield import ascend
from ssmjax.models.switching.regimes import (
    RegimeRegression,
    RegimeVariances,
    RegressionRows,
    check_definite,
    check_optimizer,
)


class RegimePosterior(NamedTuple):
    """Each row's regime and coefficients given the whole series, and the ELBO after each iteration.

    A row's regime sets its noise, and the step of the coefficients from that row to the next.
    """

    probabilities: Float[Array, "time regime"]
    coefficients: Float[Array, "time state"]
    coefficient_covariances: Float[Array, "time state state"]
    elbo: Float[Array, " iteration"]


def variational_bayes(
    model: RegimeRegression,
    t: Data,
    y: Data,
    x: Data = None,
    *,
    noise_variances: Data = None,
    initial_probabilities: Data = None,
    num_iterations: int = 20,
    optimizer: optax.GradientTransformation | None = None,
) -> RegimePosterior:
    """Approximate the posterior by a Markov chain of regimes times an independent Gaussian of coefficients.

    This is Algorithm 5 of Abélès, de Vilmarest and Wintenberger: coordinate ascent on the evidence lower
    bound (ELBO), by a Kalman smoother and a forward-backward pass in turn. The ascent is local.

    Args:
        model: a switching regression with positive definite `process_covariances`.
        t: the times.
        y: the values, with NaN for a gap.
        x: the inputs, times by columns.
        noise_variances: one for each regime, in place of the model's `noise_variance`.
        initial_probabilities: where the ascent starts, times by regimes. By default, the probabilities of
            Kim's (1994) approximation.
        num_iterations: how many times each of the two factors is updated.
        optimizer: an optax optimiser, to climb the same ELBO by NumPyro's SVI on `switching_guide`. That
            takes some hundreds of iterations, and gives the ELBO before each.

    Returns:
        Each row's regime `probabilities`, `coefficients` and `coefficient_covariances` given the whole
        series, and the `elbo` after each iteration.
    """
    check_definite(model, "variational_bayes")
    check_whole(num_iterations, "num_iterations", 1)
    check_optimizer(optimizer)
    t, y, x = check_series(model, t, y, x)
    count = model.num_regimes
    noise = jnp.full(count, model.noise_variance) if noise_variances is None else noise_variances
    noise = as_floats(noise, "noise_variances")
    if noise.shape != (count,) or (is_concrete(noise) and not ((noise > 0) & np.isfinite(noise)).all()):
        raise ValueError(
            f"noise_variances must be {count} positive numbers, one for each regime; got {noise}."
        )
    start = None if initial_probabilities is None else _check_start(initial_probabilities, (len(t), count))
    return run_compiled(model, _infer, t, y, x, jnp.asarray(noise), start, int(num_iterations), optimizer)


def _check_start(probabilities: Data, shape: tuple[int, int]) -> Float[Array, "time regime"]:
    start = as_floats(probabilities, "initial_probabilities")
    if start.shape != shape or (
        is_concrete(start) and not ((start >= 0).all() and np.allclose(start.sum(1), 1))
    ):
        raise ValueError(f"initial_probabilities must have shape {shape}, with rows that sum to one.")
    return jnp.asarray(start)


def _infer(
    model: RegimeRegression,
    t: Times,
    y: Values,
    x: Inputs,
    noise_variances: Array,
    start: Array | None,
    num_iterations: int,
    optimizer: optax.GradientTransformation | None,
) -> RegimePosterior:
    regimes, rows = model.regimes()._replace(noise_variances=noise_variances), model.rows(t, y, x)
    start = regime_probabilities(regimes, rows) if start is None else start
    if optimizer is not None:
        return _by_svi(regimes, rows, start, num_iterations, optimizer)
    found, elbo = ascend(regimes, rows, start, num_iterations)
    return RegimePosterior(found.probabilities, found.path.mean, found.path.covariance, elbo)


def _by_svi(
    regimes: RegimeVariances,
    rows: RegressionRows,
    start: Array,
    num_steps: int,
    optimizer: optax.GradientTransformation,
) -> RegimePosterior:
    # The loss is exact, so the key changes nothing.
    started, key = partial(guide, start=start), jax.random.key(0)
    svi = SVI(joint, started, optimizer, SwitchingELBO())
    result = svi.run(key, num_steps, regimes, rows, progress_bar=False)
    sites = handlers.trace(handlers.substitute(handlers.seed(started, key), result.params)).get_trace(
        regimes, rows
    )
    moments = (
        sites[name]["value"] for name in ("probabilities", "coefficient_means", "coefficient_covariances")
    )
    return RegimePosterior._make((*moments, -result.losses))
