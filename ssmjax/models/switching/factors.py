"""The two factors of the mean-field family as NumPyro distributions, which include the model's priors."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions.continuous import MultivariateGaussian
from ssmjax.core.linalg import matvec, safe_sqrt, square_root
from ssmjax.markov import chain as markov
from ssmjax.markov.logs import safe_log
from ssmjax.models.regimes.base import expected_counts
from ssmjax.models.switching.meanfield import RowVariances, smooth_path
from ssmjax.models.switching.regimes import RegressionRows, log_probabilities


class _WholeSeries(dist.Distribution):
    """A distribution whose event is a whole series, with no batch. A subclass handles one at a time."""

    def draw(self, key: PRNGKeyArray) -> Array:
        raise NotImplementedError

    def log_density(self, value: Array) -> Array:
        raise NotImplementedError

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = jax.vmap(self.draw)(jax.random.split(key, sample_shape).ravel())
        return draws.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Array) -> Array:
        densities = jax.vmap(self.log_density)(jnp.reshape(value, (-1, *self.event_shape)))
        return densities.reshape(jnp.shape(value)[: -len(self.event_shape)])


class MarkovChain(_WholeSeries):
    """A Markov chain whose probability is multiplied by `exp(tilts[t, k])` for being in k at t."""

    pytree_data_fields = ("log_weights", "transition", "tilts")

    def __init__(self, log_weights: Array, transition: Array, tilts: Float[Array, "time regime"]) -> None:
        self.log_weights, self.transition, self.tilts = log_weights, transition, tilts
        super().__init__(event_shape=tilts.shape[:1])

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, len(self.transition) - 1), 1)

    @property
    def _chain(self) -> markov.Chain:
        return markov.Chain(self.log_weights, safe_log(self.transition), self.tilts)

    def draw(self, key: PRNGKeyArray) -> Array:
        return markov.draw(self._chain, key)

    def log_density(self, value: Array) -> Array:
        prior = self.log_weights[value[0]] + jnp.log(self.transition[value[:-1], value[1:]]).sum()
        tilt = jnp.take_along_axis(self.tilts, value[:, None], 1).sum()
        return prior + tilt - markov.forward(self._chain).log_likelihood

    def probabilities_and_divergence(self, prior: "MarkovChain") -> tuple[Array, Array]:
        """Each row's regime probabilities, and the Kullback-Leibler divergence from an untilted chain."""
        _, counts, probabilities, *_ = expected_counts(self._chain)
        normalizer = markov.forward(self._chain).log_likelihood
        log_ratio = log_probabilities(self.transition) - log_probabilities(prior.transition)
        moves = (counts * log_ratio).sum()
        start = probabilities[0] @ (self.log_weights - prior.log_weights)
        return probabilities, start + moves + (probabilities * self.tilts).sum() - normalizer


class RandomWalk(_WholeSeries):
    """The path of the coefficients under these `variances`, given the values that `rows` hold."""

    pytree_data_fields = ("rows", "variances")
    support = constraints.real_matrix
    reparametrized_params = ["rows", "variances"]  # noqa: RUF012

    def __init__(self, rows: RegressionRows, variances: RowVariances) -> None:
        self.rows, self.variances = rows, variances
        super().__init__(event_shape=rows.regressors.shape)

    def draw(self, key: PRNGKeyArray) -> Array:
        """A draw of the path: one from the prior, plus the smoothed difference (Durbin and Koopman, 2002)."""
        rows, (path_key, noise_key) = self.rows, jax.random.split(key)
        roots = jax.vmap(square_root)(
            jnp.concatenate([rows.prior.covariance[None], self.variances.steps(rows)])
        )
        path = matvec(roots, jax.random.normal(path_key, self.event_shape)).cumsum(0)
        noise = safe_sqrt(self.variances.noise_variances) * jax.random.normal(noise_key, rows.y.shape)
        difference = rows.y - (rows.regressors * path).sum(-1) - noise
        return path + smooth_path(rows._replace(y=difference), self.variances).mean

    def log_density(self, value: Array) -> Array:
        rows, variances, moves = self.rows, self.variances, self.rows.elapsed[1:] > 0
        steps = variances.steps(rows._replace(elapsed=jnp.where(rows.elapsed > 0, rows.elapsed, 1)))
        walk = MultivariateGaussian(value[:-1], steps).log_prob(value[1:]).sum(where=moves)
        start = MultivariateGaussian(*rows.prior).log_prob(value[0])
        observed = observations(rows, value, variances.noise_variances).log_prob(jnp.nan_to_num(rows.y)).sum()
        return start + walk + observed - smooth_path(rows, variances).log_likelihood


def observations(rows: RegressionRows, coefficients: Array, noise_variances: Array) -> dist.Distribution:
    """The distribution of `y` given the coefficients, with the gaps masked."""
    normal = dist.Normal((rows.regressors * coefficients).sum(-1), jnp.sqrt(noise_variances))
    return normal.mask(~jnp.isnan(rows.y))
