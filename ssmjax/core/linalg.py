"""Small linear algebra for the inside of a scan.

A call to BLAS or LAPACK stops XLA from compiling a loop as one kernel, which costs far more than the
arithmetic on small matrices. These functions only broadcast, multiply and sum.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def broadcasting(function: Callable) -> Callable:
    """The function with rank promotion allowed, as a derivative rule needs: it runs outside its verb."""

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    return wrapped


def matmul(left: Float[Array, "*batch i j"], right: Float[Array, "*batch j k"]) -> Float[Array, "*batch i k"]:
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def matvec(matrix: Float[Array, "*batch i j"], vector: Float[Array, "*batch j"]) -> Float[Array, "*batch i"]:
    return (matrix * vector[..., None, :]).sum(-1)


def vecmat(vector: Float[Array, "*batch i"], matrix: Float[Array, "*batch i j"]) -> Float[Array, "*batch j"]:
    return (vector[..., :, None] * matrix).sum(-2)


def outer(left: Float[Array, "*batch i"], right: Float[Array, "*batch j"]) -> Float[Array, "*batch i j"]:
    return left[..., :, None] * right[..., None, :]


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with value and gradient zero at and below zero."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


@jax.custom_jvp
def divide(top: Float[Array, "*shape"], bottom: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`top / bottom`. JAX's own derivative squares `bottom`, which may overflow in float32."""
    return top / bottom


@divide.defjvp
@broadcasting
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio = divide(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


@jax.custom_jvp
def stored(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same finite values. XLA computes a product again for each of its uses, but stores a quotient."""
    return values / (1 + 0 * values)


stored.defjvp(lambda primals, tangents: (stored(primals[0]), tangents[0]))


def reciprocal(variance: Float[Array, "*shape"], wanted: Array) -> Float[Array, "*shape"]:
    """One over a variance, or zero where it is not wanted or is itself zero."""
    wanted &= variance != 0
    return divide(wanted.astype(variance.dtype), jnp.where(wanted, variance, 1))


def solve_unit_upper(rows: Float[Array, "row n"], factor: Float[Array, "n n"]) -> Float[Array, "row n"]:
    """`rows @ factor^-1`, for an upper triangle with ones on its diagonal."""

    def step(rest: Array, j: Array) -> tuple[Array, Array]:
        return rest - outer(rest[:, j], factor[j]), rest[:, j]

    return jax.lax.scan(step, rows, jnp.arange(len(factor)))[1].T


def ldl(
    covariance: Float[Array, "n n"], right: Float[Array, "n k"]
) -> tuple[Float[Array, "n n"], Float[Array, " n"], Float[Array, "n k"]]:
    """Factor `covariance = L diag(D) L'` with a unit lower triangle L; return L, D and `L^-1 right`.

    The covariance may be singular: a pivot lost in rounding becomes zero.
    """
    size = len(covariance)
    index = jnp.arange(size)
    floor = size * jnp.finfo(covariance.dtype).eps * jnp.diagonal(covariance)

    def step(rest: Array, i: Array) -> tuple[Array, tuple]:
        here = (index == i).astype(rest.dtype)
        row = vecmat(here, rest)
        pivot = (row[:size] * here).sum()
        lost = pivot <= (floor * here).sum()
        column = jnp.where((index > i) & ~lost, row[:size] / jnp.where(lost, 1, pivot), 0)
        return rest - outer(column, row), (column + here, jnp.where(lost, 0, pivot))

    rest, (columns, pivots) = jax.lax.scan(step, jnp.hstack([covariance, right]), index)
    return columns.T, pivots, rest[:, size:]


def square_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower-triangular `R` with `R R' = covariance`, finite also where Cholesky's would fail."""
    lower, pivots, _ = ldl(covariance, covariance[:, :0])
    return lower * safe_sqrt(pivots)


def solve(covariance: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`covariance^-1 right` for a covariance. Where it is singular, this takes a generalised inverse."""
    _, pivots, inverse = ldl(covariance, jnp.eye(len(covariance), dtype=covariance.dtype))
    return matmul(inverse.T, matmul(inverse, right) * reciprocal(pivots, pivots > 0)[:, None])


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of any square matrix, by Gauss-Jordan elimination with row pivoting."""
    index = jnp.arange(len(matrix))

    def step(rows: Array, j: Array) -> tuple[Array, None]:
        column = rows[:, j]
        sizes = jnp.where(index >= j, jnp.abs(column), -1)
        best = index == jnp.where(sizes == sizes.max(), index, len(index)).min()
        pivot = jnp.where(best[:, None], rows, 0).sum(0)
        pivot, rows = pivot / pivot[j], jnp.where(best[:, None], rows[j], rows)
        return jnp.where((index == j)[:, None], pivot, rows - outer(rows[:, j], pivot)), None

    return jax.lax.scan(step, jnp.hstack([matrix, jnp.eye(len(matrix))]), index)[0][:, len(matrix) :]


@inverse.defjvp
@broadcasting
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = inverse(*primals)
    return value, -matmul(matmul(value, tangents[0]), value)
