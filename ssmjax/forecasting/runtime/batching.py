"""Running one function over many series: stacked where their shapes agree, and spread over the devices."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from ssmjax.core.progress import progress_bar
from ssmjax.tables.series import bucket

_MOST_SERIES = 16
_MOST_BYTES = 2**25
_ARRAY = (np.ndarray, np.generic, jax.Array, float)


class Pool:
    """Turns a tree's arrays into read-only NumPy arrays, and keeps one copy of those that are identical."""

    def __init__(self) -> None:
        self._arrays: dict[Hashable, np.ndarray] = {}

    def array(self, leaf: Any) -> Any:
        if not isinstance(leaf, _ARRAY):
            return leaf
        array = np.asarray(leaf)
        key = (array.dtype, array.shape, array.tobytes())
        if (shared := self._arrays.get(key)) is None:
            shared = self._arrays[key] = np.frombuffer(key[2], array.dtype).reshape(array.shape)
        return shared

    def share(self, tree: PyTree) -> PyTree:
        return jax.tree.map(self.array, tree)


def signature(tree: PyTree) -> tuple[list, Hashable]:
    """The leaves, and a key that is equal for trees that can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [np.asarray(leaf) if isinstance(leaf, _ARRAY) else leaf for leaf in leaves]
    kinds = tuple((leaf.shape, leaf.dtype) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)
    return leaves, (structure, kinds)


@functools.partial(jax.jit, static_argnames=("function", "settings", "structure", "constants", "mesh"))
def _run_stacked(
    arrays: list, function: Callable, settings: tuple, structure: Any, constants: tuple, mesh: Mesh | None
) -> PyTree:
    def one(arrays: list) -> PyTree:
        leaves = [
            constant if array is None else array for array, constant in zip(arrays, constants, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, leaves), *settings)

    def many(arrays: list) -> PyTree:
        if getattr(jax.tree.unflatten(structure, arrays)[0], "runs_alone", False):
            return jax.lax.map(one, arrays)
        if len(jax.tree.leaves(arrays)[0]) > 1:
            return jax.vmap(one)(arrays)
        # vmap would run both sides of every branch, which a lone series need not pay for.
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], arrays)))

    if mesh is None:
        return many(arrays)
    split = PartitionSpec("series")
    return jax.shard_map(many, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(arrays)


def _batch_size(count: int, series_bytes: int) -> tuple[int, Mesh | None]:
    devices = jax.local_devices()[:count]
    most = min(_MOST_SERIES, max(1, _MOST_BYTES // series_bytes))
    each = min(bucket(-(-count // len(devices)), 1), 1 << (most.bit_length() - 1))
    return each * len(devices), Mesh(np.array(devices), ("series",)) if len(devices) > 1 else None


def map_series(
    function: Callable,
    items: Sequence[tuple],
    *settings: Hashable,
    lengths: Sequence[int] | None = None,
    scratch_bytes: int = 0,
    progress: str | None = None,
) -> list[PyTree]:
    """`[function(*item, *settings) for item in items]`, compiled, in batches of a fixed size.

    Items of like `lengths` share a batch. `scratch_bytes` is the memory that one call needs beyond its item.
    """
    groups: dict[Hashable, list[tuple[int, list]]] = defaultdict(list)
    for index in range(len(items)) if lengths is None else np.argsort(lengths, kind="stable").tolist():
        leaves, key = signature(items[index])
        groups[key].append((index, leaves))
    results, pool = [None] * len(items), Pool()
    with progress_bar(progress or "", len(items), progress is not None) as advance:
        for members in groups.values():
            first, structure = members[0][1], jax.tree.structure(items[members[0][0]])
            constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in first)
            series_bytes = scratch_bytes + sum(leaf.nbytes for leaf in first if eqx.is_array(leaf))
            size, mesh = _batch_size(len(members), series_bytes)
            for start in range(0, len(members), size):
                batch = members[start : start + size]
                filled = [leaves for _, leaves in batch + batch[-1:] * (size - len(batch))]
                columns = zip(zip(*filled, strict=True), constants, strict=True)
                arrays = [np.array(column) if constant is None else None for column, constant in columns]
                output = _run_stacked(arrays, function, settings, structure, constants, mesh)
                outputs, output_structure = jax.tree.flatten(jax.device_get(output))
                for row, (index, _) in enumerate(batch):
                    own = [pool.array(each[row]) for each in outputs]
                    results[index] = jax.tree.unflatten(output_structure, own)
                advance(len(batch))
    return results
