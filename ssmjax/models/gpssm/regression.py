"""Bayesian regression on a sum of bases: the part of a sweep that follows the trajectory.

With features z, the targets are `A z + noise`. The noise has covariance Q, and column j of A has the prior
`N(0, S_j Q)`, where S is the bases' `weight_variances` (Svensson et al. 2016, eqs 7 to 11).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssmjax.core.linalg import square_root
from ssmjax.models.gpssm.basis import Basis, Coordinates, evaluate
from ssmjax.models.gpssm.covariances import (
    CovariancePrior,
    NoiseCovariance,
    covariance_noise_shape,
    draw_covariance,
    log_residual_density,
)
from ssmjax.particles.noise import to_normal, uniforms

Hyperparameters: TypeAlias = list[dict[str, Array]]


class Statistics(NamedTuple):
    """The regression's sufficient statistics (eq 9), over the rows that were seen."""

    gram: Float[Array, "feature feature"]
    cross: Float[Array, "feature output"]
    scatter: NoiseCovariance
    count: Array  # type: ignore[assignment]


def summarize(
    bases: Sequence[Basis], coordinates: Coordinates, targets: Float[Array, "time output"]
) -> Statistics:
    """The sufficient statistics of the targets' regression on the bases, without the rows that hold NaN.

    The features of the largest basis are never built.
    """
    seen = ~jnp.isnan(targets).any(1)
    targets = jnp.where(seen[:, None], targets, 0)
    place = int(np.argmax([basis.num_features for basis in bases]))
    largest, others = bases[place], [*bases[:place], *bases[place + 1 :]]
    rows = jnp.concatenate([*(basis.features(coordinates) * seen for basis in others), targets.T])
    outer, mixed = rows @ rows.T, largest.project(rows, coordinates)
    cut, outputs = sum(basis.num_features for basis in bases[:place]), targets.shape[1]
    sums = jnp.block(
        [
            [outer[:cut, :cut], mixed[:cut], outer[:cut, cut:]],
            [mixed[:cut].T, largest.gram(coordinates, seen), mixed[cut:].T],
            [outer[cut:, :cut], mixed[cut:], outer[cut:, cut:]],
        ]
    )
    count = len(sums) - outputs
    return Statistics(sums[:count, :count], sums[:count, count:], sums[count:, count:], seen.sum())


class Factor(NamedTuple):
    """The weights' factorised posterior, with each divided by its prior `deviation`, which may underflow."""

    deviation: Float[Array, " feature"]
    root: Float[Array, "feature feature"]
    projection: Float[Array, "feature output"]


def precision_root(gram: Float[Array, "feature feature"], deviation: Float[Array, " feature"]) -> Array:
    """The Cholesky factor of the posterior precision of the weights over their prior deviations."""
    gram = deviation[:, None] * gram * deviation
    # The second term is the size of the rounding error in the Gram matrix, which float32 would trip on.
    diagonal = 1 + len(gram) * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    return jnp.linalg.cholesky(gram + jnp.diag(diagonal), symmetrize_input=False)


def factorize(statistics: Statistics, variances: Float[Array, " feature"]) -> Factor:
    deviation = jnp.sqrt(variances)
    root = precision_root(statistics.gram, deviation)
    return Factor(deviation, root, solve_triangular(root, deviation[:, None] * statistics.cross, lower=True))


def log_evidence(statistics: Statistics, factor: Factor, noise: NoiseCovariance | CovariancePrior) -> Array:
    """The targets' log density with A, and Q unless it is known, integrated out, up to a constant."""
    scatter = statistics.scatter - factor.projection.T @ factor.projection
    complexity = len(scatter) * jnp.log(jnp.diagonal(factor.root)).sum()
    return log_residual_density(scatter, statistics.count, noise) - complexity


def draw_weights(
    factor: Factor, covariance: NoiseCovariance, uniform: Float[Array, "feature output"]
) -> Float[Array, "output feature"]:
    """A draw of the weights A given Q, from their matrix-normal posterior (eq 11)."""
    drawn = factor.projection + to_normal(uniform) @ square_root(covariance).T
    return solve_triangular(factor.root, drawn, lower=True, trans="T").T * factor.deviation


def prior_medians(bases: Sequence[Basis]) -> Hyperparameters:
    return [{name: prior[0] for name, prior in basis.hyperparameter_priors().items()} for basis in bases]


def weight_variances(bases: Sequence[Basis], hyperparameters: Hyperparameters) -> Float[Array, " feature"]:
    return jnp.concatenate([b.weight_variances(h) for b, h in zip(bases, hyperparameters, strict=True)])


