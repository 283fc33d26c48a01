"""An exact diffuse start, by de Jong's augmented filter with a square-root information regression.

The first state is `mean + basis @ start`, where `start` has a flat prior, or a proper one too vague for a
covariance to hold. The ordinary filter runs with one more column in its mean for each entry of `start`, so
that its errors are linear in `start`. What is left is the regression in this module.

The first rows of that regression are nearly collinear, which no covariance survives. So it is kept as a
triangular factor of the information, and rows enter by orthogonal transformations. The factor has a unit
diagonal and a variance for each row (Gentleman 1973), so that a row without noise is no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.linalg import divide, outer, solve_unit_upper
from ssmjax.kalman.step import Innovation
from ssmjax.kalman.terms import LikelihoodTerms

_ROUNDING = 32
"""How many times the precision a regressor may be off by, relative to the largest in its column."""


class Tolerance(NamedTuple):
    """What tells rounding error from information. Nothing is differentiated through it."""

    flat: Float[Array, " start"]
    """1 for an entry with a flat prior. Any other is identified by its prior."""
    peak: Float[Array, " start"]
    """The largest regressor so far in each column. With one for each, the columns' units do not matter."""
    error: Float[Array, " start"]
    """How far a regressor of each column may be off."""
    variance: Float[Array, ""]
    """The largest variance of a row so far. A combination of rows with more has magnified their errors."""
    count: Float[Array, ""]  # type: ignore[assignment]

    def after(self, regressors: Array, variance: Array, seen: Array, rounding: Array | None) -> "Tolerance":
        """The tolerance after more rows. A column, such as a wave, may be off by `rounding` at any size."""
        count = self.count + seen.sum()
        peak = jnp.maximum(self.peak, self.flat * jnp.abs(regressors).max(-1))
        error = jnp.finfo(peak.dtype).eps * (_ROUNDING + 8 * jnp.sqrt(count)) * peak
        if rounding is not None:
            error += jnp.pad(rounding, (0, len(peak)))[: len(peak)] * self.flat
        largest = jnp.maximum(self.variance, jnp.where(seen, variance, 0).max())
        return stop_gradient(Tolerance(self.flat, peak, jnp.maximum(self.error, error), largest, count))

    def joined(self, other: "Tolerance") -> "Tolerance":
        """The tolerance after the rows of both."""
        largest = jax.tree.map(jnp.maximum, self, other)
        return stop_gradient(largest._replace(count=self.count + other.count))

    def exceeded_by(self, values: Array, variance: Array, error: Array) -> Bool[Array, "..."]:
        """Whether the values of rows with this variance are more than rounding error."""
        magnified = (variance > self.variance) & (self.variance > 0)
        return jnp.abs(values) > error * jnp.sqrt(jnp.where(magnified, variance / self.variance, 1))


class DiffuseState(NamedTuple):
    """What is known of `start`: the entries of `factor @ start` are independent, and normal or still flat."""

    factor: Float[Array, "start start"]
    """Upper triangular, with ones on its diagonal."""
    mean: Float[Array, " start"]
    variance: Float[Array, " start"]
    identified: Float[Array, " start"]
    """1 for a row of `factor` that is normal. One that is still flat has 0, and zero mean and variance."""
    log_volume: Float[Array, ""]
    """The log determinant of the identified rows' Gram matrix, which is zero once all are identified."""
    tolerance: Tolerance

    @staticmethod
    def initial(num_flat: int, variances: Float[Array, " proper"]) -> "DiffuseState":
        """The prior: `num_flat` flat entries, and then some with these variances."""
        size, zero = num_flat + len(variances), jnp.zeros(())
        flat, zeros = jnp.asarray(np.arange(size) < num_flat, dtype=float), jnp.zeros(size)
        tolerance = Tolerance(flat, zeros, zeros, zero, zero)
        return DiffuseState(
            jnp.eye(size), zeros, jnp.pad(variances, (num_flat, 0)), 1 - flat, zero, tolerance
        )

    def without_information(self) -> "DiffuseState":
        """The same regression with no rows, and with every prior flat."""
        return DiffuseState.initial(self.mean.size, self.mean[:0])._replace(
            tolerance=self.tolerance._replace(count=jnp.zeros(()))
        )


