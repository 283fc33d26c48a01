"""The scales on which a series can be modelled: increasing maps from the real line to the data."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_LARGEST_EXPONENT = 40.0
_MARGIN = 1e-13
"""The least distance to a bound, as a share of the width, that a scale can tell."""


class _Map(NamedTuple):
    """One scale's maps. Each takes NumPy or jax.numpy, then an array."""

    to_data: Callable
    from_data: Callable
    slope: Callable
    """The derivative of `to_data`."""
    exponential: tuple[bool, bool] = (False, False)
    """Whether it grows exponentially below and above."""


def _exp(library: ModuleType, value: Any) -> Any:
    return library.exp(library.clip(value, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _logit(library: ModuleType, share: Any) -> Any:
    share = library.clip(share, _MARGIN, 1 - library.finfo(share.dtype).eps)
    return library.log(share / (1 - share))


_MAPS = {
    "identity": _Map(lambda _, v: v, lambda _, y: y, lambda xp, v: xp.ones_like(v)),
    "square root": _Map(
        lambda xp, v: v * xp.abs(v),
        lambda xp, y: xp.sqrt(xp.maximum(y, 1e-30)),
        lambda xp, v: 2 * xp.maximum(xp.abs(v), 1e-15),
    ),
    "log": _Map(_exp, lambda xp, y: xp.log(xp.maximum(y, 1e-17)), _exp, (False, True)),
    "mirrored log": _Map(
        lambda xp, v: -_exp(xp, -v),
        lambda xp, y: -xp.log(xp.maximum(-y, _MARGIN)),
        lambda xp, v: _exp(xp, -v),
        (True, False),
    ),
    "asinh": _Map(
        lambda xp, v: (_exp(xp, v) - _exp(xp, -v)) / 2,
        lambda xp, y: xp.arcsinh(y),
        lambda xp, v: (_exp(xp, v) + _exp(xp, -v)) / 2,
        (True, True),
    ),
    "logit": _Map(
        lambda xp, v: 1 / (1 + _exp(xp, -v)), _logit, lambda xp, v: 1 / (2 + _exp(xp, v) + _exp(xp, -v))
    ),
}


class Transforms(eqx.Module):
    """Several maps side by side on the last axis, each `origin + width * g(value)` for the g of its name."""

    names: tuple[str, ...] = eqx.field(static=True)
    origin: Float[Array, "*shape scale"]
    width: Float[Array, "*shape scale"]
    free_deviation: float = eqx.field(static=True, default=1.5)
    """How far an exponential scale follows a deviation before it goes on in a straight line."""
    margin: float = eqx.field(static=True, default=1e-4)
    """How near to a bound, as a share of the width, a value is taken to be when it lies on it."""

    def _each(self, part: str, values: Any, library: ModuleType) -> Any:
        maps = (getattr(_MAPS[name], part) for name in self.names)
        return library.stack([each(library, values[..., i]) for i, each in enumerate(maps)], axis=-1)

    def from_data(self, y: Float[Array, "*shape"], library: ModuleType = jnp) -> Float[Array, "*shape scale"]:
        edges = {"logit": (self.margin, 1 - self.margin), "mirrored log": (-np.inf, -self.margin)}
        low, high = zip(*(edges.get(name, (-np.inf, np.inf)) for name in self.names), strict=True)
        shares = library.clip(
            (y[..., None] - self.origin) / self.width, library.array(low), library.array(high)
        )
        return self._each("from_data", shares, library)

    def to_data(self, values: Float[Array, "*shape scale"]) -> Float[Array, "*shape scale"]:
        return self.origin + self.width * self._each("to_data", values, jnp)

    def slope(self, values: Float[Array, "*shape scale"], library: ModuleType = jnp) -> Array:
        """The derivative of `to_data`."""
        return self.width * self._each("slope", values, library)

    def damp_tails(self, deviation: Float[Array, "*shape scale"]) -> Float[Array, "*shape scale"]:
        """The deviation, shortened far out where the map is exponential, so that the data has a mean."""
        below, above = (
            jnp.array(each) for each in zip(*(_MAPS[name].exponential for name in self.names), strict=True)
        )
        excess = jnp.maximum(jnp.abs(deviation) - self.free_deviation, 0) * jnp.where(
            deviation < 0, below, above
        )
        return deviation - jnp.sign(deviation) * (excess - jnp.log1p(excess))
