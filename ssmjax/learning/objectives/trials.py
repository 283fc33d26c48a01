"""Many independent series under one model, with some parameters shared and others their own."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssmjax.core.arguments import Data, check_observations
from ssmjax.core.checks import as_floats, is_concrete
from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameters, with_parameters
from ssmjax.learning.objectives.batches import sum_in_batches
from ssmjax.particles.seeded import independent_copy


def model_of_trial(model: PyTree, names: Iterable[str], index: Int[Array, ""] | int) -> PyTree:
    values = parameters(model)
    return with_parameters(model, {name: jnp.asarray(values[name])[index] for name in names})


class PerTrial(eqx.Module):
    """One model for each series, as `fit` and `infer` give with `per_trial`. `models[i]` is the i-th.

    Attributes:
        model: The model, with a leading axis of trials on the parameters in `names`.
        names: The parameters that each series has for itself.
    """

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)

    def __len__(self) -> int:
        return len(parameters(self.model)[self.names[0]])

    def __getitem__(self, index: Int[Array, ""] | int) -> Model:
        if is_concrete(index) and not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There are {len(self)} trials, so there is no trial {index}.")
        return model_of_trial(self.model, self.names, index)

    def each(self, function: Callable, *arguments: PyTree) -> PyTree:
        """`function(model, *arguments)` for each trial. The arguments and the result have trials first."""
        return jax.vmap(lambda index, *own: function(self[index], *own))(jnp.arange(len(self)), *arguments)


def _of_trial(series: Observations, axes: Observations, index: Int[Array, ""] | int) -> Observations:
    return jax.tree.map(
        lambda axis, each: each if axis is None else each[index],
        axes,
        series,
        is_leaf=lambda axis: axis is None,
    )


class TrialsLoss(eqx.Module):
    """The sum of `loss` over the trials. With a key, an unbiased estimate of it from `batch_size` of them."""

    loss: Callable[..., Float[Array, ""]]
    per_trial: tuple[str, ...] = eqx.field(static=True)
    axes: Observations = eqx.field(static=True)
    """For each field of the series: 0 if each trial has its own, and None if they share it."""
    batch_size: int | None = eqx.field(static=True, default=None)

    def __call__(
        self, model: Model, series: Observations, key: PRNGKeyArray | None = None
    ) -> Float[Array, ""]:
        def term(index: Array) -> Array:
            own = independent_copy(model_of_trial(model, self.per_trial, index), index)
            return self.loss(own, _of_trial(series, self.axes, index))

        series = jax.tree.map(jnp.asarray, series)
        count, length = series.y.shape[:2]
        if key is None or self.batch_size is None:
            return sum_in_batches(term, jnp.arange(count), length)
        chosen = jax.random.choice(key, count, (self.batch_size,), replace=False)
        return count / self.batch_size * sum_in_batches(term, chosen, length)


def _fill_padding(t: Array | np.ndarray, unused: Array | np.ndarray) -> Array | np.ndarray:
    """Give each row that only pads a series the time before it, or the series' first."""
    xp: Any = np if is_concrete(t, unused) else jnp
    padding = xp.isnan(t) & unused
    known = xp.where(padding, xp.argmin(padding, axis=1)[:, None], xp.arange(t.shape[1]))
    latest = np.maximum.accumulate(known, axis=1) if xp is np else jax.lax.cummax(known, axis=1)
    return xp.where(padding.all(1, keepdims=True), 0, xp.take_along_axis(t, latest, axis=1))


def check_trials(model: Model, t: Data, y: Data, x: Data, y_variance: Data) -> tuple[Observations, Any]:
    """The series as JAX arrays that suit the model, and the axis of trials in each of their fields."""
    if isinstance(y, list | tuple) and len({np.shape(each) for each in y}) > 1:
        raise ValueError("The series in y have different lengths. Pad the shorter ones with NaN.")
    t, y = as_floats(t, "t"), as_floats(y, "y")
    if y.ndim != 2 + len(model.output_shape) or not len(y):
        wanted = " by ".join(["trials", "times", *map(str, model.output_shape)])
        raise ValueError(f"With trials=True, y must be {wanted}; got shape {y.shape}.")
    xp: Any = np if is_concrete(y) else jnp
    unused = xp.isnan(y).reshape(*y.shape[:2], -1).all(-1)
    if t.ndim == 2:
        if t.shape != y.shape[:2]:
            raise ValueError(f"t has shape {t.shape}, but needs {y.shape[1:2]} or {y.shape[:2]}, as y has.")
        t = _fill_padding(t, unused)
    x_axis = None
    if x is not None:
        x = as_floats(x, "x")
        if x.shape[:2] == y.shape[:2] and x.shape != (y.shape[1], model.input_size):
            xp, x_axis = np if is_concrete(x, y) else jnp, 0
            x = xp.where(xp.isnan(x) & unused.reshape(unused.shape + (1,) * (x.ndim - 2)), 0, x)
    if y_variance is not None:
        y_variance = as_floats(y_variance, "y_variance")
        if y_variance.shape not in ((), y.shape[1:], y.shape):
            raise ValueError(
                f"y_variance has shape {y_variance.shape}, but needs {y.shape[1:]} or {y.shape}, as y has."
            )
        y_variance = (np if is_concrete(y_variance) else jnp).broadcast_to(y_variance, y.shape)
    t_axis, bars_axis = 0 if t.ndim == 2 else None, None if y_variance is None else 0
    series, axes = Observations(t, y, x, y_variance), Observations(t_axis, 0, x_axis, bars_axis)  # type: ignore[arg-type]
    for index in range(len(y) if is_concrete(series) else 0):
        try:
            check_observations(model, *_of_trial(series, axes, index))
        except ValueError as error:
            raise ValueError(f"In trial {index}: {error}") from None
    return jax.vmap(lambda own: check_observations(model, *own), (axes,), axes)(series), axes
