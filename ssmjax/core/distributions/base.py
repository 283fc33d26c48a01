"""What every predictive distribution offers."""

import abc
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssmjax.core.checks import is_concrete


class Prediction(eqx.Module):
    """What a model says about observations it has not seen: `mean`, `variance` and the methods below."""

    if TYPE_CHECKING:  # mypy would take an AbstractVar for an argument of every subclass's constructor.

        @property
        def mean(self) -> Float[Array, "*shape"]: ...

        @property
        def variance(self) -> Float[Array, "*shape"]: ...
    else:
        mean: eqx.AbstractVar[Float[Array, "*shape"]]
        variance: eqx.AbstractVar[Float[Array, "*shape"]]

    @property
    def discrete(self) -> bool:
        """Whether every value is a whole number, whatever the parameters. For any jump, see `cdf_left`."""
        return False

    def quantile(self, probability: ArrayLike) -> Float[Array, "..."]:
        """The quantile of each entry. Several probabilities make a new first axis."""
        if is_concrete(probability):
            concrete = np.asarray(probability)
            if not ((concrete > 0) & (concrete < 1)).all():
                raise ValueError(f"probability must lie between 0 and 1, as in 0.9; got {probability}.")
        return _quantiles(self, jnp.asarray(probability, dtype=self.mean.dtype))

    def log_prob(self, y: ArrayLike) -> Float[Array, "..."]:
        """The log density of `y`. A missing value (NaN) scores zero."""
        y = jnp.asarray(y, dtype=self.mean.dtype)
        missing = jnp.isnan(y)
        return jnp.where(missing, 0, self._log_density(jnp.where(missing, 1, y)))

    @abc.abstractmethod
    def cdf(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The probability that each entry is at most `y`."""

    def cdf_left(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The probability that each entry is below `y`. It is less than `cdf` where `y` has a probability."""
        return self.cdf(jnp.ceil(y) - 1 if self.discrete else y)

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Float[Array, "*shape"]:
        """One draw, independent across times. For joint paths, use `ssmjax.sample`."""

    def affine(self, shift: Float[Array, "..."], scale: Float[Array, "..."]) -> Self:
        """The distribution of `shift + scale * y`, for a positive scale."""
        raise NotImplementedError(
            f"A {type(self).__name__} cannot be shifted or scaled. Use the data as it is."
        )

    @abc.abstractmethod
    def _quantile(self, probability: Float[Array, ""]) -> Float[Array, "*shape"]: ...

    @abc.abstractmethod
    def _log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]: ...

    def _rough_quantile(self, probability: Float[Array, ""]) -> Float[Array, "*shape"]:
        """A cheap start for the search of a mixture's quantile."""
        return self._quantile(probability)

    def _continuous_quantile(self, probability: Float[Array, ""]) -> Float[Array, "*shape"]:
        """The quantile with each count's probability spread over half a unit on either side."""
        if not self.discrete:
            return self._quantile(probability)
        count = jax.lax.stop_gradient(self)._quantile(probability)
        below, upto = self.cdf_left(count), self.cdf(count)
        return count - 0.5 + jnp.clip((probability - below) / jnp.maximum(upto - below, 1e-12), 0, 1)


@jax.jit
def continuous_quantiles(prediction: Prediction, probabilities: Float[Array, " probability"]) -> Array:
    """Quantiles that have a gradient even for counts, whose own they miss by at most half a unit."""
    return jax.vmap(prediction._continuous_quantile)(probabilities.astype(prediction.mean.dtype))


@jax.jit
def _quantiles(prediction: Prediction, probability: Array) -> Array:
    values = jax.vmap(prediction._quantile)(probability.ravel())
    return values.reshape(probability.shape + values.shape[1:])


def array_field() -> Any:
    """A field that also takes Python's numbers and lists."""
    return eqx.field(converter=lambda value: value if hasattr(value, "dtype") else jnp.asarray(value, float))
