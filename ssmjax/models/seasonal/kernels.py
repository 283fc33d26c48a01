"""The covariance of the normalised residuals within a window, and conditioning on part of that window.

A window is an array of rows by columns. `condition` takes a mask of what is seen in its first rows, and the
indices of the target rows. Shapes never depend on the mask, so a new pattern of gaps compiles nothing.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssmjax.core.distributions.continuous import mask_covariance
from ssmjax.core.linalg import matvec
from ssmjax.core.parameters import Parameterized, parameter

Seen: TypeAlias = Bool[Array, "row column"]
TargetRows: TypeAlias = Int[Array, " target"] | np.ndarray


def joint_toeplitz(lags: Any, left: Any, right: Any) -> Any:
    """The covariance of the rows `left` with the rows `right`, each flattened row by row (NumPy or JAX)."""
    two_sided = lags.__array_namespace__().concat([lags[:0:-1].swapaxes(1, 2), lags])
    blocks = two_sided[right - left[:, None] + len(lags) - 1]
    return blocks.swapaxes(1, 2).reshape(len(left) * lags.shape[1], len(right) * lags.shape[1])


def column_toeplitz(lags: Any, left: Any, right: Any) -> Any:
    """Each column's autocovariance between the rows `left` and `right`, as columns by `left` by `right`."""
    return lags.T[:, abs(right - left[:, None])]


def _cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _whiten(matrix: Array, root: Array) -> Array:
    """`matrix @ inverse(root).T`."""
    return jax.lax.linalg.triangular_solve(root, matrix, left_side=False, lower=True, transpose_a=True)


class FullConditional(NamedTuple):
    """The distribution of a window's target rows given the entries that are seen, under a `FullKernel`."""

    root: Float[Array, "seen seen"]
    whitened: Float[Array, "seen target column"]
    prior: Float[Array, "column column"]

    def mean(self, values: Float[Array, "row column"]) -> Float[Array, "target column"]:
        """The conditional mean (equation 8). `values` is zero where it is not seen."""
        return jnp.tensordot(solve_triangular(self.root, values.ravel(), lower=True), self.whitened, 1)

    def variance(self) -> Float[Array, "target column"]:
        return jnp.diagonal(self.prior) - (self.whitened**2).sum(0)

    def covariance(self) -> Float[Array, "target column column"]:
        return self.prior - jnp.einsum("sti,stj->tij", self.whitened, self.whitened)


class FullKernel(Parameterized):
    """The kernel of equation 6: `lags[k, i, j]` is the covariance of column i with j, k steps later."""

    lags: Float[Array, "lag column column"] = parameter(learned=False)
    lift: Float[Array, ""] = parameter(learned=False, default=0.0)
    """The jitter that makes the kernel positive definite. It counts towards the regularisation."""

    def _lifted(self) -> Array:
        return self.lags.at[0].add(self.lift * jnp.eye(self.lags.shape[1]))

    def lagged_covariance(self, lags: np.ndarray) -> Float[Array, "lag column column"]:
        return self.lags[lags]

    def condition(self, seen: Seen, targets: TargetRows, ridge: Array | float) -> FullConditional:
        lags, rows, mask = self._lifted(), np.arange(len(seen)), seen.ravel()
        covariance = joint_toeplitz(lags, rows, rows) + ridge * jnp.eye(len(mask))
        root = _cholesky(mask_covariance(covariance, mask))
        whitened = solve_triangular(root, mask[:, None] * joint_toeplitz(lags, rows, targets), lower=True)
        return FullConditional(root, whitened.reshape(len(mask), len(targets), -1), lags[0])

    def root(self) -> Array:
        rows = np.arange(len(self.lags))
        return _cholesky(joint_toeplitz(self._lifted(), rows, rows))

    def draw(self, root: Array, key: PRNGKeyArray) -> Float[Array, "row column"]:
        """A draw of a whole window from the prior."""
        return (root @ jax.random.normal(key, (len(root),))).reshape(self.lags.shape[:2])


