"""The distribution of a model's hidden states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssmjax.core.distributions.continuous import MultivariateGaussian
from ssmjax.core.linalg import outer


@jax.tree_util.register_static
class Terms(dict[str, tuple[int, ...]]):
    """Names with their places in the state. JAX keeps it as it is, in its order."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


class Regimes(NamedTuple):
    """The result of `regimes`."""

    filtered: Float[Array, "time regime"]
    """The probability of each regime, given the values so far."""
    smoothed: Float[Array, "time regime"]
    """The same, given all the values."""
    most_likely: Int[Array, " time"]
    """The most likely path as a whole, by Viterbi's algorithm."""


class _Moments(NamedTuple):
    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    """A state that the data does not identify has an infinite variance."""
    terms: Terms
    """The places of each term of the kernel in the state, by name. It is empty for a model with no kernel."""


@jax.tree_util.register_pytree_node_class
class States(_Moments):
    """The result of `smooth`. `states[name]` is the normal distribution of one term's entries.

    It unpacks as `mean, covariance, terms`.
    """

    _with_previous: Any = None
    """Each state's covariance with the one before. It has a first row of zeros, to be as long as the rest."""

    def __new__(cls, mean: Array, covariance: Array, terms: Terms, cross_covariance: Any = None) -> "States":
        states = super().__new__(cls, mean, covariance, terms)
        if cross_covariance is not None:
            states._with_previous = jnp.pad(cross_covariance, ((1, 0), (0, 0), (0, 0)))
        return states

    def tree_flatten(self) -> tuple:
        return (*self, self._with_previous), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "States":
        states = cls(*children[:3])
        states._with_previous = children[3]
        return states

    @property
    def cross_covariance(self) -> Float[Array, "time-1 state state"]:
        """The covariance of `state[i + 1]` (down) with `state[i]` (across)."""
        if self._with_previous is None:
            raise AttributeError("Only the result of ssmjax.smooth has a cross_covariance.")
        return self._with_previous[..., 1:, :, :]

    @staticmethod
    def pooled(means: Array, covariance: Array, terms: Terms) -> "States":
        """The moments of an equal mixture, from each member's mean and the members' mean covariance."""
        return States(means, covariance[None], terms).mixed()

    def mixed(self) -> "States":
        """The moments of an equal mixture of the states along the first axis."""
        errors, cross = self.mean - self.mean.mean(0), None
        if self._with_previous is not None:
            cross = (self.cross_covariance + outer(errors[:, 1:], errors[:, :-1])).mean(0)
        return States(self.mean.mean(0), (self.covariance + outer(errors, errors)).mean(0), self.terms, cross)

    @staticmethod
    def of_paths(paths: Float[Array, "path time state"]) -> "States":
        zeros = jnp.zeros((*paths.shape[1:], paths.shape[2]))
        return jax.vmap(lambda path: States(path, zeros, Terms(), zeros[1:]))(paths).mixed()

    def scaled(self, factor: Array) -> "States":
        """The states with each covariance multiplied by `factor`: one number, or one for each time."""
        factor = jnp.reshape(factor, (-1, 1, 1))
        cross = None if self._with_previous is None else (factor * self._with_previous)[1:]
        return States(self.mean, factor * self.covariance, self.terms, cross)

    def reordered(self, order: np.ndarray, terms: Terms) -> "States":
        cross = None if self._with_previous is None else self.cross_covariance[:, order[:, None], order]
        return States(self.mean[:, order], self.covariance[:, order[:, None], order], terms, cross)

    @property
    def variance(self) -> Float[Array, "time state"]:
        """The diagonal of each covariance."""
        return jnp.diagonal(self.covariance, axis1=-2, axis2=-1)

    def __getitem__(self, name: str) -> MultivariateGaussian:  # type: ignore[override]
        if not isinstance(name, str):
            return tuple.__getitem__(self, name)
        if name not in self.terms:
            raise KeyError(f"No term is named {name!r}. This model has: {', '.join(self.terms) or 'none'}.")
        places = np.array(self.terms[name])
        return MultivariateGaussian(self.mean[..., places], self.covariance[..., places[:, None], places])
