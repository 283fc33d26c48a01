"""The mass matrix of the Hamiltonian move: the posterior's curvature, averaged over warm-up.

It has a block for the trajectory, which is tridiagonal in time, and one for the weights of each function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ssmjax.core.linalg import ldl, matmul, matvec, outer, solve, square_root, vecmat
from ssmjax.core.model import Inputs
from ssmjax.models.gpssm.axes import axes_matrix, hidden_slopes, regression_weights
from ssmjax.models.gpssm.dynamics import Draw, advance, coordinates, observe
from ssmjax.models.gpssm.regression import precision_root, summarize
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import Trajectory


class StatesAndWeights(NamedTuple):
    """The variables of the Hamiltonian move, or a momentum or force on them.

    Weights are divided by their prior deviations.
    """

    states: Float[Array, "state time+1"]
    weights: Float[Array, "state feature"]
    observation_weights: Float[Array, "output feature"]


class Curvature(NamedTuple):
    """The parts of the Gauss-Newton Hessian. J is the Jacobian of f, and h the gradient of an output."""

    precision: Float[Array, "state state"]
    """The inverse of Q, called P below."""
    cross: Float[Array, "time state state"]
    """P J."""
    previous: Float[Array, "time state state"]
    """J' P J."""
    observed: Float[Array, "time output state state"]
    """h h', or zero where the output is missing."""
    gram: Float[Array, "feature feature"]
    observation_gram: Float[Array, "output feature feature"]
    reference: Trajectory
    """The trajectory whose axes the other fields are given in."""

    def in_axes(self, matrix: Float[Array, "state state"]) -> "Curvature":
        """The curvature in new coordinates, from which `matrix` gives the old.

        The last three fields are kept.
        """
        blocks = (matmul(matrix.T, matmul(block, matrix)) for block in self[:4])
        return Curvature._make([*blocks, *self[4:]])


def _jacobians(function: Callable[[Array], Array], states: Array) -> Float[Array, "time output state"]:
    return jax.jacfwd(lambda shift: function(states.T + shift[:, None]).T)(jnp.zeros(states.shape[1]))


def measure_curvature(
    model: Structure, trajectory: Trajectory, draw: Draw, y: Float[Array, "time output"], x: Inputs
) -> Curvature:
    before, states, bases = trajectory[:-1], trajectory[1:], model.observation_bases
    precision = solve(draw.process_covariance, jnp.eye(model.state_size))
    slopes = _jacobians(lambda states: advance(model, draw, states, x), before)
    gradients = _jacobians(lambda states: observe(model, draw, states), states) * ~jnp.isnan(y)[..., None]
    cross = matmul(precision, slopes)
    return Curvature(
        precision,
        cross,
        matmul(slopes.mT, cross),
        outer(gradients, gradients),
        summarize(model.transition, coordinates(before.T, x), states).gram,
        jax.vmap(lambda y: summarize(bases, list(states.T), y[:, None]).gram)(y.T)
        if bases
        else jnp.zeros((model.num_outputs, 0, 0)),
        trajectory,
    )


def average_curvature(model: Structure, mean: Curvature, latest: Curvature, weight: Array) -> Curvature:
    """The `mean` moved towards `latest` by `weight`, once `latest` is in the same axes."""
    weights = regression_weights(model, mean.reference)
    matrix, inverse = axes_matrix(model, hidden_slopes(model, latest.reference.T, mean.reference, weights))
    latest = latest.in_axes(matrix)._replace(reference=latest.reference @ inverse.T)
    return jax.tree.map(lambda old, new: old + weight * (new - old), mean, latest)


def unit_curvature(model: Structure, trajectory: Trajectory) -> Curvature:
    """A placeholder curvature for the first sweep, before any has been measured."""
    length, size, outputs = len(trajectory) - 1, model.state_size, model.num_outputs
    f, g = (
        sum(basis.num_features for basis in bases) for bases in (model.transition, model.observation_bases)
    )
    blocks = length, size, size
    shapes = blocks, blocks, (length, outputs, size, size), (f, f), (outputs, g, g)
    return Curvature._make([jnp.eye(size), *map(jnp.zeros, shapes), trajectory])


