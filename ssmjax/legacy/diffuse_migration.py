"""Format 1 kept a diffuse start as a mean, a covariance and the projection onto what was still unknown."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmjax.core.linalg import ldl
from ssmjax.kalman import diffuse
from ssmjax.kalman.diffuse import DiffuseState
from ssmjax.kalman.step import Innovation


@jax.jit
def _convert(mean: Any, covariance: Any, unknown: Any, known: Any, seen: Any) -> DiffuseState:
    """Observe the `known` directions, decorrelated, from a flat start."""
    # This changes only the derivative: the known directions turn with a period.
    known = known - known @ unknown
    _, variances, rows = ldl(known @ covariance @ known.T, known)
    errors = jnp.column_stack([rows @ mean, -rows])
    return diffuse.update(
        DiffuseState.initial(len(mean), mean[:0]), Innovation(errors, variances, rows), seen
    )[0]


def _known(unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shares, directions = np.linalg.eigh(unknown)
    return directions.mT * (shares < 0.5)[..., None], shares < 0.5


def _over_members(function: Any, mean: np.ndarray) -> Any:
    for _ in range(mean.ndim - 1):
        function = jax.vmap(function)
    return function


def converted(mean: np.ndarray, covariance: np.ndarray, unknown: np.ndarray) -> DiffuseState:
    if mean.shape[-1] == 0:
        empty = DiffuseState.initial(0, jnp.zeros(0))
        return jax.tree.map(lambda leaf: np.zeros(mean.shape[:-1] + leaf.shape), empty)
    return jax.tree.map(
        np.asarray, _over_members(_convert, mean)(mean, covariance, unknown, *_known(unknown))
    )


def converted_slopes(moments: list[np.ndarray], slopes: list[np.ndarray]) -> DiffuseState:
    """The derivatives of `converted`, given those of its arguments along an axis before the entries'."""
    if moments[0].shape[-1] == 0:
        return converted(*slopes)

    def each(moments: list, known: tuple, slopes: list) -> DiffuseState:
        def along(tangent: list) -> DiffuseState:
            return jax.jvp(lambda *moved: _convert(*moved, *known), moments, tangent)[1]

        return jax.vmap(along)(slopes)

    return jax.tree.map(np.asarray, _over_members(each, moments[0])(moments, _known(moments[2]), slopes))
