"""Maps from unconstrained numbers to one parameter, within its constraint and its prior's support."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import biject_to

from ssmjax.core.linalg import matmul, matvec, outer, square_root


def base_constraint(constraint: Constraint) -> Constraint:
    """The constraint on one event, without the wrapping that only groups independent ones."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def is_covariance(constraint: Constraint) -> bool:
    return isinstance(
        constraint, type(constraints.positive_semidefinite) | type(constraints.positive_definite)
    )


def is_real(constraint: Constraint) -> bool:
    return isinstance(base_constraint(constraint), type(constraints.real))


def implies(support: Constraint, constraint: Constraint) -> bool:
    """Whether every vector or matrix in a prior's `support` is known to meet the `constraint`."""
    if is_real(constraint) or type(support) is type(constraint):
        return True
    if is_covariance(constraint):
        return is_covariance(support) or isinstance(support, type(constraints.corr_matrix))
    takes_shares = getattr(constraint, "lower_bound", 1) <= 0 and getattr(constraint, "upper_bound", 1) >= 1
    return isinstance(support, type(constraints.simplex)) and takes_shares


def _intersection(constraint: Constraint, support: Constraint) -> Constraint:
    if is_real(support) or support.event_dim:
        return constraint
    if is_real(constraint):
        return support
    lower, upper = (
        [getattr(each, side) for each in (constraint, support) if hasattr(each, side)]
        for side in ("lower_bound", "upper_bound")
    )
    if lower and upper:
        return constraints.interval(jnp.maximum(lower[0], lower[-1]), jnp.minimum(upper[0], upper[-1]))
    if lower:
        return constraints.greater_than(jnp.maximum(lower[0], lower[-1]))
    return constraints.less_than(jnp.minimum(upper[0], upper[-1])) if upper else constraint


class Transform(abc.ABC):
    """One parameter's coordinates. A held entry keeps its start, and its coordinate has no effect."""

    held: Bool[Array, "*value"]
    moves: Bool[Array, "*coordinate"]
    """Which coordinates have an effect."""
    logarithmic: np.ndarray
    """Which coordinates are the logarithm of a distance to a bound, so that a shift is a rescaling."""
    linear: bool = False
    """Whether the coordinates are the values themselves, and so have the data's units."""

    @abc.abstractmethod
    def start(self) -> Float[Array, "*coordinate"]: ...

    @abc.abstractmethod
    def __call__(self, coordinates: Float[Array, "*coordinate"]) -> Float[Array, "*value"]: ...


class _Elementwise(Transform):
    def __init__(self, value: Array, held: Array, constraint: Constraint, support: Constraint) -> None:
        if getattr(constraint, "lower_bound", None) == 0 and not hasattr(constraint, "upper_bound"):
            held = held | (value == 0)
        allowed = _intersection(constraint, support)
        self.value, self.held, self.moves, self.bijection = value, held, ~held, biject_to(allowed)
        self.linear = is_real(allowed)
        self.logarithmic = np.full(value.shape, not self.linear)

    def start(self) -> Array:
        inside = jnp.where(self.held, self.bijection(jnp.zeros_like(self.value)), self.value)
        return self.bijection.inv(inside)

    def __call__(self, coordinates: Array) -> Array:
        return jnp.where(self.held, self.value, self.bijection(jnp.where(self.held, 0, coordinates)))


class _Joint(Transform):
    """NumPyro's own map, for a constraint that ties the entries together, as stationarity does."""

    def __init__(self, value: Array, held: Array, constraint: Constraint) -> None:
        self.value, self.held, self.bijection = value, held, biject_to(constraint)
        shape = self.bijection.inverse_shape(value.shape)
        rows = held.all(tuple(range(value.ndim - constraint.event_dim, value.ndim)))
        self.moves = jnp.broadcast_to(~rows.reshape(rows.shape + (1,) * (len(shape) - rows.ndim)), shape)
        self.logarithmic = np.zeros(shape, bool)

    def start(self) -> Array:
        return jnp.where(self.moves, self.bijection.inv(self.value), 0)

    def __call__(self, coordinates: Array) -> Array:
        return jnp.where(self.held, self.value, self.bijection(coordinates))


class _Simplex(Transform):
    """Each probability's logarithm, less that of its row's largest. A probability of zero stays zero."""

    def __init__(self, value: Array, held: Array) -> None:
        self.value, self.held = value, held | (value == 0)
        self.moves = ~self.held & (jnp.arange(value.shape[-1]) != value.argmax(-1, keepdims=True))
        self.logarithmic = np.zeros(value.shape, bool)

    def start(self) -> Array:
        return jnp.log(jnp.where(self.moves, self.value / self.value.max(-1, keepdims=True), 1))

    def __call__(self, coordinates: Array) -> Array:
        logits = jnp.where(self.value == 0, -jnp.inf, jnp.where(self.moves, coordinates, 0))
        return jnp.where(self.moves.any(-1, keepdims=True), jax.nn.softmax(logits), self.value)