class _Rows(NamedTuple):
    values: Float[Array, "start+1 row"]
    """The regressors, and last the value to explain."""
    variance: Float[Array, " row"]
    live: Bool[Array, " row"]


def _eliminate(rows: _Rows, j: Array, known: tuple, tolerance: Tolerance) -> tuple[_Rows, tuple]:
    """Clear column j of the rows into row j of the factor, by a Householder reflection.

    The pivot is the row that says most about the column (Powell and Reid 1969), so the variances may differ
    by any ratio. For one row, this is a Givens rotation.
    """
    (values, variance, live), (old, old_variance, identified, error) = rows, known
    index, column = jnp.arange(len(values)), values[j]
    informs = live & tolerance.exceeded_by(column, variance, error)
    strength = stop_gradient(jnp.where(informs, jnp.abs(column) / jnp.sqrt(variance), 0))
    swaps = jnp.where(identified, strength.max() * jnp.sqrt(old_variance) > 1, informs.any())
    chosen = swaps & (jnp.arange(len(column)) == jnp.argmax(strength))

    def pick(array: Array) -> Array:
        return jnp.where(chosen, array, 0).sum(-1)

    lead = jnp.where(swaps, pick(column), 1)
    pivot = jnp.where(swaps & (index > j), divide(pick(values), lead), old)
    pivot_variance = jnp.where(swaps, divide(divide(pick(variance), lead), lead), old_variance)
    # The factor's old row takes the pivot's place. If there was none, an observation is spent.
    spent = swaps & ~identified
    values = jnp.where(chosen, (jnp.where(spent, 0, lead) * old)[:, None], values)
    variance = jnp.where(chosen, lead * old_variance * lead, variance)

    column = jnp.where(identified | swaps, values[j], 0)
    values = values - outer(pivot, column)
    noisy = variance > 0
    gain = jnp.where(noisy, divide(pivot_variance * column, jnp.where(noisy, variance, 1)), 0)
    growth = 1 + (gain * column).sum()
    change = jnp.where(index > j, (values * gain).sum(-1) / growth, 0)
    values = values - outer(change / (1 + jax.lax.rsqrt(growth)), column)
    log_determinant = jnp.log(growth) + jnp.where(spent, jnp.log(2 * jnp.pi) + 2 * jnp.log(jnp.abs(lead)), 0)
    found = pivot + change, pivot_variance / growth, identified | swaps, log_determinant
    return _Rows(values, variance, live & ~(chosen & spent)), found


def _log_volume(factor: Float[Array, "start start"], identified: Bool[Array, " start"]) -> Float[Array, ""]:
    """The log of what turns the determinant of the identified columns into the pseudo-determinant of all."""

    def project_out(rows: Array, j: Array) -> tuple[Array, Array]:
        size = jnp.where(identified[j], stop_gradient(jnp.abs(rows[j]).max()), 1)
        row = rows[j] / size
        squared = jnp.where(identified[j], (row**2).sum(), 1)
        return rows - outer((rows * row).sum(-1) / squared, row), jnp.log(squared) + 2 * jnp.log(size)

    # From the last row up, each keeps its unit diagonal, so that none can vanish in rounding.
    rows = jnp.where(identified[:, None], factor, 0)
    logs = jax.lax.scan(project_out, rows, jnp.arange(len(factor)), reverse=True)[1]
    return jnp.where(identified.all(), 0, logs.sum())


def update(
    start: DiffuseState, innovations: Innovation, seen: Bool[Array, " row"], rounding: Array | None = None
) -> tuple[DiffuseState, LikelihoodTerms]:
    """The regression after any number of the ordinary filter's scalar innovations, and their terms."""
    errors, variance = innovations.error, innovations.variance
    if start.mean.size == 0:
        return start, LikelihoodTerms.of(errors[:, 0], variance, seen).total()
    tolerance = start.tolerance.after(errors[:, 1:].T, variance, seen, rounding)
    return _add_rows(start, _Rows(jnp.vstack([-errors[:, 1:].T, errors[:, 0]]), variance, seen), tolerance)


def join(early: DiffuseState, late: DiffuseState) -> DiffuseState:
    """What two regressions on different rows say together. `late` must have started with no information."""
    rows = _Rows(jnp.vstack([late.factor.T, late.mean]), late.variance, late.identified > 0)
    return _add_rows(early, rows, early.tolerance.joined(late.tolerance))[0]


