"""Bayesian regression on a sum of bases: the part of a sweep that follows the trajectory.

With features z, the targets are `A z + noise`. The noise has covariance Q, and column j of A has the prior
`N(0, S_j Q)`, where S is the bases' `weight_variances` (Svensson et al. 2016, eqs 7 to 11).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.linalg import ldl, square_root
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.models.gpssm.basis import Basis, Coordinates
from ssmjax.particles.noise import to_normal, uniforms

Covariance: TypeAlias = Float[Array, "output output"]
Hyperparameters: TypeAlias = list[dict[str, Array]]

_TRIES = 8


class CovariancePrior(Parameterized):
    """Marks a covariance or variance as one to learn, with the prior `InverseWishart(df, scale)`.

    The prior counts as `df` observations whose squares sum to `scale`. In `n` dimensions its mode is
    `scale / (df + n + 1)`.

    Args:
        scale: a positive definite matrix, or its diagonal as a vector or one number.
        df: the degrees of freedom, above `n - 1`. By default `n + 1`.
    """

    scale: Float[Array, "..."] = parameter(learned=False, default=0.02)
    df: Float[Array, ""] | None = parameter(constraints.positive, learned=False, scalar=True, default=None)

    def degrees(self, size: int) -> Array | int:
        """The degrees of freedom for a covariance of this size."""
        return size + 1 if self.df is None else self.df


def as_matrix(covariance: Float[Array, "..."], size: int) -> Covariance:
    """A covariance that may have been given by its diagonal, or by one number."""
    return covariance if covariance.ndim == 2 else covariance * jnp.eye(size)


class Statistics(NamedTuple):
    """The sums of eq 9, over the rows that were seen."""

    gram: Float[Array, "feature feature"]
    cross: Float[Array, "feature output"]
    scatter: Covariance
    count: Array  # type: ignore[assignment]


def summarize(
    bases: Sequence[Basis], coordinates: Coordinates, targets: Float[Array, "time output"]
) -> tuple[Float[Array, "feature time"], Float[Array, "time output"], Statistics]:
    """The features and targets, with zeros in the rows where a target is NaN, and their sums."""
    seen = ~jnp.isnan(targets).any(1)
    features = jnp.concatenate([basis.features(coordinates) for basis in bases]) * seen
    targets = jnp.where(seen[:, None], targets, 0)
    return (
        features,
        targets,
        Statistics(features @ features.T, features @ targets, targets.T @ targets, seen.sum()),
    )


class Factor(NamedTuple):
    """The regression with each weight divided by its prior `deviation`, which may underflow to zero."""

    deviation: Float[Array, " feature"]
    root: Float[Array, "feature feature"]
    projection: Float[Array, "feature output"]


def factorize(statistics: Statistics, variances: Float[Array, " feature"]) -> Factor:
    deviation = jnp.sqrt(variances)
    gram = deviation[:, None] * statistics.gram * deviation
    # The second term is the size of the rounding error in the Gram matrix, which float32 would trip on.
    diagonal = 1 + len(gram) * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    root = jnp.linalg.cholesky(gram + jnp.diag(diagonal), symmetrize_input=False)
    return Factor(deviation, root, solve_triangular(root, deviation[:, None] * statistics.cross, lower=True))


def log_evidence(statistics: Statistics, factor: Factor, noise: Covariance | CovariancePrior) -> Array:
    """The targets' log density with A, and Q unless it is known, integrated out, up to a constant."""
    size = len(statistics.scatter)
    scatter = statistics.scatter - factor.projection.T @ factor.projection
    complexity = size * jnp.log(jnp.diagonal(factor.root)).sum()
    if not isinstance(noise, CovariancePrior):
        return -complexity - jnp.trace(jnp.linalg.solve(noise, scatter)) / 2
    _, pivots, _ = ldl(as_matrix(noise.scale, size) + scatter, scatter[:, :0])
    return -complexity - (noise.degrees(size) + statistics.count) / 2 * jnp.log(pivots).sum()


def _chi_squared(df: Float[Array, " size"], uniform: Float[Array, "2 try size"]) -> Float[Array, " size"]:
    """Marsaglia and Tsang's method, for `df >= 2`. Each try succeeds at least 95 times in 100.

    The loop in JAX's own gamma sampler takes longer to compile than all the rest of the regression.
    """
    d, normal = df / 2 - 1 / 3, to_normal(uniform[0])
    v = jnp.maximum(1 + normal / jnp.sqrt(9 * d), 0) ** 3
    accepted = jnp.log(uniform[1]) < normal**2 / 2 + d * (1 - v + jnp.log(v))
    return 2 * d * jnp.where(accepted & (jnp.cumsum(accepted, 0) == 1), v, ~accepted.any(0) / _TRIES).sum(0)