def _factor_tridiagonal(diagonal: Array, below: Array) -> tuple[Array, Array]:
    """The block Cholesky factor: the inverse of each diagonal block, and the block to the left of each."""
    identity = jnp.eye(diagonal.shape[1])

    def step(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        left = matmul(row[1], inverse.T)
        _, pivots, inverse = ldl(row[0] - matmul(left, left.T), identity)
        inverse /= jnp.sqrt(pivots)[:, None]
        return inverse, (inverse, left)

    return jax.lax.scan(step, identity, (diagonal, jnp.pad(below, ((1, 0), (0, 0), (0, 0)))))[1]


def _substitute(inverses: Array, couplings: Array, values: Array, *, reverse: bool) -> Array:
    """The solution of a block-bidiagonal system, given the inverses of the blocks on its diagonal."""

    # Writing in place keeps time on the last axis, which the gradient needs in order to be vectorised.
    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        t = len(inverses) - 1 - i if reverse else i
        last = matvec(inverses[t], state[0][:, t] - matvec(couplings[t], state[1]))
        return state[0].at[:, t].set(last), last

    return jax.lax.fori_loop(0, len(inverses), step, (values, jnp.zeros_like(values[:, 0])))[0]


def _inverse_root(gram: Array, deviation: Array) -> Array:
    return solve_triangular(precision_root(gram, deviation), jnp.eye(len(gram)), lower=True)


class Metric(NamedTuple):
    """The inverse factor `L^-1` of the mass matrix `L L'`. Momenta are kept whitened by it."""

    forward: tuple[Float[Array, "time+1 state state"], Float[Array, "time+1 state state"]]
    backward: tuple[Float[Array, "time+1 state state"], Float[Array, "time+1 state state"]]
    rows: Float[Array, "state state"]
    columns: Float[Array, "feature feature"]
    columns_transposed: Float[Array, "feature feature"]
    """A copy, since a product with a transpose costs several times as much."""
    observation: Float[Array, "output feature feature"]

    def whiten(self, force: StatesAndWeights) -> StatesAndWeights:
        """The force on the whitened momentum, `L^-1 force`."""
        return StatesAndWeights(
            _substitute(*self.forward, force.states, reverse=False),
            matmul(self.rows.T, force.weights) @ self.columns_transposed,
            matvec(self.observation, force.observation_weights),
        )

    def velocity(self, momentum: StatesAndWeights) -> StatesAndWeights:
        """The velocity for a whitened momentum, `L'^-1 momentum`."""
        return StatesAndWeights(
            _substitute(*self.backward, momentum.states, reverse=True),
            matmul(self.rows, momentum.weights) @ self.columns,
            vecmat(momentum.observation_weights, self.observation),
        )


def build_metric(
    model: Structure, curvature: Curvature, deviations: tuple[Array, Array], noise_variance: Array
) -> Metric:
    """The metric for this curvature. `deviations` and `noise_variance` must stay fixed while it is in use."""
    first = jnp.diag(model.initial_deviation**-2)
    later = curvature.precision + (curvature.observed / noise_variance[:, None, None]).sum(1)
    diagonal = jnp.concatenate([first[None], later]).at[:-1].add(curvature.previous)
    inverses, left = _factor_tridiagonal(diagonal, -curvature.cross)
    columns = _inverse_root(curvature.gram, deviations[0])
    return Metric(
        (inverses, left),
        (inverses.mT, jnp.roll(left, -1, 0).mT),
        square_root(solve(curvature.precision, jnp.eye(model.state_size))),
        columns,
        columns.T,
        jax.vmap(_inverse_root)(curvature.observation_gram, deviations[1])
        * jnp.sqrt(noise_variance)[:, None, None],
    )
