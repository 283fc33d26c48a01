"""Bayesian regression on a sum of bases: the part of a sweep that follows the trajectory.

With features z, the targets are `A z + noise`. The noise has covariance Q, and column j of A has the prior
`N(0, S_j Q)`, where S is the bases' `weight_variances` (Svensson et al. 2016, eqs 7 to 11).
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import InverseWishart, constraints

from ssmjax.core.linalg import eliminate, square_root
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.models.gpssm.basis import Basis, Coordinates

Covariance: TypeAlias = Float[Array, "output output"]
Hyperparameters: TypeAlias = list[dict[str, Array]]


class CovariancePrior(Parameterized):
    """Marks a covariance or variance as one to learn, with the prior `InverseWishart(df, scale)`.

    The prior counts as `df` observations whose squares sum to `scale`. A number or vector as `scale` is a
    diagonal. By default `df` is one more than the dimension.
    """

    scale: Float[Array, "..."] = parameter(learned=False, default=0.02)
    df: Float[Array, ""] | None = parameter(constraints.positive, learned=False, scalar=True, default=None)

    def degrees(self, size: int) -> Array | int:
        return size + 1 if self.df is None else self.df


def as_matrix(covariance: Float[Array, "..."], size: int) -> Covariance:
    """A covariance that may have been given by its diagonal, or by one number."""
    return covariance if covariance.ndim == 2 else covariance * jnp.eye(size)


class Statistics(NamedTuple):
    """The sums of eq 9, over the rows that were seen."""

    gram: Float[Array, "feature feature"]
    cross: Float[Array, "feature output"]
    scatter: Covariance
    count: Array


class Factor(NamedTuple):
    """The regression with each weight divided by its prior `deviation`, which may underflow to zero."""

    deviation: Float[Array, "feature"]
    root: Float[Array, "feature feature"]
    projection: Float[Array, "feature output"]


def factorize(statistics: Statistics, variances: Float[Array, "feature"]) -> Factor:
    deviation = jnp.sqrt(variances)
    gram = deviation[:, None] * statistics.gram * deviation
    # The second term is the size of the rounding error in the Gram matrix, which float32 would trip on.
    diagonal = 1 + len(gram) * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    root = jnp.linalg.cholesky(gram + jnp.diag(diagonal), symmetrize_input=False)
    return Factor(deviation, root, solve_triangular(root, deviation[:, None] * statistics.cross, lower=True))


def log_evidence(statistics: Statistics, factor: Factor, noise: Covariance | CovariancePrior) -> Array:
    """The targets' log density with A, and Q unless it is known, integrated out; up to terms free of S."""
    size = len(statistics.scatter)
    scatter = statistics.scatter - factor.projection.T @ factor.projection
    complexity = size * jnp.log(jnp.diagonal(factor.root)).sum()
    if not isinstance(noise, CovariancePrior):
        return -complexity - jnp.trace(jnp.linalg.solve(noise, scatter)) / 2
    _, pivots, _ = eliminate(as_matrix(noise.scale, size) + scatter, scatter[:, :0])
    return -complexity - (noise.degrees(size) + statistics.count) / 2 * jnp.log(pivots).sum()


def draw_covariance(
    noise: Covariance | CovariancePrior, scatter: Covariance, count: Array, key: PRNGKeyArray
) -> Covariance:
    """Eq 10, for `count` residuals with the given sum of squares."""
    if not isinstance(noise, CovariancePrior):
        return noise
    root = square_root(as_matrix(noise.scale, len(scatter)) + scatter)
    return InverseWishart(noise.degrees(len(scatter)) + count, scale_tril=root).sample(key)


def draw_weights(factor: Factor, covariance: Covariance, key: PRNGKeyArray) -> Float[Array, "output feature"]:
    """Eq 11."""
    noise = jax.random.normal(key, factor.projection.shape) @ square_root(covariance).T
    return (
        solve_triangular(factor.root, factor.projection + noise, lower=True, trans="T").T * factor.deviation
    )


