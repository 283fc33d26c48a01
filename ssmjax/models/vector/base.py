"""What the vector models share: a mean and a scale for each series, and first estimates from the data."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import ANY_INPUTS, as_floats, check_finite, check_inputs, is_concrete
from ssmjax.core.model import Model
from ssmjax.core.parameters import parameter
from ssmjax.core.parametric import ParametricModel
from ssmjax.core.solving import with_solver


def regress(xp: Any, design: Array, y: Array) -> Float[Array, "series column"]:
    """Each series' least-squares coefficients on the columns of `design`, around its own gaps."""
    gram = xp.einsum("tn,ti,tj->nij", 1.0 * ~xp.isnan(y), design, design, optimize=True)
    ridge = 1e-6 * xp.diag((design**2).sum(0)) + 1e-30 * xp.eye(design.shape[1])
    return xp.linalg.solve(gram + ridge, (xp.nan_to_num(y).T @ design)[..., None])[..., 0]


def mean_square(xp: Any, y: Array) -> Float[Array, " series"]:
    return xp.nansum(y**2, 0) / (~xp.isnan(y)).sum(0)


def yule_walker(xp: Any, y: Array, order: int) -> tuple[Array, Array]:
    """A stationary autoregression for centred values, with zeros in their gaps; and its errors'
    covariance."""
    size = y.shape[1]
    lagged = xp.hstack([xp.pad(xp.nan_to_num(y), ((lag, order - lag), (0, 0))) for lag in range(order + 1)])
    moments = lagged.T @ lagged / len(y)
    moments += 1e-3 * xp.diag(xp.diagonal(moments)) + 1e-12 * xp.eye(len(moments))
    slopes = xp.linalg.solve(moments[size:, size:], moments[size:, :size]).T
    covariance = moments[:size, :size] - slopes @ moments[size:, :size]
    return slopes.reshape(size, order, size).swapaxes(0, 1), (covariance + covariance.T) / 2


_compiled_build = eqx.filter_jit(lambda model: model.build())


class VectorModel(ParametricModel):
    """A model of several series whose parameters, where they are None, `fit` starts from the data."""

    takes_shape_from_data: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    mean: Float[Array, "*series"] | None = parameter(
        default=None, units=lambda own: own.sizes.reshape(own.mean.shape)
    )
    coefficients: Float[Array, "series input"] | None = parameter(default=None)
    scale: Float[Array, " series"] | None = parameter(
        constraints.positive, learned=False, default=None, ndim=1
    )
    """The size of each series, by which `fit` sets its steps. It has no effect on the model."""

    @property
    def sizes(self) -> Array:
        """`scale`, or ones where it is not set."""
        return jnp.ones(self._means.size) if self.scale is None else self.scale

    @property
    def _means(self) -> Array:
        if self._unset:
            raise ValueError(
                f"This {type(self).__name__} has no {self._unset[0]} yet. Use ssmjax.fit(model, t, y).model, "
                "or give all its parameters."
            )
        return self.mean  # type: ignore[return-value]

    @property
    def _unset(self) -> list[str]:
        return [name for name in ("mean", *self._needed) if getattr(self, name) is None]

    @property
    @abc.abstractmethod
    def _needed(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter that the model cannot do without, where -1 is the number of series."""

    @abc.abstractmethod
    def _estimates(self, xp: Any, t: Array, y: Array, x: Array | None, scale: Array) -> dict[str, Any]:
        """First values of the fields, from values that are centred and divided by `scale`."""

    def __check_init__(self) -> None:
        if self.mean is not None and self.mean.ndim > 1:
            raise ValueError(f"mean has shape {self.mean.shape}, but must hold one number for each series.")
        inputs = () if self.coefficients is None else self.coefficients.shape[-1:]
        count = None if self.mean is None else self.mean.size
        for name, shape in (self._needed | {"coefficients": (-1, *inputs), "scale": (-1,)}).items():
            if (value := getattr(self, name)) is None:
                continue
            if count is None and -1 in shape and value.ndim == len(shape):
                count = value.shape[shape.index(-1)]
            if value.shape != (wanted := tuple(count if each == -1 else each for each in shape)):
                raise ValueError(
                    f"{name} has shape {value.shape}, but needs {wanted}.".replace("None", "series")
                )

    @property
    def model(self) -> Model:  # type: ignore[override]
        """The model as one program, where each operation by itself would be compiled apart."""
        return with_solver(_compiled_build(self), self.solver)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self._means.shape

    @property
    def input_size(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.shape[-1]

    def started(self, t: Any, y: Any, x: Any) -> Self:
        if not self._unset and self.scale is not None:
            return self
        t, y = as_floats(t, "t"), as_floats(y, "y")
        if y.ndim not in (1, 2) or y.shape[:1] != t.shape:
            raise ValueError(
                f"y has shape {y.shape}, but must be times by series, and t has shape {t.shape}."
            )
        check_finite(y, "y", allow_nan=True)
        xp: Any = np if is_concrete(t, y, x) else jnp
        x = check_inputs(x, len(t), ANY_INPUTS)
        t, values, x = jax.tree.map(
            (lambda each: np.asarray(each, float)) if xp is np else jax.lax.stop_gradient,
            (t, y.reshape(len(t), -1), x),
        )
        for i in np.flatnonzero(~(np.fmax.reduce(values) > np.fmin.reduce(values))) if xp is np else ():
            raise ValueError(
                f"Column {i} of y has no two different values, so it has no variance. Leave it out."
            )
        mean = xp.nanmean(values, 0)
        scale = xp.sqrt(mean_square(xp, values - mean))
        found = {"mean": mean, "scale": scale} | self._estimates(xp, t, (values - mean) / scale, x, scale)
        found["mean"] = (mean + found.pop("mean_shift", 0)).reshape(y.shape[1:])
        return dataclasses.replace(
            self, **{name: each for name, each in found.items() if getattr(self, name) is None}
        )
