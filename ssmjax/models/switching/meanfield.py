"""The structured mean-field family, a Markov chain of regimes times a Gaussian path, and coordinate ascent.

A row's regime sets its noise, and the step of the coefficients from that row to the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import inverse, outer
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.series import LinearSeries
from ssmjax.kalman.solvers.sequential import Sequential
from ssmjax.kalman.system import System
from ssmjax.markov import chain as markov
from ssmjax.markov.chain import Chain
from ssmjax.markov.logs import safe_log
from ssmjax.models.switching.regimes import RegimeVariances, RegressionRows


class SmoothedPath(NamedTuple):
    """The moments of the coefficients given all the rows, and the rows' log likelihood."""

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    cross_covariance: Float[Array, "time-1 state state"]
    log_likelihood: Float[Array, ""]


class RowVariances(NamedTuple):
    """The variances of each row, as harmonic means over the regimes (the paper's Proposition 4)."""

    precisions: Float[Array, "time-1 state state"]
    noise_variances: Float[Array, " time"]

    @staticmethod
    def of(regimes: RegimeVariances, weights: Float[Array, "time regime"]) -> "RowVariances":
        precisions = jnp.tensordot(weights[:-1], jax.vmap(inverse)(regimes.covariances), 1)
        return RowVariances(precisions, 1 / (weights @ (1 / regimes.noise_variances)))

    def steps(self, rows: RegressionRows) -> Float[Array, "time-1 state state"]:
        return rows.elapsed[1:, None, None] * jax.vmap(inverse)(self.precisions)


def smooth_path(rows: RegressionRows, variances: RowVariances) -> SmoothedPath:
    """The coefficients' smoothed moments, for a random walk with these variances."""
    steps = variances.steps(rows)
    into_row = jnp.concatenate([jnp.zeros((1, *steps.shape[1:])), steps])
    identity = jnp.broadcast_to(jnp.eye(steps.shape[-1]), into_row.shape)
    systems = System(
        Blocks.whole(identity),
        Blocks.whole(into_row),
        rows.regressors[:, None],
        variances.noise_variances[:, None, None],
        jnp.zeros((len(rows.y), 1)),
    )
    series = LinearSeries.of(systems, rows.y[:, None])
    smoothed = Sequential().smooth(AugmentedState.initial(*rows.prior), series, identity)
    log_likelihood = smoothed.terms.gaussian_log_density()
    return SmoothedPath(smoothed.mean, smoothed.covariance, smoothed.cross_covariance, log_likelihood)  # type: ignore[arg-type]


def _expected_log_densities(
    rows: RegressionRows, path: SmoothedPath, precisions: Array, noise: Array
) -> Float[Array, "time regime"]:
    """The expected log density of each row's `y` and of its step to the next, for each choice of variances.

    `precisions` and `noise` have the axes time and regime. A step's factors of 2 pi and of the elapsed time
    are left out: they are the same for every choice.
    """
    (mean, covariance, cross, _), (_, _, elapsed, regressors, y) = path, rows
    errors = jnp.nan_to_num(y) - (regressors * mean).sum(-1)
    squares = errors**2 + (outer(regressors, regressors) * covariance).sum((1, 2))
    observed = jnp.where(jnp.isnan(y)[:, None], 0, jnp.log(noise) + squares[:, None] / noise)
    change, elapsed = jnp.diff(mean, axis=0), elapsed[1:]
    moment = outer(change, change) + covariance[1:] + covariance[:-1] - cross - cross.mT
    moment = moment / jnp.where(elapsed > 0, elapsed, 1)[:, None, None]
    moved = (precisions * moment[:, None]).sum((2, 3)) - jnp.linalg.slogdet(precisions)[1]
    return -0.5 * observed.at[:-1].add(jnp.where(elapsed[:, None] > 0, moved, 0))


def expected_log_ratios(
    regimes: RegimeVariances, rows: RegressionRows, variances: RowVariances, path: SmoothedPath
) -> Float[Array, "time regime"]:
    """The expected log density of each row under each regime, less that under the mean `variances`.

    The path's log likelihood holds its entropy and the densities under those variances. So the ELBO is that
    likelihood, plus the expectation of these log ratios, less the divergence of the regimes from their prior.
    """
    precisions = jax.vmap(inverse)(regimes.covariances)
    each = _expected_log_densities(rows, path, precisions[None], regimes.noise_variances[None])
    return each - _expected_log_densities(
        rows, path, variances.precisions[:, None], variances.noise_variances[:, None]
    )


class Ascent(NamedTuple):
    """The state of coordinate ascent: the regimes' smoothed and filtered probabilities, and the path."""

    probabilities: Float[Array, "time regime"]
    filtered: Float[Array, "time regime"]
    path: SmoothedPath


def ascend(
    regimes: RegimeVariances, rows: RegressionRows, probabilities: Array, num_iterations: int
) -> tuple[Ascent, Float[Array, " iteration"]]:
    """The result of coordinate ascent from these probabilities (Algorithm 5), and each iteration's ELBO."""

    def iterate(last: Ascent, _: None) -> tuple[Ascent, Array]:
        variances = RowVariances.of(regimes, last.probabilities)
        path = smooth_path(rows, variances)
        chain = Chain(
            rows.log_weights,
            safe_log(regimes.transition),
            expected_log_ratios(regimes, rows, variances, path),
        )
        gain, _, filtered = markov.forward(chain)  # type: ignore[assignment]
        return Ascent(markov.smooth(chain), filtered, path), gain + path.log_likelihood

    squares = jnp.zeros_like(outer(rows.regressors, rows.regressors))
    path = SmoothedPath(jnp.zeros_like(rows.regressors), squares, squares[1:], jnp.zeros(()))
    return jax.lax.scan(iterate, Ascent(probabilities, probabilities, path), length=num_iterations)