class _InUnits(Transform):
    """Another map, for the value over its units."""

    def __init__(self, inner: Transform, units: Array) -> None:
        self.inner, self.units, self.held, self.moves = inner, units, inner.held, inner.moves
        self.logarithmic, self.linear = inner.logarithmic, inner.linear

    def start(self) -> Array:
        return self.inner.start()

    def __call__(self, coordinates: Array) -> Array:
        return self.units * self.inner(coordinates)


def _correlation(angles: Array, held: Array, wanted: Array) -> Array:
    """The correlations with the partial correlations `tanh(angles)`, save that those held are `wanted`."""
    index = jnp.arange(len(angles))

    def add_column(carry: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], None]:
        (root, rest), (j, angles, held, wanted) = carry, given
        held, below = held & (index > j), index > j
        solved = jnp.where(held, wanted - matvec(root, root[j]), 0) / rest[j]
        column = jnp.where(held, solved, rest * jnp.where(below, jnp.tanh(angles), index == j))
        rest = jnp.where(held, jnp.sqrt(jnp.where(held, rest**2 - solved**2, 1)), rest / jnp.cosh(angles))
        return (root + outer(column, index == j), rest), None

    first = jnp.zeros_like(angles), jnp.ones(len(angles), angles.dtype)
    (root, _), _ = jax.lax.scan(add_column, first, (index, angles.T, held.T, wanted.T))
    return matmul(root, root.T)


def _angles(correlation: Array) -> Array:
    root = square_root(correlation)
    later = jnp.cumsum(jnp.pad(root[:, :0:-1] ** 2, ((0, 0), (1, 0))), axis=1)[:, ::-1]
    return jnp.arcsinh(root / jnp.sqrt(jnp.where(np.tri(len(root), k=-1), later, 1)))


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


class _Covariance(Transform):
    """Log variances, then partial correlations, so that a change of units only shifts the former."""

    def __init__(self, value: Array, held: Array, support: Constraint) -> None:
        self.size, self.absent = value.shape[-1], _diagonal(value) == 0
        self.below = (..., *np.tril_indices(self.size, -1))
        held = held | self.absent[..., None]
        self.value, self.held = value, held | held.swapaxes(-1, -2)
        same_bounds = all(jnp.ndim(bound) == 0 for bound in jax.tree.leaves(support))
        self.variances = _Elementwise(
            _diagonal(value),
            _diagonal(self.held),
            constraints.nonnegative,
            support if same_bounds else constraints.real,
        )
        self.moves = jnp.concatenate([self.variances.moves, ~self.held[self.below]], axis=-1)
        self.logarithmic = np.broadcast_to(np.arange(self.moves.shape[-1]) < self.size, self.moves.shape)

    def _scales(self, variances: Array) -> Array:
        deviations = jnp.sqrt(jnp.where(self.absent, 1, variances))
        return outer(deviations, deviations)

    def start(self) -> Array:
        correlation = jnp.where(np.eye(self.size), 1, self.value / self._scales(_diagonal(self.value)))
        angles = jnp.vectorize(_angles, signature="(n,n)->(n,n)")(correlation)
        return jnp.where(self.moves, jnp.concatenate([self.variances.start(), angles[self.below]], -1), 0)

    def __call__(self, coordinates: Array) -> Array:
        scales = self._scales(self.variances(coordinates[..., : self.size]))
        angles = jnp.zeros_like(self.value).at[self.below].set(coordinates[..., self.size :])
        wanted = self.value / jnp.where(self.held & (self.value != 0), scales, 1)
        correlation = jnp.vectorize(_correlation, signature="(n,n),(n,n),(n,n)->(n,n)")(
            jnp.where(self.held, 0, angles), self.held, wanted
        )
        # A held entry that the others leave no room for is NaN, and must stay so.
        return jnp.where(self.held & ~jnp.isnan(correlation), self.value, correlation * scales)


def chosen_constraint(constraint: Constraint, support: Constraint, shape: tuple[int, ...]) -> Constraint:
    """The constraint that decides the kind of map: a prior's own if it ties entries and is the narrower."""
    constraint, support = base_constraint(constraint), base_constraint(support)
    if support.event_dim and implies(support, constraint):
        constraint = support
    return constraints.nonnegative if is_covariance(constraint) and shape[-1] == 1 else constraint


def transform_for(
    value: Array, held: Array, constraint: Constraint, support: Constraint, units: Array | None = None
) -> Transform:
    """The map for a parameter that starts at `value`, and whose prior has this `support`."""
    if units is not None and is_real(support):
        return _InUnits(transform_for(value / units, held, constraint, support), units)
    constraint, support = chosen_constraint(constraint, support, value.shape), base_constraint(support)
    if is_covariance(constraint):
        return _Covariance(value, held, support)
    if isinstance(constraint, type(constraints.simplex)):
        return _Simplex(value, held)
    if constraint.event_dim:
        return _Joint(value, held, constraint)
    return _Elementwise(value, held, constraint, support)
