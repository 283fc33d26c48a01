"""Running one function over many series: stacked where their shapes agree, and spread over the devices."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from ssmjax.core.compiling import Runs, bind
from ssmjax.core.progress import progress_bar
from ssmjax.tables.series import Series, pad

_MOST_SERIES = 16
FEW_SERIES = 64
"""Up to this many series of a model that `runs_alone` run one by one, to save compiling a batch."""
_MOST_BYTES = 2**25
_LITTLE_WORK = 25 * 10**6
"""The most work that is compiled without optimising, in steps times the numbers in a model and its state."""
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


def _is_series(node: Any) -> bool:
    return isinstance(node, Series)


def _kind(leaf: Any) -> Hashable:
    if _is_series(leaf):
        return tuple(None if column is None else (column.shape[1:], column.dtype) for column in leaf)
    return (leaf.shape, leaf.dtype) if isinstance(leaf, np.ndarray) else leaf


def signature(tree: PyTree, padded: bool = False) -> tuple[list, tuple[Any, tuple]]:
    """The leaves, and a key that is equal for trees that can be stacked, once `padded` if they will be."""
    leaves, structure = jax.tree.flatten(tree, _is_series if padded else None)
    leaves = [np.asarray(leaf) if isinstance(leaf, _ARRAY) else leaf for leaf in leaves]
    return leaves, (structure, tuple(map(_kind, leaves)))


def _stack(column: Sequence, length: int | None) -> Any:
    if length is not None and _is_series(column[0]):
        return jax.tree.map(lambda *each: np.array(each), *(pad(series, length) for series in column))
    return np.array(column) if isinstance(column[0], np.ndarray) else column[0]


def _run_stacked(function: Callable, items: tuple, settings: tuple, mesh: Mesh | None) -> PyTree:
    arrays, constants = eqx.partition(items, eqx.is_array)

    def one(arrays: PyTree) -> PyTree:
        return function(*eqx.combine(arrays, constants), *settings)

    def many(arrays: PyTree) -> PyTree:
        if len(jax.tree.leaves(arrays)[0]) > 1:
            return jax.lax.map(one, arrays) if items[0].runs_alone else jax.vmap(one)(arrays)
        # vmap would run both sides of every branch, which a lone series need not pay for.
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], arrays)))

    if mesh is None:
        return many(arrays)
    split = PartitionSpec("series")
    return jax.shard_map(many, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(arrays)


def _batch_size(count: int, series_bytes: int, runs_alone: bool) -> tuple[int, Mesh | None]:
    """How many series go in a batch, and the devices to spread it over.

    Each device gets one series or a full batch, since every other size would be another program.
    """
    devices = jax.local_devices()[:count]
    most = 1 << (min(_MOST_SERIES, max(1, _MOST_BYTES // series_bytes)).bit_length() - 1)
    each = 1 if count <= len(devices) * (FEW_SERIES if runs_alone else most // 2) else most
    return each * len(devices), Mesh(np.array(devices), ("series",)) if len(devices) > 1 else None


def map_series(
    function: Callable,
    items: Sequence[tuple],
    *settings: Hashable,
    lengths: Sequence[int],
    padded_length: int | None = None,
    scratch_bytes: int = 0,
    progress: str | None = None,
) -> list[PyTree]:
    """`[function(*item, *settings) for item in items]`, compiled, in batches. An item starts with its model.

    `lengths` says how many steps of work each item is, and those of like lengths share a batch. An item's
    `Series` gets its `padded_length` only as its batch runs. `scratch_bytes` is the memory that one call
    needs beyond its item.
    """
    groups: dict[tuple[Any, tuple], list[tuple[int, list]]] = defaultdict(list)
    for index in np.argsort(lengths, kind="stable").tolist():
        leaves, key = signature(items[index], padded_length is not None)
        groups[key].append((index, leaves))
    results, pool = [None] * len(items), Pool()
    with progress_bar(progress or "", len(items), progress is not None) as advance:
        for (structure, _), members in groups.items():
            first = jax.tree.leaves([_stack([leaf], padded_length) for leaf in members[0][1]])
            series_bytes = scratch_bytes + sum(leaf.nbytes for leaf in first if eqx.is_array(leaf))
            size, mesh = _batch_size(len(members), series_bytes, items[members[0][0]][0].runs_alone)
            steps = sum(lengths[index] for index, _ in members)
            numbers = sum(leaf.size for leaf in members[0][1] if eqx.is_array(leaf))
            runs = Runs.ONCE if steps * numbers <= _LITTLE_WORK else Runs.OFTEN
            for start in range(0, len(members), size):
                batch = members[start : start + size]
                filled = [leaves for _, leaves in batch + batch[-1:] * (size - len(batch))]
                columns = [_stack(column, padded_length) for column in zip(*filled, strict=True)]
                stacked = jax.tree.unflatten(structure, columns)
                output = bind(_run_stacked, function, stacked, settings, mesh, runs=runs, size=steps)()
                outputs, output_structure = jax.tree.flatten(jax.device_get(output))
                for row, (index, _) in enumerate(batch):
                    own = [pool.array(each[row]) for each in outputs]
                    results[index] = jax.tree.unflatten(output_structure, own)
                advance(len(batch))
    return results