class LowRankConditional(NamedTuple):
    """The distribution of a window's target rows given the entries that are seen, under a `LowRankKernel`.

    Given the shared factors the columns are independent, so only the factors need a joint posterior.
    """

    directions: Float[Array, "column rank"]
    own_precision: Float[Array, "column row row"]
    own_gain: Float[Array, "column target row"]
    own_variance: Float[Array, "column target"]
    """Each column's variance if the factors were known."""
    row_root: Float[Array, "rank row factor"]
    target_root: Float[Array, "rank target factor"]
    """With `row_root`, a square root of the factors' posterior covariance, less `innovation`."""
    innovation: Float[Array, "target rank rank"]
    """The factors' covariance at the targets, given the factors at the rows seen."""

    def mean(self, values: Float[Array, "row column"]) -> Float[Array, "target column"]:
        projected = self.directions.T @ matvec(self.own_precision, values.T)
        whitened = jnp.tensordot(projected, self.row_root, 2)
        at_rows, at_targets = (
            self.directions @ (root @ whitened) for root in (self.row_root, self.target_root)
        )
        return (at_targets + matvec(self.own_gain, values.T - at_rows)).T

    def _loadings(self, direction: Array, gain: Array) -> Float[Array, "target factor"]:
        """The slope of one column's targets in each whitened factor."""
        at_rows, at_targets = (
            jnp.tensordot(direction, root, 1) for root in (self.row_root, self.target_root)
        )
        return at_targets - gain @ at_rows

    def variance(self) -> Float[Array, "target column"]:
        shared = ((self.directions @ self.innovation) * self.directions).sum(-1)
        # A few columns at a time: the loadings of a thousand at once overflow the cache.
        uncertain = jax.lax.map(
            lambda column: (self._loadings(*column) ** 2).sum(-1),
            (self.directions, self.own_gain),
            batch_size=32,
        )
        return shared + (self.own_variance + uncertain).T

    def covariance(self) -> Float[Array, "target column column"]:
        shared = self.directions @ self.innovation @ self.directions.T
        loadings = jax.vmap(self._loadings)(self.directions, self.own_gain)
        own = jax.vmap(jnp.diag)(self.own_variance.T)
        return shared + own + jnp.einsum("itf,jtf->tij", loadings, loadings)


class LowRankKernel(Parameterized):
    """The kernel of equation 9: shared factors along `directions`, plus each column's autocovariance."""

    directions: Float[Array, "column rank"] = parameter(learned=False)
    shared: Float[Array, "lag rank rank"] = parameter(learned=False)
    own: Float[Array, "lag column"] = parameter(learned=False)
    lift: Float[Array, ""] = parameter(learned=False, default=0.0)
    """The jitter that makes `own` positive definite. It counts towards the regularisation."""

    def _lifted(self) -> Array:
        return self.own.at[0].add(self.lift)

    def lagged_covariance(self, lags: np.ndarray) -> Float[Array, "lag column column"]:
        return self.directions @ self.shared[lags] @ self.directions.T + jax.vmap(jnp.diag)(self.own[lags])

    def condition(self, seen: Seen, targets: TargetRows, ridge: Array | float) -> LowRankConditional:
        """The distribution of the `targets` given what is `seen`.

        It uses Woodbury's identity in square-root form, which never inverts the factors' covariance.
        """
        own, rows, directions = self._lifted(), np.arange(len(seen)), self.directions
        rank = directions.shape[1]
        size, identity = len(rows) * rank, jnp.eye(len(rows))

        def invert(block: Array, mask: Array) -> Array:
            root = _cholesky(mask_covariance(block + ridge * identity, mask))
            return cho_solve((root, True), identity * mask)

        precision = jax.vmap(invert)(column_toeplitz(own, rows, rows), seen.T)
        cross = column_toeplitz(own, targets, rows)
        gain = cross @ precision
        own_variance = own[0][:, None] - (gain * cross).sum(-1)

        pairs = directions[:, :, None] * directions[:, None, :]
        information = jnp.einsum("mpq,mrs->prqs", precision, pairs).reshape(size, size)
        prior = _cholesky(joint_toeplitz(self.shared, rows, rows))
        capacitance = _cholesky(jnp.eye(size) + prior.T @ information @ prior)
        whitened_cross = _whiten(joint_toeplitz(self.shared, targets, rows), prior)
        row_root, target_root = (
            _whiten(each, capacitance).reshape(count, rank, size).swapaxes(0, 1)
            for each, count in ((prior, len(rows)), (whitened_cross, len(targets)))
        )
        whitened_cross = whitened_cross.reshape(len(targets), rank, size)
        innovation = self.shared[0] - whitened_cross @ whitened_cross.mT
        return LowRankConditional(
            directions, precision, gain, own_variance, row_root, target_root, innovation
        )

    def root(self) -> tuple[Array, Array]:
        rows = np.arange(len(self.own))
        shared, own = joint_toeplitz(self.shared, rows, rows), column_toeplitz(self._lifted(), rows, rows)
        return _cholesky(shared), _cholesky(own)

    def draw(self, root: tuple[Array, Array], key: PRNGKeyArray) -> Float[Array, "row column"]:
        """A draw of a whole window from the prior."""
        (shared, own), (shared_key, own_key) = root, jax.random.split(key)
        factors = (shared @ jax.random.normal(shared_key, (len(shared),))).reshape(self.shared.shape[:2])
        noise = jax.random.normal(own_key, self.own.shape)
        return factors @ self.directions.T + jnp.einsum("mpq,qm->pm", own, noise)


ResidualKernel: TypeAlias = FullKernel | LowRankKernel
