"""NumPyro's distributions as pytrees whose leaves come in the same order in every process.

NumPyro flattens them in the order of a set, so one process's mean may be another's scale.
"""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree
from numpyro.distributions import Distribution


class _Ordered(eqx.Module):
    family: Any = eqx.field(static=True)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    data: dict[str, Any]


def is_unordered(node: Any) -> bool:
    return isinstance(node, Distribution) and type(node).tree_flatten is Distribution.tree_flatten


def ordered(tree: PyTree) -> PyTree:
    def convert(node: Any) -> Any:
        if not is_unordered(node):
            return node
        data, settings = node.tree_flatten()
        return _Ordered(
            type(node),
            tuple(sorted(zip(node.gather_pytree_aux_fields(), settings, strict=True))),
            ordered(dict(zip(node.gather_pytree_data_fields(), data, strict=True))),
        )

    return jax.tree.map(convert, tree, is_leaf=is_unordered)


def restored(tree: PyTree) -> PyTree:
    """The inverse of `ordered`."""

    def convert(node: Any) -> Any:
        if not isinstance(node, _Ordered):
            return node
        family, settings, data = node.family, dict(node.settings), restored(node.data)
        return family.tree_unflatten(
            tuple(settings[name] for name in family.gather_pytree_aux_fields()),
            tuple(data[name] for name in family.gather_pytree_data_fields()),
        )

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, _Ordered))
