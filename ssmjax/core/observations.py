"""The record of a series that the verbs hand down to a model."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Observations(NamedTuple):
    """A series, or without the time axis, one row of it. Any field but `t` may be None."""

    t: Float[Array, "*time"]
    y: Any
    """The values, with NaN where one is missing. Times to forecast have None."""
    x: Any = None
    y_variance: Any = None
    """The squared error bars, in the shape of `y`."""

    @staticmethod
    def of(t: Array, y: Array | None, x: Any, y_variance: Array | None = None) -> "Observations":
        """The record of a model method's arguments, which may come by the convention of `passed_to`."""
        return Observations(t, y, *x) if isinstance(x, tuple) else Observations(t, y, x, y_variance)

    def passed_to(self, method: Callable, *before: Any, after: tuple = ()) -> Any:
        """The result of `method(*before, t, y, x, *after, y_variance=...)`, without `y` if that is None.

        A user's method with no `y_variance` argument gets any error bars as `x=(x, y_variance)`.
        """
        x, named = self.x, {}
        if self.y_variance is not None and _names_error_bars(getattr(method, "__func__", method)):
            named = {"y_variance": self.y_variance}
        elif self.y_variance is not None:
            x = _InputsAndErrorBars(x, self.y_variance)
        return method(*before, self.t, *(() if self.y is None else (self.y,)), x, *after, **named)

    def rows(self, chosen: Any) -> "Observations":
        """The same record with every field indexed by `chosen`."""
        return jax.tree.map(lambda column: column[chosen], self)

    def missing(self, output_shape: tuple[int, ...]) -> "Observations":
        """The same times and inputs, with NaN for every value."""
        return self._replace(y=jnp.full((*jnp.shape(self.t), *output_shape), jnp.nan))


class _InputsAndErrorBars(NamedTuple):
    inputs: Array | None
    variance: Array


@functools.lru_cache(256)
def _names_error_bars(function: Callable) -> bool:
    return "y_variance" in inspect.signature(function).parameters