def prior_medians(bases: Sequence[Basis]) -> Hyperparameters:
    return [{name: prior[0] for name, prior in basis.hyperparameter_priors().items()} for basis in bases]


def weight_variances(bases: Sequence[Basis], hyperparameters: Hyperparameters) -> Float[Array, "feature"]:
    return jnp.concatenate([b.weight_variances(h) for b, h in zip(bases, hyperparameters, strict=True)])


def draw_hyperparameters(
    bases: Sequence[Basis],
    statistics: Statistics,
    noise: Covariance | CovariancePrior,
    hyperparameters: Hyperparameters,
    step_sizes: Float[Array, "hyperparameter"],
    key: PRNGKeyArray,
) -> tuple[Hyperparameters, Float[Array, "hyperparameter"]]:
    """A Metropolis step in the log of each hyperparameter in turn, and its probability of acceptance."""
    values, unravel = ravel_pytree(hyperparameters)
    medians, _ = ravel_pytree(prior_medians(bases))
    spreads, _ = ravel_pytree(
        [
            {name: jnp.full_like(*prior) for name, prior in basis.hyperparameter_priors().items()}
            for basis in bases
        ]
    )

    def step(current: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (values, density), (jump, threshold) = current, row
        proposal = values * jnp.exp(jump)
        factor = factorize(statistics, weight_variances(bases, unravel(proposal)))
        log_prior = -((jnp.log(proposal / medians) / spreads) ** 2).sum() / 2
        proposed = log_prior + log_evidence(statistics, factor, noise)
        probability = jnp.where(jnp.isfinite(proposed), jnp.exp(jnp.minimum(proposed - density, 0)), 0)
        accept = threshold < probability
        return (jnp.where(accept, proposal, values), jnp.where(accept, proposed, density)), probability

    jumps, thresholds = jax.random.normal(key, (2, len(values) + 1))
    # The first step goes nowhere: it only finds the density of the current values.
    jumps = jumps[:, None] * step_sizes * jnp.eye(len(values) + 1, len(values), k=-1)
    start = values, jnp.full((), -jnp.inf, values.dtype)
    (values, _), probabilities = jax.lax.scan(step, start, (jumps, jax.scipy.special.ndtr(thresholds)))
    return unravel(values), probabilities[1:]


class Regression(NamedTuple):
    """One draw of a function and its noise."""

    weights: Float[Array, "output feature"]
    covariance: Covariance
    hyperparameters: Hyperparameters


def draw_regression(
    bases: Sequence[Basis],
    noise: Covariance | CovariancePrior,
    coordinates: Coordinates,
    targets: Float[Array, "time output"],
    hyperparameters: Hyperparameters,
    step_sizes: Float[Array, "hyperparameter"],
    key: PRNGKeyArray,
) -> tuple[Regression, Float[Array, "hyperparameter"]]:
    """Draw the hyperparameters with A and Q integrated out, then Q, then A. Rows with NaN are left out."""
    seen: Bool[Array, "time"] = ~jnp.isnan(targets).any(1)
    features = jnp.concatenate([basis.features(coordinates) for basis in bases]) * seen
    targets = jnp.where(seen[:, None], targets, 0)
    statistics = Statistics(features @ features.T, features @ targets, targets.T @ targets, seen.sum())
    hyperparameter_key, covariance_key, weight_key = jax.random.split(key, 3)
    hyperparameters, acceptance = draw_hyperparameters(
        bases, statistics, noise, hyperparameters, step_sizes, hyperparameter_key
    )
    factor = factorize(statistics, weight_variances(bases, hyperparameters))
    # Eq 10's difference of sums, rewritten as a sum of squares so that rounding cannot make it negative.
    mean = solve_triangular(factor.root, factor.projection, lower=True, trans="T")
    residuals = targets - features.T @ (factor.deviation[:, None] * mean)
    scatter = residuals.T @ residuals + mean.T @ mean
    covariance = draw_covariance(noise, scatter, statistics.count, covariance_key)
    return Regression(draw_weights(factor, covariance, weight_key), covariance, hyperparameters), acceptance
