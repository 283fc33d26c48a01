"""Scoring around predictions that are infinitely wide, as they are during a diffuse start."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ssmjax.core.distributions.base import Prediction

Kind = TypeVar("Kind", bound=Prediction)


def is_proper(prediction: Prediction, shape: tuple[int, ...]) -> Bool[Array, "*shape"]:
    """Which entries have no infinite parameter, in any member if the prediction is a mixture."""
    leaves = (leaf for leaf in jax.tree.leaves(prediction) if jnp.shape(leaf)[: len(shape)] == shape)
    return ~jnp.stack([(leaf == jnp.inf).reshape(*shape, -1).any(-1) for leaf in leaves]).any(0)


def made_finite(prediction: Kind, where: Bool[Array, "*shape"] | bool = True) -> Kind:
    """With 1 for each infinite or NaN parameter, so that a score that is masked has a finite gradient."""

    def mend(leaf: Array) -> Array:
        chosen = jnp.reshape(where, jnp.shape(where) + (1,) * (jnp.ndim(leaf) - jnp.ndim(where)))
        return jnp.where(chosen & ~(leaf < jnp.inf), jnp.ones_like(leaf), leaf)

    return jax.tree.map(mend, prediction)