def metropolis(
    log_density: Callable[[Array], Array],
    move: Callable[[Array, Array, Array], tuple[Array, ArrayLike]],
    start: Array,
    step_sizes: Float[Array, " step"],
    uniform: Float[Array, "2 step"],
) -> tuple[Array, Float[Array, " step"]]:
    """The position after one Metropolis step of each kind in turn, and each step's probability of acceptance.

    `move(position, index, amount)` gives the new position and the log determinant of its Jacobian. The
    opposite amount must undo it.
    """

    def step(current: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        (position, density), (index, amount, threshold) = current, row
        proposal, log_jacobian = move(position, index, amount)
        proposed = log_density(proposal)
        ratio = jnp.exp(jnp.minimum(proposed - density + log_jacobian, 0))
        probability = jnp.where(jnp.isfinite(proposed), ratio, 0)
        accept = threshold < probability
        return (jnp.where(accept, proposal, position), jnp.where(accept, proposed, density)), probability

    # A first step that goes nowhere finds the density at the start, so that it is compiled only once.
    columns = jnp.arange(len(step_sizes)), step_sizes * to_normal(uniform[0]), uniform[1]
    rows = tuple(jnp.pad(column, (1, 0)) for column in columns)
    (end, _), probabilities = jax.lax.scan(step, (start, jnp.full((), -jnp.inf, start.dtype)), rows)
    return end, probabilities[1:]


def draw_hyperparameters(
    bases: Sequence[Basis],
    statistics: Statistics,
    noise: NoiseCovariance | CovariancePrior,
    hyperparameters: Hyperparameters,
    step_sizes: Float[Array, " hyperparameter"],
    uniform: Float[Array, "2 hyperparameter"],
) -> tuple[Hyperparameters, Float[Array, " hyperparameter"]]:
    """The hyperparameters after a Metropolis step in the log of each, and the probabilities of acceptance."""
    values, unravel = ravel_pytree(hyperparameters)
    medians, _ = ravel_pytree(prior_medians(bases))
    deviations, _ = ravel_pytree(
        [
            {name: jnp.full_like(*prior) for name, prior in basis.hyperparameter_priors().items()}
            for basis in bases
        ]
    )

    def log_density(logs: Array) -> Array:
        factor = factorize(statistics, weight_variances(bases, unravel(jnp.exp(logs))))
        return (
            log_evidence(statistics, factor, noise)
            - (((logs - jnp.log(medians)) / deviations) ** 2).sum() / 2
        )

    def shift(logs: Array, index: Array, amount: Array) -> tuple[Array, float]:
        return logs + amount * (jnp.arange(len(logs)) == index), 0.0

    logs, acceptance = metropolis(log_density, shift, jnp.log(values), step_sizes, uniform)
    return unravel(jnp.exp(logs)), acceptance


class FunctionDraw(NamedTuple):
    """One draw of a function and its noise."""

    weights: Float[Array, "output feature"]
    covariance: NoiseCovariance
    hyperparameters: Hyperparameters


def draw_regression(
    bases: Sequence[Basis],
    noise: NoiseCovariance | CovariancePrior,
    coordinates: Coordinates,
    targets: Float[Array, "time output"],
    hyperparameters: Hyperparameters,
    step_sizes: Float[Array, " hyperparameter"],
    key: PRNGKeyArray,
) -> tuple[FunctionDraw, Float[Array, " hyperparameter"]]:
    """A posterior draw of a function and its noise, and the hyperparameters' probabilities of acceptance.

    The hyperparameters are drawn with A and Q integrated out, then Q, then A. Rows with NaN are left out.
    """
    statistics = summarize(bases, coordinates, targets)
    shapes = (2, len(step_sizes)), covariance_noise_shape(targets.shape[1]), statistics.cross.shape
    uniform = uniforms(key, *shapes)
    hyperparameters, acceptance = draw_hyperparameters(
        bases, statistics, noise, hyperparameters, step_sizes, uniform[0]
    )
    factor = factorize(statistics, weight_variances(bases, hyperparameters))
    # Eq 10's difference of sums, rewritten as a sum of squares so that rounding cannot make it negative.
    mean = solve_triangular(factor.root, factor.projection, lower=True, trans="T")
    residuals = targets - evaluate(bases, mean.T * factor.deviation, coordinates).T
    residuals = jnp.where(jnp.isnan(targets).any(1, keepdims=True), 0, residuals)
    scatter = residuals.T @ residuals + mean.T @ mean
    covariance = draw_covariance(noise, scatter, statistics.count, uniform[1])
    return FunctionDraw(draw_weights(factor, covariance, uniform[2]), covariance, hyperparameters), acceptance
