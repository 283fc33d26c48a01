"""Keeping a learned period from buying likelihood with waves that the data cannot tell apart.

A diffuse likelihood holds the term -log|X' S^-1 X| / 2, where X is the regressors of the diffuse start. As a
wave nears the Nyquist frequency, another wave or the level, that term grows without bound whatever the data
is. The marginal likelihood (Francke, Koopman and de Vos 2010) adds log|X'X| / 2, which cancels it. The
penalty here is that correction, made zero wherever the waves are distinct.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssmjax.core.linalg import ldl
from ssmjax.core.model import Model, Times, Values
from ssmjax.core.observations import Observations

# In nats for one regressor: where the correction begins, where a wall keeps the period from waves that only
# rounding tells apart, and past which a period that starts there is held.
_FREE, _WALL, _HELD = 0.5, 3.5, 4.0


@runtime_checkable
class HasDiffuseRegressors(Protocol):
    """A kernel, which this layer may not import."""

    def diffuse_regressors(self) -> list[tuple[str | None, Callable[[Array], Array]]]: ...


def _periods(model: PyTree) -> Iterator[tuple[str, Callable, list[Callable]]]:
    """Each parameter that shapes diffuse regressors, with those and the rest of its kernel's."""
    for path, node in jax.tree.leaves_with_path(model, lambda node: isinstance(node, HasDiffuseRegressors)):
        found = node.diffuse_regressors() if isinstance(node, HasDiffuseRegressors) else []
        for i, (name, own) in enumerate(found):
            if name is not None:
                others = [other for _, other in found[:i] + found[i + 1 :]]
                yield f"{jax.tree_util.keystr(path, simple=True, separator='.')}.{name}", own, others


def periods_in(model: PyTree) -> list[str]:
    return [name for name, _, _ in _periods(model)]


def _collinearity(name: str, model: Model, t: Times, y: Values) -> Float[Array, " regressor"]:
    """The nats that each of a period's regressors gains by lying near the span of those before it."""
    own, others = next(found[1:] for found in _periods(model) if found[0] == name)
    columns = [regressors(t - t[0]) for regressors in (*others, own)]
    seen = ~jnp.isnan(y).reshape(len(t), -1).all(-1, keepdims=True)
    design = jnp.where(seen, jnp.hstack(columns), 0) / jnp.sqrt(jnp.maximum(seen.sum(), 1)).astype(t.dtype)
    ridge = (1e-8 + 200 * jnp.finfo(t.dtype).eps) * jnp.eye(design.shape[1])
    gram = jnp.matmul(design.T, design, precision="highest") + ridge
    pivots = jnp.maximum(ldl(gram, gram[:, :0])[1], ridge[0, 0])[-columns[-1].shape[1] :]
    # With no more values than regressors, nothing is told apart at any period.
    return jnp.where(seen.sum() > len(gram), -jnp.log(pivots) / 2, 0)


@functools.cache
def is_aliased(name: str) -> Callable[[Model, Observations], Float[Array, ""]]:
    """A function like a loss, which is one where this period cannot be learned, and otherwise zero."""
    return lambda model, data: (_collinearity(name, model, *data[:2]) > _HELD).any().astype(float)


class AliasingPenalty(eqx.Module):
    """A negative log likelihood, and the penalty on each period that is not `held`."""

    loss: Callable[..., Float[Array, ""]]
    held: dict[str, Array]

    def __call__(self, model: Model, data: Observations) -> Float[Array, ""]:
        total = self.loss(model, data)
        for name, held in self.held.items():
            nats = _collinearity(name, model, *data[:2])
            # The slope rises smoothly to one, and then cancels the gain exactly.
            bend = jnp.clip(nats - _FREE, 0, 1)
            penalty = bend * (nats - _FREE - bend / 2) + 20 * jnp.maximum(nats - _WALL, 0) ** 2
            total += jnp.where(held, 0, penalty.sum())
        return total
