"""Fixed features whose weights have independent normal priors. A function is a sum over several bases."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.contrib.hsgp.spectral_densities import (
    spectral_density_matern,
    spectral_density_squared_exponential,
)
from numpyro.distributions import constraints

from ssmjax.core.checks import as_floats, check_whole
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.core.trigonometry import sine

Coordinates: TypeAlias = Sequence[Float[Array, "#point"]]
"""One vector for each coordinate of the state, then one for each input."""


def _tensor_product(factors: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), -1), factors)


def _per_dimension(value: Any, name: str, count: int) -> Any:
    value = as_floats(value, name)
    if value.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or one for each of {count} columns; got {value}.")
    return value * np.ones(count)


class Basis(Parameterized):
    """Features of some `columns` of the state and inputs, on the domain `center +- half_width`.

    Outside the domain, each feature keeps the value that it has at the edge.
    """

    half_width: Float[Array, " column"] = parameter(constraints.positive, learned=False)
    center: Float[Array, " column"] = parameter(learned=False)
    variance: Float[Array, ""] = parameter(constraints.positive, learned=False, scalar=True)
    columns: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        half_width: ArrayLike | Sequence[float],
        *,
        center: ArrayLike | Sequence[float] = 0.0,
        columns: Sequence[int] | None = None,
        variance: ArrayLike = 30.0,
    ) -> None:
        columns = range(np.size(half_width)) if columns is None else columns
        if np.ndim(columns) != 1 or not 0 < len(set(columns)) == len(columns):
            raise ValueError(
                f"columns must list one or more different positions, as in [0, 1]; got {columns}."
            )
        for column in columns:
            check_whole(column, "Each of columns", 0)
        self.columns = tuple(map(int, columns))
        self.half_width = _per_dimension(half_width, "half_width", len(columns))
        self.center = _per_dimension(center, "center", len(columns))
        self.variance = variance  # type: ignore[assignment]

    @property
    @abc.abstractmethod
    def num_features(self) -> int: ...

    @abc.abstractmethod
    def features(self, coordinates: Coordinates) -> Float[Array, "feature point"]: ...

    @abc.abstractmethod
    def weight_variances(self, hyperparameters: dict[str, Array]) -> Float[Array, " feature"]:
        """The prior variance of each weight, as a multiple of the noise's."""

    def hyperparameter_priors(self) -> dict[str, tuple[Array, float]]:
        """Each hyperparameter's log-normal prior: its median, and the standard deviation of its log."""
        return {"variance": (self.variance, 3.0)}

    def evaluate(
        self, weights: Float[Array, "output feature"], coordinates: Coordinates
    ) -> Float[Array, "output point"]:
        return weights @ self.features(coordinates)

    def project(
        self, values: Float[Array, "row point"], coordinates: Coordinates
    ) -> Float[Array, "row feature"]:
        """The product `values @ features.T`, found without building every feature."""
        weights = jnp.zeros((len(values), self.num_features), values.dtype)
        return jax.vjp(lambda weights: self.evaluate(weights, coordinates), weights)[1](values)[0]

    def gram(self, coordinates: Coordinates, seen: Bool[Array, " point"]) -> Float[Array, "feature feature"]:
        """The Gram matrix `features @ features.T`, over the points that were seen."""
        features = self.features(coordinates) * seen
        return features @ features.T

    def _positions(self, coordinates: Coordinates) -> list[Array]:
        """This basis's coordinates, from -1 to 1 across the domain."""
        return [
            jnp.clip((coordinates[column] - self.center[i]) / self.half_width[i], -1, 1)
            for i, column in enumerate(self.columns)
        ]


class LinearBasis(Basis):
    """A constant and a straight line in each column. Beside a `HilbertBasis`, it is the GP's mean.

    The lines run from -1 to 1 across the domain, and keep their edge values outside it.

    Args:
        half_width: half the width of the domain, in each column.
        center: the middle of the domain.
        columns: positions among the state's coordinates and then the inputs. By default the first ones,
            one for each entry of `half_width`.
        variance: the prior median of each weight's variance, as a multiple of the noise's.
    """

    @property
    def num_features(self) -> int:
        return len(self.columns) + 1

    def features(self, coordinates: Coordinates) -> Array:
        return jnp.stack(jnp.broadcast_arrays(1.0, *self._positions(coordinates)))

    def weight_variances(self, hyperparameters: dict[str, Array]) -> Array:
        return jnp.full(self.num_features, hyperparameters["variance"])


