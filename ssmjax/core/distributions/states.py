"""The distribution of a model's hidden states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.distributions.continuous import MultivariateGaussian
from ssmjax.core.linalg import outer


@jax.tree_util.register_static
class Terms(dict[str, tuple[int, ...]]):
    """Names with their places in the state. JAX keeps it as it is, in its order."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


class States(NamedTuple):
    """The result of `smooth`. `states[name]` is the normal distribution of one term's entries."""

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    """A state that the data does not identify has an infinite variance."""
    terms: Terms
    """The places of each term of the kernel in the state, by name. It is empty for a model with no kernel."""

    @staticmethod
    def pooled(means: Float[Array, "draw time state"], covariance: Array | float, terms: Terms) -> "States":
        """The moments of an equal mixture, whose components have the average `covariance`."""
        errors = means - means.mean(0)
        return States(means.mean(0), covariance + outer(errors, errors).mean(0), terms)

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
