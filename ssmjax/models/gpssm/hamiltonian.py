"""Hamiltonian Monte Carlo on the trajectory and the weights together, with Q and R integrated out.

The data say little of a hidden coordinate's scale, direction or shape, or of which coordinate the noise
enters. But the states fix the weights and Q, which in turn fix the states, so Gibbs steps along those ridges
are tiny and go back and forth. Momentum carries this move along them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssmjax.core.linalg import square_root
from ssmjax.core.model import Inputs
from ssmjax.models.gpssm.axes import axes_matrix, hidden_slopes, regression_weights
from ssmjax.models.gpssm.covariances import CovariancePrior, log_residual_density
from ssmjax.models.gpssm.dynamics import Draw, Unknowns, advance, observe
from ssmjax.models.gpssm.metric import Curvature, Metric, StatesAndWeights, build_metric
from ssmjax.models.gpssm.regression import weight_variances
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import Trajectory
from ssmjax.particles.noise import to_normal, uniforms

_SHORT_PATHS, _SHORT_STEPS = 5, 6
"""The number and length of the short paths that come before the long one.

They refresh the momentum, which alone can change a noise's size, by about `1 / sqrt(time)` each time.
"""
_LEAST_SHARE = 0.4
"""The least of the random shares of the step size that paths take, so that some pass a poor metric."""
_NOISE_GUESS_DEVIATION = 0.3


class Target(NamedTuple):
    """The density of a position, given the hyperparameters, which set the weights' prior `deviations`.

    The metric needs R and the hidden axes, but may not depend on the position. So it takes auxiliary guesses,
    drawn about their estimates at the start. Their density is part of the target, which keeps the move exact.
    """

    model: Structure
    y: Float[Array, "time output"]
    x: Inputs
    deviations: tuple[Float[Array, " feature"], Float[Array, "output feature"]]
    reference: Trajectory
    regression_weights: Float[Array, "time+1 state"]
    noise_guess: Float[Array, " output"]
    slope_guess: Float[Array, "hidden state"]

    def slopes(self, position: StatesAndWeights) -> Float[Array, "hidden state"]:
        return hidden_slopes(self.model, position.states, self.reference, self.regression_weights)

    def _draw(self, position: StatesAndWeights) -> Draw:
        f, g = (weights * each for weights, each in zip(position[1:], self.deviations, strict=True))
        return Draw(f, jnp.zeros(()), jnp.zeros(()), g)

    def observation_terms(
        self, position: StatesAndWeights
    ) -> tuple[Float[Array, " output"], Float[Array, " output"]]:
        """The log density of each output and its weights, and an estimate of its noise variance."""
        missing, noise = jnp.isnan(self.y.T), self.model.noise_variance
        errors = self.y.T - observe(self.model, self._draw(position), position.states[:, 1:])
        squares = (jnp.where(missing, 0, errors) ** 2).sum(1) + (position.observation_weights**2).sum(1)
        if not isinstance(noise, CovariancePrior):
            return -squares / noise / 2, jnp.broadcast_to(noise, squares.shape)
        count = (~missing).sum(1) + position.observation_weights.shape[1] + noise.degrees(1)
        return -count / 2 * jnp.log(noise.scale + squares), (noise.scale + squares) / count

    def log_density(self, position: StatesAndWeights) -> Float[Array, ""]:
        model, states = self.model, position.states
        means = advance(model, self._draw(position), states[:, :-1], self.x)
        # A column of scaled weights is N(0, Q), just as a step's noise is.
        shocks = jnp.hstack([states[:, 1:] - means, position.weights])
        dynamics = log_residual_density(shocks @ shocks.T, shocks.shape[1], model.process_noise)
        observations, noise_variance = self.observation_terms(position)
        first = (states[:, 0] - model.state_domain[0]) / model.initial_deviation
        noise_error = jnp.log(self.noise_guess / noise_variance) / _NOISE_GUESS_DEVIATION
        slope_error = (self.slope_guess - self.slopes(position)) * len(self.y) ** 0.5
        squares = sum((each**2).sum() for each in (first, noise_error, slope_error))
        return dynamics + observations.sum() - squares / 2


def _in_float32(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if eqx.is_inexact_array(leaf) else leaf, tree)


def _add(base: StatesAndWeights, amount: Array, change: StatesAndWeights) -> StatesAndWeights:
    return jax.tree.map(lambda a, b: a + amount * b, base, change)


def _kinetic_energy(momentum: StatesAndWeights) -> Array:
    return sum(jnp.sum(part**2) for part in momentum) / jnp.asarray(2.0)


def _leapfrog(
    target: Target,
    metric: Metric,
    start: tuple[StatesAndWeights, StatesAndWeights],
    step_size: Array,
    count: Array,
) -> tuple[StatesAndWeights, StatesAndWeights]:
    """The position and the momentum after `count` leapfrog steps."""
    # Any force that depends on the position alone leaves the move exact, and float32 halves its cost.
    single_precision = _in_float32(target)

    def step(
        i: Array, state: tuple[StatesAndWeights, StatesAndWeights]
    ) -> tuple[StatesAndWeights, StatesAndWeights]:
        position = _add(state[0], step_size * (i > 0), metric.velocity(state[1]))
        force = jax.grad(single_precision.log_density)(_in_float32(position))
        force = jax.tree.map(lambda part: part.astype(step_size.dtype), force)
        return position, _add(state[1], step_size / (1 + ((i == 0) | (i == count))), metric.whiten(force))

    return jax.lax.fori_loop(0, count + (count > 0), step, start)


def _begin(
    model: Structure, current: Unknowns, y: Array, x: Inputs, reference: Trajectory, key: PRNGKeyArray
) -> tuple[Target, StatesAndWeights]:
    """The target density and the starting position of a move from the `current` values."""
    draw, bases, nothing = current.draw, model.observation_bases, jnp.zeros((model.num_outputs, 0))
    f = jnp.sqrt(weight_variances(model.transition, current.transition))
    g = (
        jnp.sqrt(jax.vmap(lambda each: weight_variances(bases, each))(current.observation))
        if bases
        else nothing
    )
    g_weights = nothing if draw.observation_weights is None else draw.observation_weights
    shapes = draw.weights.shape, g.shape, (model.num_outputs,), (model.num_hidden, model.state_size)
    noise = [to_normal(each) for each in uniforms(key, *shapes)]
    # Where a deviation has underflowed, the scaled weight is lost. It affects nothing, so it has its prior.
    position = StatesAndWeights(
        current.trajectory.T,
        jnp.where(f > 0, draw.weights / f, square_root(draw.process_covariance) @ noise[0]),
        jnp.where(g > 0, g_weights / g, jnp.sqrt(draw.noise_variance)[:, None] * noise[1]),
    )
    target = Target(model, y, x, (f, g), reference, regression_weights(model, reference), noise[2], noise[3])
    guess = target.observation_terms(position)[1]
    if isinstance(model.noise_variance, CovariancePrior):
        guess *= jnp.exp(_NOISE_GUESS_DEVIATION * noise[2])
    slopes = target.slopes(position) + noise[3] / len(y) ** 0.5
    return target._replace(noise_guess=guess, slope_guess=slopes), position


def hamiltonian_move(
    model: Structure,
    current: Unknowns,
    y: Float[Array, "time output"],
    x: Inputs,
    curvature: Curvature,
    step_size: Float[Array, ""],
    key: PRNGKeyArray,
    num_steps: int,
) -> tuple[Trajectory, Float[Array, ""]]:
    """A new trajectory, and the mean probability of acceptance. The weights, Q and R must be drawn again."""
    key, begin_key = jax.random.split(key)
    target, start = _begin(model, current, y, x, curvature.reference, begin_key)
    curvature = curvature.in_axes(axes_matrix(model, target.slope_guess)[1])
    metric = build_metric(model, curvature, target.deviations, target.noise_guess)

    def path(
        state: tuple[StatesAndWeights, Array], row: tuple
    ) -> tuple[tuple[StatesAndWeights, Array], Array]:
        (position, density), (count, (share, threshold), *uniform) = state, row
        momentum = StatesAndWeights(*map(to_normal, uniform))
        size = step_size * (_LEAST_SHARE + (1 - _LEAST_SHARE) * share)
        end, last_momentum = _leapfrog(target, metric, (position, momentum), size, count)
        proposed = target.log_density(end)
        gain = proposed - density + _kinetic_energy(momentum) - _kinetic_energy(last_momentum)
        probability = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))
        keep = jax.tree.map(lambda a, b: jnp.where(threshold < probability, a, b), (end, proposed), state)
        return keep, probability

    # A first path of no steps finds the density at the start, so that it is compiled only once.
    counts = jnp.array([0, *[min(_SHORT_STEPS, num_steps)] * _SHORT_PATHS, num_steps])
    rows = uniforms(key, (len(counts), 2), *((len(counts), *part.shape) for part in start))
    (end, _), probabilities = jax.lax.scan(path, (start, jnp.full((), -jnp.inf, float)), (counts, *rows))
    return end.states.T, probabilities[1:].mean()
