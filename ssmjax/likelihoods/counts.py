"""Counts whose mean is the exponential of the signal."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.parameters import parameter
from ssmjax.likelihoods.base import Likelihood
from ssmjax.likelihoods.quadrature import panels


def _stirling_rest(n: Array) -> Array:
    """`log(n!) - n log(n) + n`, without the cancellation that would cost large counts their digits."""
    # At 20 itself, `minimum` and `maximum` would halve the derivative.
    small, large = jnp.where(n < 20, n, 20), jnp.where(n < 20, 20, n)
    direct = gammaln(small + 1) - small * jnp.log(jnp.where(small > 0, small, 1)) + small
    square = (1 / large) ** 2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / large
    return jnp.where(n < 20, direct, jnp.log(2 * jnp.pi * large) / 2 + series)


def _poisson_draws(key: PRNGKeyArray, rate: Array) -> Array:
    """JAX's sampler works in float32, which fails at large rates. There a normal is as good."""
    count_key, normal_key = jax.random.split(key)
    normal = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(normal_key, rate.shape, rate.dtype))
    small = rate < 1e4
    return jnp.where(small, jax.random.poisson(count_key, jnp.where(small, rate, 0)), normal)


class Counts(Likelihood):
    support: ClassVar[constraints.Constraint] = constraints.nonnegative_integer

    @property
    @abc.abstractmethod
    def _dispersion(self) -> Array | float: ...

    @property
    def _takes(self) -> str:
        return "counts, which are never negative or fractional"

    def locate(self, y: Array) -> tuple[Array, Array]:
        return jnp.log(y + 0.5), 1 / (y + 0.5) + self._dispersion

    def predictive_moments(self, signal: Gaussian) -> tuple[Array, Array]:
        mean = jnp.exp(signal.mean + signal.variance / 2)
        relative = jnp.expm1(signal.variance + jnp.log1p(self._dispersion))
        return mean, mean + relative * mean**2

    def predictive_cdf(self, signal: Gaussian) -> Callable[[Array], Array]:
        def cdf(y: Array) -> Array:
            # By parts: as the signal grows, P(count > y) grows at the rate (y + 1) p(y + 1).
            above = jnp.clip(jnp.floor(y), 0, 1e30) + 1
            deviation = jnp.sqrt(jnp.maximum(signal.variance, 1e-12))
            center, own = self.locate(above)
            widths = jnp.stack([deviation, jnp.sqrt(own), jnp.sqrt(own) / 3])
            nodes, weights = panels(jnp.stack([signal.mean, center, center]), widths)
            rates = above * jnp.exp(self.log_density(above, jnp.clip(nodes, center - 60, center + 60)))
            tail = (
                weights * jnp.where(nodes > center - 60, rates, 0) * ndtr((signal.mean - nodes) / deviation)
            ).sum()
            return jnp.where(y < 0, 0, jnp.where(y == jnp.inf, 1, jnp.clip(1 - tail, 0, 1)))

        return cdf


class Poisson(Counts):
    r"""Counts of independent events: $y \sim \mathrm{Poisson}(e^f)$.

    The signal is the logarithm of the rate, so give the kernel a `LocalLevel`, or the process a `trend`.

    Example:
        ```python
        model = sj.GaussianProcess(sj.LocalLevel(0.01) + sj.LocalSeason(7.0, 3), likelihood=sj.Poisson())
        ```
    """

    @property
    def _dispersion(self) -> float:
        return 0.0

    def log_density(self, y: Array, signal: Array) -> Array:
        size = jnp.maximum(y, 1)
        gap = signal - jnp.log(size)
        return jnp.where(y > 0, y * (gap - jnp.expm1(gap)) - _stirling_rest(y), -jnp.exp(gap))

    def sample(self, signal: Array, key: PRNGKeyArray) -> Array:
        return _poisson_draws(key, jnp.exp(signal))


class NegativeBinomial(Counts):
    r"""Counts that vary more than Poisson's, with the mean $\mu = e^f$ and the variance $\mu + \alpha \mu^2$.

    Args:
        dispersion: $\alpha$, which is statsmodels' `alpha`. As it falls to zero, the counts become Poisson.
    """

    dispersion: Float[Array, ""] = parameter(constraints.positive, scalar=True)

    @property
    def _dispersion(self) -> Array:
        return self.dispersion

    def log_density(self, y: Array, signal: Array) -> Array:
        # Loader's (2000) saddle-point form, which keeps its digits at large counts and small dispersions.
        shape, size = 1 / self.dispersion, jnp.maximum(y, 1)
        gap = signal - jnp.log(size)
        relative = jnp.where(y > 0, y * jnp.expm1(gap), jnp.exp(gap)) / (y + shape)
        log_ratio = jnp.where(
            relative > -0.5,
            jnp.log1p(jnp.maximum(relative, -0.5)),
            jnp.log((shape + size * jnp.exp(gap)) / (y + shape)),
        )
        # Where the count is far above the shape, `gap` and `log_ratio` are nearly equal.
        excess = jnp.expm1(gap) * (shape / (shape + size * jnp.exp(gap)))
        difference = jnp.where(excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.5)), gap - log_ratio)
        rest = _stirling_rest(y + shape) - _stirling_rest(y) - _stirling_rest(shape) - jnp.log1p(y / shape)
        return y * difference - shape * log_ratio + rest

    def sample(self, signal: Array, key: PRNGKeyArray) -> Array:
        gamma_key, count_key = jax.random.split(key)
        gamma = jax.random.gamma(gamma_key, 1 / self.dispersion, signal.shape, signal.dtype)
        return _poisson_draws(count_key, jnp.exp(signal) * self.dispersion * gamma)
