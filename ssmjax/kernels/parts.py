"""Kernels as the engine takes them: batches of small systems, joined into one block-diagonal system."""

import itertools
from collections.abc import Sequence
from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.kalman.blocks import Blocks


class Part(NamedTuple):
    """`count` independent systems with states of one `size`, over one step. The kernel is their sum."""

    transition: Float[Array, "size size count"]
    process_covariance: Float[Array, "size size count"]
    initial_covariance: Float[Array, "size size count"]
    observation: Float[Array, "size *output count"]
    diffuse: np.ndarray
    """Which entries of the first state have a flat prior, as size by count."""
    stationary: np.ndarray | None = None
    """In a kernel that wanders, the entries that have the same distribution at all times."""
    angular_frequency: Float[Array, "size count"] | None = None
    """How fast each entry rotates, which says how far the rounding of the times moves its phase."""
    level: np.ndarray | None = None
    """The diffuse entries that add a constant to the kernel when that is added to each of them."""

    @staticmethod
    def of(transition: Array, process_covariance: Array, initial_covariance: Array) -> "Part":
        """The usual part: seen through the first entry of each state, and nowhere diffuse."""
        size, _, count = transition.shape
        observation = jnp.asarray(np.eye(size, 1) * np.ones(count), dtype=transition.dtype)
        return Part(
            transition, process_covariance, initial_covariance, observation, np.zeros((size, count), bool)
        )

    def times(self, other: "Part") -> "Part":
        """The product of two stationary parts, system by system; a count of one is repeated."""

        def kron(left: Array, right: Array) -> Array:
            product = left[:, None, :, None] * right[None, :, None, :]
            return product.reshape(len(left) * len(right), len(left) * len(right), -1)

        left, right = _with_like_outputs([self.observation, other.observation])
        observation = (left[:, None] * right).reshape(
            len(left) * len(right), *jnp.broadcast_shapes(left.shape[1:], right.shape[1:])
        )
        # Written as a sum, since the usual difference from the stationary covariance cancels on short steps.
        kept = self.initial_covariance - self.process_covariance
        return Part(
            kron(self.transition, other.transition),
            kron(self.process_covariance, other.initial_covariance) + kron(kept, other.process_covariance),
            kron(self.initial_covariance, other.initial_covariance),
            observation,
            np.zeros((len(observation), observation.shape[-1]), bool),
        )

    def split(self) -> list["Part"]:
        return [jax.tree.map(itemgetter(np.s_[..., i : i + 1]), self) for i in range(self.diffuse.shape[1])]


def _with_like_outputs(observations: list[Array]) -> list[Array]:
    """The observations, with those of one output repeated for all, if any has several."""
    outputs = max(each.shape[1:-1] for each in observations)
    return [
        each[:, None].repeat(outputs[0], axis=1) if outputs and each.ndim == 2 else each
        for each in observations
    ]


def _grouped(arrays: Sequence[Any], library: ModuleType) -> tuple[Any, ...]:
    """One array for each size of state, smallest first. This alone decides the order of the whole state."""
    groups = itertools.groupby(sorted(arrays, key=len), len)
    return tuple(library.concatenate(list(group), axis=-1) for _, group in groups)


def in_state_order(arrays: Sequence[Any], library: ModuleType = jnp) -> Any:
    """One size-by-count array for each part, as a vector over the whole state, or one for each output."""
    groups = (group.swapaxes(0, -2) for group in _grouped(arrays, library))
    return library.concatenate([group.reshape(*group.shape[:-2], -1) for group in groups], axis=-1)


class Matrices(NamedTuple):
    """A kernel's whole system over one step."""

    transition: Blocks
    process_covariance: Blocks
    initial_covariance: Blocks
    observation: Float[Array, "*output state"]

    @staticmethod
    def of(parts: Sequence[Part]) -> "Matrices":
        return Matrices(
            Blocks(_grouped([part.transition for part in parts], jnp)),
            Blocks(_grouped([part.process_covariance for part in parts], jnp)),
            Blocks(_grouped([part.initial_covariance for part in parts], jnp)),
            in_state_order(_with_like_outputs([part.observation for part in parts])),
        )


class StateLayout(NamedTuple):
    """What each entry of a kernel's state is."""

    diffuse: np.ndarray
    """The mask of the entries that start from a flat prior."""
    anchored: np.ndarray
    """The mask of the entries that wander from a given distribution at the first time."""
    level: np.ndarray
    """The first part's `level` that there is, or no entry."""
    components: dict[str, np.ndarray]
    """The mask of each component, by name."""
    written_order: np.ndarray
    """The entries in the order in which the terms were written, and each system's together."""

    @staticmethod
    def of(named: Sequence[tuple[str, Part]]) -> "StateLayout":
        levels: list[Any]
        names, diffuse, stationary, places, levels, start = [], [], [], [], [], 0
        for name, part in named:
            shape = part.diffuse.shape
            names.append(np.full(shape, name))
            diffuse.append(part.diffuse)
            stationary.append(np.zeros(shape, bool) if part.stationary is None else part.stationary)
            places.append(start + np.arange(part.diffuse.size).reshape(shape, order="F"))
            is_first = part.level is not None and not any(map(np.any, levels))
            levels.append(part.level if is_first else np.zeros(shape, bool))
            start += part.diffuse.size
        owner, flat, settled, level, place = (
            in_state_order(each, np) for each in (names, diffuse, stationary, levels, places)
        )
        return StateLayout(
            flat, ~flat & ~settled, level, {name: owner == name for name, _ in named}, np.argsort(place)
        )