class HilbertBasis(Basis):
    """A Gaussian process as a sum of sines that vanish at the domain's edge (Solin and Särkkä 2020).

    Along a column with half width `L`, feature `j` is `sin(pi j (s - center + L) / (2 L)) / sqrt(L)`. The
    features of several columns are all the products of these. Each weight's prior variance is the kernel's
    spectral density at the feature's frequency. The variance and a lengthscale for each column are learned,
    under log-normal priors whose logs have standard deviations 3 and 1.

    Args:
        half_width: half the width of the domain, in each column. Leave room around the states.
        size: the number of sines along each column.
        order: gives a Matérn kernel of smoothness `order + 1/2`. None is the squared exponential.
        center: the middle of the domain.
        columns: positions among the state's coordinates and then the inputs. By default the first ones,
            one for each entry of `half_width`.
        variance: the prior median of the kernel's variance, as a multiple of the noise's.
        lengthscale: the prior median of each lengthscale. By default a third of `half_width`.

    Example:
        A GP of two states with 64 features, and one of the input that follows them:

            [HilbertBasis([4, 4], 8, order=2), HilbertBasis(3, 8, columns=[2])]
    """

    lengthscale: Float[Array, " column"] = parameter(constraints.positive, learned=False)
    size: tuple[int, ...] = eqx.field(static=True)
    order: int | None = eqx.field(static=True)

    def __init__(
        self,
        half_width: ArrayLike | Sequence[float],
        size: int | Sequence[int],
        *,
        order: int | None = None,
        center: ArrayLike | Sequence[float] = 0.0,
        columns: Sequence[int] | None = None,
        variance: ArrayLike = 30.0,
        lengthscale: ArrayLike | Sequence[float] | None = None,
    ) -> None:
        super().__init__(half_width, center=center, columns=columns, variance=variance)
        count = len(self.columns)
        sizes: Any = [size] * count if np.ndim(size) == 0 else size
        if len(sizes) != count:
            raise ValueError(f"size must be one number, or one for each of {count} columns; got {size}.")
        for each in sizes:
            check_whole(each, "size", 1)
        if order is not None:
            check_whole(order, "order", 0)
        self.size, self.order = tuple(map(int, sizes)), order if order is None else int(order)
        lengthscale = self.half_width / 3 if lengthscale is None else lengthscale
        self.lengthscale = _per_dimension(lengthscale, "lengthscale", count)

    @property
    def num_features(self) -> int:
        return math.prod(self.size)

    def _sines(self, coordinates: Coordinates) -> list[Array]:
        return [
            sine(jnp.arange(1, size + 1)[:, None] * (position + 1) / 4) / jnp.sqrt(self.half_width[i])
            for i, (size, position) in enumerate(zip(self.size, self._positions(coordinates), strict=True))
        ]

    def features(self, coordinates: Coordinates) -> Array:
        return _tensor_product(self._sines(coordinates))

    def evaluate(self, weights: Array, coordinates: Coordinates) -> Array:
        first, *rest = self._sines(coordinates)
        if not rest:
            return weights @ first
        # Summing over the first dimension last avoids building every feature.
        partial = weights.reshape(len(weights) * len(first), -1) @ _tensor_product(rest)
        return (partial.reshape(len(weights), len(first), -1) * first).sum(1)

    def gram(self, coordinates: Coordinates, seen: Array) -> Array:
        # In float32, the differences below could round to a matrix that is not positive definite.
        if len(self.size) == 1 or coordinates[0].dtype == jnp.float32:
            return super().gram(coordinates, seen)
        # 2 sin(j a) sin(k a) = cos((j - k) a) - cos((j + k) a), so few sums over the points give every entry.
        cosines = [
            sine((jnp.arange(2 * size + 1)[:, None] * (position + 1) + 1) / 4)
            for size, position in zip(self.size, self._positions(coordinates), strict=True)
        ]
        half = len(cosines) // 2
        sums = (_tensor_product(cosines[:half]) * seen) @ _tensor_product(cosines[half:]).T
        gram = sums.reshape(1, 1, -1) / jnp.prod(2 * self.half_width)
        for size in self.size:
            j, k = np.indices((size, size)) + 1
            gram = gram.reshape(len(gram), len(gram), 2 * size + 1, -1)
            gram = (gram[:, :, abs(j - k)] - gram[:, :, j + k]).swapaxes(1, 2)
            gram = gram.reshape(len(gram) * size, len(gram) * size, -1)
        return gram[..., 0]

    def hyperparameter_priors(self) -> dict[str, tuple[Array, float]]:
        return {**super().hyperparameter_priors(), "lengthscale": (self.lengthscale, 1.0)}

    def weight_variances(self, hyperparameters: dict[str, Array]) -> Array:
        count = len(self.size)
        # The spectral density is taken at the square roots of the Laplacian's eigenvalues.
        frequencies = jnp.pi * (np.indices(self.size).reshape(count, -1).T + 1) / (2 * self.half_width)
        scales = hyperparameters["variance"], hyperparameters["lengthscale"]
        if self.order is None:
            return jax.vmap(lambda w: spectral_density_squared_exponential(count, w, *scales))(frequencies)
        smoothness = self.order + 0.5
        return jax.vmap(lambda w: spectral_density_matern(count, smoothness, w, *scales))(frequencies)


def evaluate(
    bases: Sequence[Basis], weights: Float[Array, "output feature"], coordinates: Coordinates
) -> Float[Array, "output point"]:
    """The function's values at the points. Its `weights` run through the features of each basis in turn."""
    parts = jnp.split(weights, np.cumsum([basis.num_features for basis in bases])[:-1], axis=1)
    values = sum(basis.evaluate(part, coordinates) for basis, part in zip(bases, parts, strict=True))
    return jnp.broadcast_to(values, (len(weights), len(coordinates[0])))


def domain(bases: Sequence[Basis], count: int) -> tuple[Float[Array, " column"], Float[Array, " column"]]:
    """The lower and upper edge, for each of the first `count` columns, of the box that all bases cover."""
    low, high = jnp.full(count, -jnp.inf), jnp.full(count, jnp.inf)
    for basis in bases:
        columns = np.array(basis.columns)
        low = low.at[columns].max(basis.center - basis.half_width, mode="drop")
        high = high.at[columns].min(basis.center + basis.half_width, mode="drop")
    return low, high
