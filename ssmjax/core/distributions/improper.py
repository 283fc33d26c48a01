"""Scoring around predictions that are infinitely wide, as they are during a diffuse start."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.quantile_average import Support

Kind = TypeVar("Kind", bound=Prediction)


def _is_support(node: object) -> bool:
    """Whether the node holds bounds, which are infinite in a proper distribution too."""
    return isinstance(node, Support)


def is_proper(prediction: Prediction, shape: tuple[int, ...]) -> Bool[Array, "*shape"]:
    """Which entries have no infinite parameter, in any member if the prediction is a mixture."""
    parameters = (leaf for leaf in jax.tree.leaves(prediction, _is_support) if not _is_support(leaf))
    leaves = (leaf for leaf in parameters if jnp.shape(leaf)[: len(shape)] == shape)
    return ~jnp.stack([(leaf == jnp.inf).reshape(*shape, -1).any(-1) for leaf in leaves]).any(0)


def made_finite(prediction: Kind, where: Bool[Array, "*shape"] | bool = True) -> Kind:
    """The prediction with 1 for each infinite or NaN parameter, so that a masked score has a gradient."""

    def mend(leaf: Array) -> Array:
        chosen = jnp.reshape(where, jnp.shape(where) + (1,) * (jnp.ndim(leaf) - jnp.ndim(where)))
        return jnp.where(chosen & ~(leaf < jnp.inf), jnp.ones_like(leaf), leaf)

    return jax.tree.map(
        lambda node: node if _is_support(node) else mend(node), prediction, is_leaf=_is_support
    )