def _add_rows(start: DiffuseState, rows: _Rows, tolerance: Tolerance) -> tuple[DiffuseState, LikelihoodTerms]:
    size = start.mean.size
    known = (
        jnp.column_stack([start.factor, start.mean]),
        start.variance,
        start.identified > 0,
        tolerance.error,
    )
    rows, (factor, variances, identified, logs) = jax.lax.scan(
        lambda rows, given: _eliminate(rows, *given, tolerance), rows, (jnp.arange(size), known)
    )
    log_volume = start.log_volume
    if size > 1:
        same = (identified == (start.identified > 0)).all()
        log_volume = jax.lax.cond(
            for_whole_batch(same),
            lambda: start.log_volume,
            lambda: jnp.where(same, start.log_volume, _log_volume(factor[:, :-1], identified)),
        )
    terms = LikelihoodTerms.of(rows.values[-1], rows.variance, rows.live).total()
    return (
        DiffuseState(
            factor[:, :-1], factor[:, -1], variances, identified.astype(float), log_volume, tolerance
        ),
        terms._replace(log_determinant=terms.log_determinant + logs.sum() + log_volume - start.log_volume),
    )


def _undetermined(start: DiffuseState, weights: Float[Array, "*row start"]) -> Bool[Array, "*row"]:
    """Whether `weights @ factor @ start` leans on a row that is flat, or known only to rounding."""
    tolerance, eps = start.tolerance, jnp.finfo(weights.dtype).eps
    # With fewer rows than columns, a weak row means that collinearity is hiding a flat one.
    crowded = (tolerance.count < (tolerance.peak > 0).sum()) & (start.identified == 0).any()
    least = jnp.where(crowded, 1e-2, _ROUNDING * eps**0.75) * tolerance.peak
    weak = (start.identified == 0) | (least * jnp.sqrt(start.variance) > jnp.sqrt(tolerance.variance))
    shares = weights * start.variance * weights
    before = tolerance.variance + jnp.cumsum(shares, -1) - shares
    return (weak & tolerance.exceeded_by(weights, before, tolerance.error)).any(-1)


def estimate(start: DiffuseState, shocks: Float[Array, " start"] | float = 0.0) -> Float[Array, " start"]:
    """The mean of `start`, or a draw given `shocks` with its variances. An entry still flat is zero."""
    return solve_unit_upper((start.mean + shocks)[None, ::-1], start.factor.T[::-1, ::-1])[0, ::-1]


class Loadings(NamedTuple):
    """Some linear functions of `start`, as weights on the independent entries of `factor @ start`."""

    weights: Float[Array, "*time row start"]
    undetermined: Bool[Array, "*time row"]

    @staticmethod
    def of(start: DiffuseState, mean: Float[Array, "*time row columns"]) -> "Loadings":
        """The loadings of a mean with columns: one step's, or a whole series'."""
        weights = mean[..., 1:]
        if start.mean.size == 0:
            return Loadings(weights, jnp.zeros(mean.shape[:-1], bool))
        weights = solve_unit_upper(weights.reshape(-1, start.mean.size), start.factor).reshape(weights.shape)
        return Loadings(weights, _undetermined(stop_gradient(start), stop_gradient(weights)))


def carried_covariance(
    start: DiffuseState, left: Float[Array, "*time i start"], right: Float[Array, "*time j start"]
) -> Float[Array, "*time i j"]:
    """The covariance that two sets of weights have through `start`."""
    return ((left * start.variance)[..., :, None, :] * right[..., None, :, :]).sum(-1)


def marginalize(
    start: DiffuseState, mean: Float[Array, "*time row columns"], covariance: Float[Array, "*time row row"]
) -> tuple[Float[Array, "*time row"], Float[Array, "*time row row"]]:
    """Integrate `start` out of a normal distribution. A row that it leaves open gets an infinite variance."""
    if start.mean.size == 0:
        return mean[..., 0], covariance
    weights, undetermined = Loadings.of(start, mean)
    infinite = undetermined[..., None] & jnp.eye(mean.shape[-2], dtype=bool)
    covariance = jnp.where(infinite, jnp.inf, covariance + carried_covariance(start, weights, weights))
    return mean[..., 0] + (weights * start.mean).sum(-1), covariance
