"""Tempered modes of the weights, with the states integrated out by the extended Kalman filter.

The process noise falls in stages, from that of a one-step predictor to nearly that of a free simulation.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssmjax.core.branching import select
from ssmjax.core.linalg import matmul, outer
from ssmjax.kalman import step
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.linearize import extended
from ssmjax.kalman.step import GaussianState
from ssmjax.models.gpssm.simulation.member import Features, Transition, shrinkage

_STEP_SIZES = (1.0, 0.5, 0.2)
_LEAST_NOISE = 1e-8


class Problem(NamedTuple):
    """What one member is fitted to."""

    y: Float[Array, " time"]
    """With NaN in the block that is held out."""
    restarts: Bool[Array, " time"]
    """The first row, and the first after that block. Derivatives through a long simulation would explode."""
    counted: Bool[Array, " time"]
    prior_mean: Float[Array, "state feature"]
    prior_deviation: Float[Array, " feature"]
    temperature: Float[Array, ""]
    """What the log likelihood is divided by."""


class Mode(NamedTuple):
    weights: Float[Array, "state feature"]
    noise_variance: Float[Array, ""]
    damping: Float[Array, ""]


class Pass(NamedTuple):
    """The extended filter's results at each row."""

    before: Float[Array, "time state"]
    """The filtered state of the row before."""
    slopes: Float[Array, "time state state"]
    gains: Float[Array, "time state"]
    mean: Float[Array, " time"]
    variance: Float[Array, " time"]


def _filter(features: Features, x: Array | None, problem: Problem, mode: Mode, ratio: Array) -> Pass:
    size, transition = len(mode.weights), Transition(features, mode.weights)
    first = GaussianState(jnp.zeros(size), jnp.eye(size))

    def one(state: GaussianState, row: tuple) -> tuple[GaussianState, Pass]:
        y, restarts, x = row
        slope, shift, _ = extended(lambda point: transition(point, x), state)
        mean, covariance = step.predict(
            state, Blocks.whole(slope), ratio * mode.noise_variance * jnp.eye(size)
        )
        predicted = select(restarts, first, GaussianState(mean + shift, shrinkage(covariance) * covariance))
        after, new = step.update(predicted, jnp.eye(size)[0], y, mode.noise_variance)
        return after, Pass(state.mean, slope, new.gain, predicted.mean[0], new.variance)

    return jax.lax.scan(one, first, (problem.y, problem.restarts, x))[1]


def _means_with_gains(
    features: Features, x: Array | None, problem: Problem, gains: Array, weights: Array
) -> Array:
    """The one-step predictions under other weights and the same gains."""
    transition = Transition(features, weights)

    def one(state: Array, row: tuple) -> tuple[Array, Array]:
        y, restarts, gain, x = row
        state = jnp.where(restarts, 0, transition(state, x))
        return state + gain * (y - state[0]), state[0]

    return jax.lax.scan(
        one, jnp.zeros(len(weights)), (jnp.nan_to_num(problem.y), problem.restarts, gains, x)
    )[1]


def _jacobian(
    values: Float[Array, "time feature"], problem: Problem, run: Pass
) -> Float[Array, "time weight"]:
    """The derivatives of those predictions in the weights, exactly, by one linear recursion."""
    size = run.gains.shape[1]
    kept = jnp.eye(size) - outer(jnp.roll(run.gains, 1, axis=0), jnp.eye(size)[0])
    moves = ~problem.restarts[:, None, None] * matmul(run.slopes, kept)

    def one(slopes: Array, row: tuple) -> tuple[Array, Array]:
        slopes = matmul(row[0], slopes) + (jnp.eye(size)[..., None] * row[1]).reshape(size, -1)
        return slopes, slopes[0]

    return jax.lax.scan(
        one, jnp.zeros((size, size * values.shape[1])), (moves, ~problem.restarts[:, None] * values)
    )[1]


def _direction(
    features: Features, x: Array | None, problem: Problem, mode: Mode, run: Pass, precisions: Array
) -> Array:
    """Levenberg and Marquardt's step, in weights that are divided by their prior deviations."""
    values = features.at(run.before.T, x).T * problem.prior_deviation
    jacobian = jnp.sqrt(precisions)[:, None] * _jacobian(values, problem, run)
    errors = jnp.sqrt(precisions) * jnp.nan_to_num(problem.y - run.mean)
    gram, whitened = jacobian.T @ jacobian, (mode.weights - problem.prior_mean) / problem.prior_deviation
    gram += jnp.diag(1 + mode.damping * jnp.diagonal(gram))
    found = jax.scipy.linalg.solve(gram, errors @ jacobian - whitened.ravel(), assume_a="pos")
    return found.reshape(whitened.shape) * problem.prior_deviation


@eqx.filter_jit
def improve(
    features: Features, x: Array | None, problems: Problem, modes: Mode, ratio: Array
) -> tuple[Mode, Pass]:
    """Many members' modes after one iteration, and their filters before it.

    `ratio` is the process noise over the observation noise. The latter is rescaled to suit the errors.
    """
    runs = jax.vmap(lambda problem, mode: _filter(features, x, problem, mode, ratio))(problems, modes)
    squares = jnp.where(problems.counted, (problems.y - runs.mean) ** 2 / runs.variance, 0)
    scale = jnp.clip(squares.sum(1) / problems.counted.sum(1), 0.01, 100)
    precisions = problems.counted / (runs.variance * (scale * problems.temperature)[:, None])
    directions = jax.lax.map(lambda each: _direction(features, x, *each), (problems, modes, runs, precisions))

    def search(
        problem: Problem, mode: Mode, run: Pass, precisions: Array, direction: Array
    ) -> tuple[Array, Array]:
        trials = mode.weights + jnp.array([0, *_STEP_SIZES])[:, None, None] * jnp.nan_to_num(direction)
        means = jax.vmap(lambda weights: _means_with_gains(features, x, problem, run.gains, weights))(
            trials[1:]
        )
        errors = jnp.where(problem.counted, problem.y - jnp.vstack([run.mean, means]), 0)
        losses = errors**2 @ precisions + (
            ((trials - problem.prior_mean) / problem.prior_deviation) ** 2
        ).sum((1, 2))
        best = jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))
        return trials[best], jnp.clip(mode.damping * jnp.array([30, 0.2, 1, 5])[best], 1e-9, 1e3)

    weights, damping = jax.vmap(search)(problems, modes, runs, precisions, directions)
    return Mode(weights, jnp.maximum(modes.noise_variance * scale, _LEAST_NOISE), damping), runs