def covariance_noise_shape(size: int) -> tuple[int, int]:
    return 2 * _TRIES + size, size


def draw_covariance(
    noise: Covariance | CovariancePrior,
    scatter: Covariance,
    count: Array,
    uniform: Float[Array, "row output"],
) -> Covariance:
    """Eq 10, for `count` residuals with the given sum of squares, by Bartlett's decomposition."""
    if not isinstance(noise, CovariancePrior):
        return noise
    size = len(scatter)
    squares = _chi_squared(
        noise.degrees(size) + count - jnp.arange(size), uniform[size:].reshape(2, -1, size)
    )
    bartlett = jnp.tril(to_normal(uniform[:size]), -1) + jnp.diag(jnp.sqrt(squares))
    root = solve_triangular(bartlett, square_root(as_matrix(noise.scale, size) + scatter).T, lower=True)
    return root.T @ root


def draw_weights(
    factor: Factor, covariance: Covariance, uniform: Float[Array, "feature output"]
) -> Float[Array, "output feature"]:
    """A given Q, from its matrix-normal posterior (eq 11)."""
    drawn = factor.projection + to_normal(uniform) @ square_root(covariance).T
    return solve_triangular(factor.root, drawn, lower=True, trans="T").T * factor.deviation


def prior_medians(bases: Sequence[Basis]) -> Hyperparameters:
    return [{name: prior[0] for name, prior in basis.hyperparameter_priors().items()} for basis in bases]


def weight_variances(bases: Sequence[Basis], hyperparameters: Hyperparameters) -> Float[Array, " feature"]:
    return jnp.concatenate([b.weight_variances(h) for b, h in zip(bases, hyperparameters, strict=True)])


def metropolis(
    log_density: Callable[[Array], Array],
    start: Float[Array, " size"],
    steps: Float[Array, "step size"],
    uniform: Float[Array, "2 step"],
) -> tuple[Float[Array, " size"], Float[Array, " step"]]:
    """Where a random walk along each of `steps` in turn ends, and each one's probability of acceptance."""

    def step(current: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (position, density), (jump, threshold) = current, row
        proposed = log_density(position + jump)
        probability = jnp.where(jnp.isfinite(proposed), jnp.exp(jnp.minimum(proposed - density, 0)), 0)
        accept = threshold < probability
        return (position + accept * jump, jnp.where(accept, proposed, density)), probability

    # A first step that goes nowhere finds the density at the start, so that it is compiled only once.
    rows = jnp.pad(to_normal(uniform[0, :, None]) * steps, ((1, 0), (0, 0))), jnp.pad(uniform[1], (1, 0))
    (end, _), probabilities = jax.lax.scan(step, (start, jnp.full((), -jnp.inf, start.dtype)), rows)
    return end, probabilities[1:]


def draw_hyperparameters(
    bases: Sequence[Basis],
    statistics: Statistics,
    noise: Covariance | CovariancePrior,
    hyperparameters: Hyperparameters,
    step_sizes: Float[Array, " hyperparameter"],
    uniform: Float[Array, "2 hyperparameter"],
) -> tuple[Hyperparameters, Float[Array, " hyperparameter"]]:
    """A Metropolis step in the log of each hyperparameter in turn, and its probability of acceptance."""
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

    logs, acceptance = metropolis(log_density, jnp.log(values), jnp.diag(step_sizes), uniform)
    return unravel(jnp.exp(logs)), acceptance


class FunctionDraw(NamedTuple):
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
    step_sizes: Float[Array, " hyperparameter"],
    key: PRNGKeyArray,
) -> tuple[FunctionDraw, Float[Array, " hyperparameter"]]:
    """Draw the hyperparameters with A and Q integrated out, then Q, then A. Rows with NaN are left out."""
    features, targets, statistics = summarize(bases, coordinates, targets)
    shapes = (2, len(step_sizes)), covariance_noise_shape(targets.shape[1]), statistics.cross.shape
    uniform = uniforms(key, *shapes)
    hyperparameters, acceptance = draw_hyperparameters(
        bases, statistics, noise, hyperparameters, step_sizes, uniform[0]
    )
    factor = factorize(statistics, weight_variances(bases, hyperparameters))
    # Eq 10's difference of sums, rewritten as a sum of squares so that rounding cannot make it negative.
    mean = solve_triangular(factor.root, factor.projection, lower=True, trans="T")
    residuals = targets - features.T @ (factor.deviation[:, None] * mean)
    scatter = residuals.T @ residuals + mean.T @ mean
    covariance = draw_covariance(noise, scatter, statistics.count, uniform[1])
    return FunctionDraw(draw_weights(factor, covariance, uniform[2]), covariance, hyperparameters), acceptance
