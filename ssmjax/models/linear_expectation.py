"""The expectation step of EM for a linear system: the moments of three regressions, given the data."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssmjax.core.distributions.continuous import mask_covariance
from ssmjax.core.distributions.states import States
from ssmjax.core.linalg import ldl, matmul, matvec, outer, reciprocal
from ssmjax.core.observations import Observations


class Equation(NamedTuple):
    """`value = slopes @ regressors + noise`, at some rows. The regressors begin with a state."""

    slopes: Float[Array, "row value regressor"]
    covariance: Float[Array, "row value #value"]
    """A single column holds the variances of independent noise."""


class Scatter(NamedTuple):
    """The expected products of an equation's errors and its regressors, summed over each group of rows."""

    slopes: Float[Array, "group value regressor"]
    """Those that the errors are measured from."""
    seen: Bool[Array, "group value"]
    rows: Float[Array, " group"]
    errors: Float[Array, "group value #value"]
    mixed: Float[Array, "group value regressor"]
    regressors: Float[Array, "group regressor regressor"]

    @staticmethod
    def of(equation: Equation, value: Array, regressors: Array, covariances: tuple) -> "Scatter":
        """Each row as a group. `covariances` are the value's, its own with the state, and the state's."""
        (own, shared, state), seen = covariances, ~jnp.isnan(value)
        slopes, more = equation.slopes[..., : state.shape[-1]], (0, regressors.shape[-1] - state.shape[-1])
        error = jnp.where(seen, value - matvec(equation.slopes, regressors), 0)
        mixed = shared - matmul(slopes, state)
        if equation.covariance.shape[-1] == 1:
            own = jnp.diagonal(own, axis1=1, axis2=2) if jnp.ndim(own) else own
            errors = (error**2 + own - (slopes * (mixed + shared)).sum(-1))[..., None]
        else:
            errors = (
                outer(error, error) + own - matmul(mixed, slopes.mT) - matmul(slopes, (shared + 0 * mixed).mT)
            )
        mixed = outer(error, regressors) + jnp.pad(mixed, ((0, 0), (0, 0), more))
        products = outer(regressors, regressors) + jnp.pad(state, ((0, 0), more, more))
        return Scatter(equation.slopes, seen, jnp.ones(len(value)), errors, mixed, products)

    def grouped(self, first: Int[Array, " group"], groups: Int[Array, " row"]) -> "Scatter":
        sums = (jax.ops.segment_sum(each, groups, len(first)) for each in self[2:])
        return Scatter(self.slopes[first], self.seen[first], *sums)

    def log_density(self, equation: Equation) -> Float[Array, ""]:
        """The expected log density under another equation, up to a constant. Noiseless values add nothing."""
        change, variances = equation.slopes - self.slopes, equation.covariance[..., 0]
        moved = matmul(change, self.regressors) - self.mixed
        if equation.covariance.shape[-1] == 1:
            squares = self.errors[..., 0] + (change * (moved - self.mixed)).sum(-1)
        else:
            errors = self.errors + matmul(moved, change.mT) - matmul(change, self.mixed.mT)
            masked, identity = (
                jax.vmap(mask_covariance)(equation.covariance, self.seen),
                jnp.eye(change.shape[1]),
            )
            _, variances, whiten = jax.vmap(ldl, (0, None))(masked, identity)
            squares = (matmul(whiten, errors) * whiten).sum(-1)
        counted = self.seen & (variances != 0)
        logs = self.rows[:, None] * jnp.log(jnp.where(counted, variances, 1))
        return -0.5 * (logs + squares * reciprocal(variances, counted)).sum()


class LinearExpectation(eqx.Module):
    """A `LinearGaussian`'s log density of the states and the values, averaged over the smoothed states."""

    scatters: tuple[Scatter, Scatter, Scatter]
    """Of the first state, the steps and the values."""
    previous: Float[Array, " group"]
    rows: Observations
    """One row of each group, whose matrices serve for all of it."""

    @staticmethod
    def of(model: Any, data: Observations, states: States, groups: tuple | None) -> "LinearExpectation":
        previous, (mean, covariance, _) = jnp.append(data.t[0], data.t[:-1]), states
        first, step, value = model.equations(previous, data)
        known = jnp.column_stack([*([] if data.x is None else [data.x]), jnp.ones(len(mean))])
        before = jnp.maximum(jnp.arange(len(mean)) - 1, 0)
        cross = jnp.concatenate([covariance[:1], states.cross_covariance])
        start = jnp.where(jnp.array(model.diffuse), jnp.nan, mean[:1])
        scatters = [
            Scatter.of(
                step, mean, jnp.hstack([mean[before], known]), (covariance, cross, covariance[before])
            ),
            Scatter.of(value, data.y.reshape(len(mean), -1), jnp.hstack([mean, known]), (0, 0, covariance)),
        ]
        if groups is not None:
            scatters = [each.grouped(*groups) for each in scatters]
            previous, data = previous[groups[0]], data.rows(groups[0])
        nothing = jnp.zeros((1, mean.shape[1], 0)), jnp.zeros((1, 0, 0))
        return LinearExpectation(
            (Scatter.of(first, start, jnp.ones((1, 1)), (covariance[:1], *nothing)), *scatters),  # type: ignore[arg-type]
            previous,
            data,
        )

    def __call__(self, model: Any) -> Float[Array, ""]:
        return sum(map(Scatter.log_density, self.scatters, model.equations(self.previous, self.rows)))  # type: ignore[return-value]
