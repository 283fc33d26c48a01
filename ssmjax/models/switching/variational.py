"""Variational Bayes over the regimes and coefficients of a whole series (the paper's Algorithm 5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ssmjax.core.checks import as_floats, check_whole, is_concrete
from ssmjax.core.linalg import outer
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.verbs import Data, check_series, run_compiled
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.smoother import Smoothed, smooth
from ssmjax.kalman.system import System
from ssmjax.models.aggregation import equal_log_weights, log_vecmat
from ssmjax.models.switching.marginal import regime_probabilities
from ssmjax.models.switching.regimes import RegimeRegression, check_definite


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

    Returns:
        Each row's regime `probabilities`, `coefficients` and `coefficient_covariances` given the whole
        series, and the `elbo` after each iteration.
    """
    check_definite(model, "variational_bayes")
    check_whole(num_iterations, "num_iterations", 1)
    t, y, x = check_series(model, t, y, x)
    count = model.num_regimes
    noise = jnp.full(count, model.noise_variance) if noise_variances is None else noise_variances
    noise = as_floats(noise, "noise_variances")
    if noise.shape != (count,) or (is_concrete(noise) and not ((noise > 0) & np.isfinite(noise)).all()):
        raise ValueError(
            f"noise_variances must be {count} positive numbers, one for each regime; got {noise}."
        )
    start = None if initial_probabilities is None else _check_start(initial_probabilities, (len(t), count))
    return run_compiled(model, _ascend, t, y, x, jnp.asarray(noise), start, int(num_iterations))


def _check_start(probabilities: Data, shape: tuple[int, int]) -> Float[Array, "time regime"]:
    start = as_floats(probabilities, "initial_probabilities")
    if start.shape != shape or (
        is_concrete(start) and not ((start >= 0).all() and np.allclose(start.sum(1), 1))
    ):
        raise ValueError(f"initial_probabilities must have shape {shape}, with rows that sum to one.")
    return jnp.asarray(start)


def _smooth(model: RegimeRegression, regressors: Array, y: Values, steps: Array, noise: Array) -> Smoothed:
    """The random walk's smoother, where `steps` holds the covariance from each row to the next."""
    into_row = jnp.concatenate([jnp.zeros((1, *steps.shape[1:])), steps])
    identity = jnp.broadcast_to(jnp.eye(steps.shape[-1]), into_row.shape)
    systems = System(
        Blocks.whole(identity),
        Blocks.whole(into_row),
        regressors[:, None],
        noise[:, None, None],
        jnp.zeros((len(y), 1)),
    )
    return smooth(AugmentedState.initial(*model.prior()), systems, y[:, None])


def _expected_log_densities(
    smoothed: Smoothed, regressors: Array, y: Values, elapsed: Array, precisions: Array, noise: Array
) -> Float[Array, "time regime"]:
    """The expected log density of each row's `y` and of its step to the next, for each choice of variances.

    `precisions` and `noise` have the axes time and regime. A step's factors of 2 pi and of the elapsed time
    are left out: they are the same for every choice.
    """
    mean, covariance, cross = smoothed.mean, smoothed.covariance, smoothed.cross_covariance
    errors = jnp.nan_to_num(y) - (regressors * mean).sum(-1)
    squares = errors**2 + (outer(regressors, regressors) * covariance).sum((1, 2))
    observed = jnp.where(jnp.isnan(y)[:, None], 0, jnp.log(noise) + squares[:, None] / noise)
    change = jnp.diff(mean, axis=0)
    moment = outer(change, change) + covariance[1:] + covariance[:-1] - cross - cross.mT
    moment = moment / jnp.where(elapsed > 0, elapsed, 1)[:, None, None]
    moved = (precisions * moment[:, None]).sum((2, 3)) - jnp.linalg.slogdet(precisions)[1]
    return -0.5 * observed.at[:-1].add(jnp.where(elapsed[:, None] > 0, moved, 0))


def _log_normalizer(log_densities: Float[Array, "time regime"], transition: Array) -> Float[Array, ""]:
    """The forward pass of a hidden Markov model. Its gradient is the regime probabilities."""

    def step(log_weights: Array, row: Array) -> tuple[Array, Array]:
        return log_vecmat(jax.nn.log_softmax(log_weights + row), transition), logsumexp(log_weights + row)

    return jax.lax.scan(step, equal_log_weights(len(transition)), log_densities)[1].sum()


def _ascend(
    model: RegimeRegression,
    t: Times,
    y: Values,
    x: Inputs,
    noise_variances: Array,
    probabilities: Array | None,
    num_iterations: int,
) -> RegimePosterior:
    regressors, elapsed = model.regressors(t, x), jnp.diff(t)
    precisions = jnp.linalg.inv(model.process_covariances)
    transition = model.transition_matrix(model.num_regimes)

    def iterate(carry: tuple, _: None) -> tuple[tuple, Array]:
        precision, noise = jnp.tensordot(carry[0][:-1], precisions, 1), 1 / (carry[0] @ (1 / noise_variances))
        smoothed = _smooth(model, regressors, y, elapsed[:, None, None] * jnp.linalg.inv(precision), noise)
        given = (smoothed, regressors, y, elapsed)
        each = _expected_log_densities(*given, precisions[None], noise_variances[None])
        blended = _expected_log_densities(*given, precision[:, None], noise[:, None])
        # The smoother's log likelihood holds the coefficients' entropy, and the blended densities besides.
        gain, probabilities = jax.value_and_grad(_log_normalizer)(each - blended, transition)
        return (
            probabilities,
            smoothed.mean,
            smoothed.covariance,
        ), gain + smoothed.evidence.gaussian_log_density()

    if probabilities is None:
        probabilities = regime_probabilities(model, t, y, x, noise_variances)
    start = (probabilities, jnp.zeros_like(regressors), jnp.zeros_like(outer(regressors, regressors)))
    posterior, elbo = jax.lax.scan(iterate, start, length=num_iterations)
    return RegimePosterior._make((*posterior, elbo))
