"""Models whose likelihood is a random estimate, and how to give them other random numbers."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssmjax.core.checks import is_concrete
from ssmjax.core.model import Model


def _as_seed(seed: Any) -> Int[Array, ""] | np.ndarray:
    """The seed as an array, checked, so that another seed needs no new compilation."""
    if not is_concrete(seed):
        return seed
    if np.ndim(seed) or not jnp.issubdtype(jnp.result_type(seed), jnp.integer) or not 0 <= int(seed) < 2**32:
        raise ValueError(f"seed must be a whole number from 0 to 2**32 - 1, got {seed!r}.")
    return np.asarray(seed, np.uint32)


class Seeded(Model):
    """A model that draws its random numbers from `seed`, so that the same call gives the same answer."""

    seed: Int[Array, ""] = eqx.field(default=0, kw_only=True, converter=_as_seed)


def _is_seeded(node: object) -> bool:
    return isinstance(node, Seeded)


def is_noisy(tree: PyTree) -> bool:
    """Whether the tree holds a `Seeded` model."""
    return any(map(_is_seeded, jax.tree.leaves(tree, is_leaf=_is_seeded)))


def _with_seeds(tree: PyTree, key_of: Callable[[Seeded], PRNGKeyArray]) -> PyTree:
    def reseed(node: PyTree) -> PyTree:
        if not _is_seeded(node):
            return node
        return eqx.tree_at(lambda model: model.seed, node, jax.random.bits(key_of(node), dtype="uint32"))

    return jax.tree.map(reseed, tree, is_leaf=_is_seeded) if is_noisy(tree) else tree


def reseeded(tree: PyTree, key: PRNGKeyArray) -> PyTree:
    """The tree with a seed from `key` in each `Seeded` model."""
    count = itertools.count()
    return _with_seeds(tree, lambda _: jax.random.fold_in(key, next(count)))


def independent_copy(tree: PyTree, index: Int[Array, ""]) -> PyTree:
    """The tree with random numbers that are independent of those for any other `index`."""
    return _with_seeds(tree, lambda model: jax.random.fold_in(jax.random.key(model.seed), index))
