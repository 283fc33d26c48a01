"""An average of quantiles over several scales, within bounds."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.roots import invert_within
from ssmjax.core.distributions.student import from_normal_score
from ssmjax.core.distributions.transforms import Transforms

_REACH = 8.0
"""The normal score beyond which no probability counts."""
_NODES = np.linspace(-5, 5, 161)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Support(NamedTuple):
    """The values that can occur. An absent bound is infinite."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    resolution: Float[Array, "*shape"]
    """The step between values, counted from `lower`: 1 for counts, and 0 where there is none."""


class QuantileAverage(Prediction):
    r"""The lower bound with probability `at_lower`, and otherwise a value with the quantile function

    $$Q(p) = \sum_s w_s \, g_s(\mu_s + \sigma_s \, T_\nu(p)),$$

    cut off at the bounds and rounded to the resolution. Here $g_s$ is the map of scale $s$, and $T_\nu$ the
    quantile function of a Student-t. The mean and variance are by quadrature.
    """

    transforms: Transforms
    weights: Float[Array, "*shape scale"]
    location: Float[Array, "*shape scale"]
    spread: Float[Array, "*shape scale"]
    df: Float[Array, "*shape"]
    at_lower: Float[Array, "*shape"]
    support: Support
    at_upper: Float[Array, "*shape"] | None = None
    """The chance of the upper bound, given that the value is not on the lower."""

    @property
    def _upper_chance(self) -> Array:
        return jnp.zeros_like(self.at_lower) if self.at_upper is None else (1 - self.at_lower) * self.at_upper

    @property
    def _between(self) -> Array:
        """The chance of neither bound's own mass."""
        return 1 - self.at_lower - self._upper_chance

    @property
    def _greatest(self) -> Array:
        """The greatest value unless `at_upper` comes true."""
        return self.support.upper - (0 if self.at_upper is None else self.support.resolution)

    @property
    def _top(self) -> Array:
        return self._base if self.at_upper is None else self.support.upper

    def _unbounded(self, score: Array) -> Array:
        deviation = self.transforms.damp_tails(self.spread * from_normal_score(score, self.df)[..., None])
        return (self.weights * self.transforms.to_data(self.location + deviation)).sum(-1)

    @property
    def _base(self) -> Array:
        """The lower bound, or zero in its absence."""
        return jnp.where(jnp.isfinite(self.support.lower), self.support.lower, 0)

    @property
    def _least(self) -> Array:
        """The least value unless `at_lower` comes true. If that can, it alone puts a count on the bound."""
        return self.support.lower + self.support.resolution * (self.at_lower > 0)

    def _value(self, score: Array, rounded: bool = True) -> Array:
        """The value at a normal score, given that `at_lower` has not come true."""
        resolution, value = self.support.resolution, self._unbounded(score)
        steps = jnp.round((value - self._base) / jnp.where(resolution > 0, resolution, 1))
        return jnp.clip(
            jnp.where(rounded & (resolution > 0), self._base + resolution * steps, value),
            self._least,
            self._greatest,
        )

    def _at_nodes(self) -> tuple[Array, Array]:
        shape = (-1,) + (1,) * self.df.ndim
        nodes, weights = (jnp.asarray(each.reshape(shape), self.df.dtype) for each in (_NODES, _WEIGHTS))
        return self._value(nodes), weights * self._between

    @property
    def mean(self) -> Array:
        values, weights = self._at_nodes()
        return (weights * values).sum(0) + self.at_lower * self._base + self._upper_chance * self._top

    @property
    def variance(self) -> Array:
        (values, weights), mean = self._at_nodes(), self.mean
        on_bounds = self.at_lower * (self._base - mean) ** 2 + self._upper_chance * (self._top - mean) ** 2
        return (weights * (values - mean) ** 2).sum(0) + on_bounds

    def _score(self, y: Array) -> tuple[Array, Array]:
        """The normal score at which the unbounded value is `y`, and the value's slope there."""
        return invert_within(self._unbounded, y + jnp.zeros_like(self.df), _REACH)

    def _edges(self, y: Array) -> tuple[Array, Array]:
        """The range of unbounded values that round to the last possible value up to `y`."""
        resolution = self.support.resolution
        steps = jnp.floor((y - self._base) / jnp.where(resolution > 0, resolution, 1) + 1e-6)
        middle = jnp.where(resolution > 0, self._base + resolution * steps, y)
        return middle - resolution / 2, middle + resolution / 2

    def cdf(self, y: Array) -> Array:
        (lower, upper, _), y = self.support, jnp.asarray(y, self.df.dtype)
        rest = jnp.where(y < self._least, 0, ndtr(self._score(self._edges(y)[1])[0]))
        rest = jnp.where(y >= self._greatest, 1, rest)
        return jnp.where(y < lower, 0, jnp.where(y >= upper, 1, self.at_lower + self._between * rest))

    def cdf_left(self, y: Array) -> Array:
        (lower, upper, resolution), y = self.support, jnp.asarray(y, self.df.dtype)
        steps = jnp.ceil((y - self._base) / jnp.where(resolution > 0, resolution, 1) - 1e-6)
        edge = jnp.where(resolution > 0, self._base + resolution * (steps - 0.5), y)
        rest = jnp.where(y <= self._least, 0, ndtr(self._score(edge)[0]))
        rest = jnp.where(y > self._greatest, 1, rest)
        return jnp.where(y <= lower, 0, jnp.where(y > upper, 1, self.at_lower + self._between * rest))

    def _log_density(self, y: Array) -> Array:
        """The log of a probability at a bound or for a count, and of a density elsewhere."""
        lower, upper, resolution = self.support
        (low, high), (slope, _) = self._score(jnp.stack(self._edges(y + 0 * self.df)))
        low, high = jnp.where(y <= self._least, -_REACH, low), jnp.where(y >= self._greatest, _REACH, high)
        mass = jnp.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        mass = self._between * jnp.where((y < self._least) | (y > self._greatest), 0, mass)
        log_mass = jnp.log(
            jnp.maximum(mass + self.at_lower * (y <= lower) + self._upper_chance * (y >= upper), 1e-30)
        )
        log_density = jnp.log(self._between) - (high**2 + np.log(2 * np.pi)) / 2 - jnp.log(slope)
        found = jnp.where((resolution > 0) | (y <= lower) | (y >= upper), log_mass, log_density)
        return jnp.where((y < lower) | (y > upper), -jnp.inf, found)

    def at_probability(self, probability: Float[Array, "*sample_and_shape"], rounded: bool = True) -> Array:
        """The quantile of each entry at a probability of its own."""
        rest = (probability - self.at_lower) / jnp.maximum(self._between, 1e-12)
        tiny = jnp.finfo(rest.dtype).eps
        value = jnp.where(rest > 0, self._value(ndtri(jnp.clip(rest, tiny, 1 - tiny)), rounded), self._base)
        return value if self.at_upper is None else jnp.where(rest > 1, self._top, value)

    def _quantile(self, probability: Array) -> Array:
        return self.at_probability(probability)

    def _continuous_quantile(self, probability: Array) -> Array:
        return self.at_probability(probability, rounded=False)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.at_probability(jax.random.uniform(key, self.df.shape, self.df.dtype, minval=1e-12))

    def affine(self, shift: Array, scale: Array) -> "QuantileAverage":
        (lower, upper, resolution), maps = self.support, self.transforms
        each_shift, each_scale = jnp.asarray(shift)[..., None], jnp.asarray(scale)[..., None]
        return dataclasses.replace(
            self,
            transforms=dataclasses.replace(
                maps, origin=each_shift + each_scale * maps.origin, width=each_scale * maps.width
            ),
            support=Support(shift + scale * lower, shift + scale * upper, scale * resolution),
        )
