"""What the switching filters share: a random walk of coefficients with one covariance for each regime."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.checks import is_concrete
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.states import Regimes
from ssmjax.core.linalg import matvec, safe_sqrt, square_root
from ssmjax.core.model import Inputs, Model, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.kalman.step import GaussianState, predict, project, update
from ssmjax.markov.logs import safe_log
from ssmjax.models.experts import Hedge, equal_log_weights
from ssmjax.models.regimes.base import regimes_of
from ssmjax.models.regimes.kim import Branches, Histories, kim_step


class RegimeVariances(NamedTuple):
    """The parameters of the Markov switching model (the paper's equations 3 to 5)."""

    covariances: Float[Array, "regime state state"]
    noise_variances: Float[Array, " regime"]
    transition: Float[Array, "regime regime"]


class RegressionRows(NamedTuple):
    """Consecutive rows of a series, and the coefficients and the regime at the first, before its value."""

    prior: GaussianState
    log_weights: Float[Array, " regime"]
    elapsed: Float[Array, " time"]
    """The time since the row before, which is zero for the first."""
    regressors: Float[Array, "time state"]
    y: Values


def log_probabilities(probabilities: Array) -> Array:
    """The logarithm, kept finite at zero."""
    return jnp.log(jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).tiny))


def elapsed_since(time: Float[Array, "*time"], t: Float[Array, "*time"]) -> Float[Array, "*time"]:
    """The time for which the coefficients drift. The prior is for the first row, so none passes before it."""
    return t - jnp.where(time == -jnp.inf, t, time)


def drift_and_update(
    coefficients: GaussianState, process_covariance: Array, regressors: Array, y: Array, noise_variance: Array
) -> tuple[GaussianState, Gaussian]:
    """The coefficients after `y`, and the prediction of `y`, by one Kalman step of a random walk."""
    coefficients = predict(coefficients, None, process_covariance)
    mean, variance = project(coefficients, regressors)
    return update(coefficients, regressors, y, noise_variance)[0], Gaussian(mean, variance + noise_variance)


drift_and_update_each = jax.vmap(drift_and_update, in_axes=(0, 0, None, None, None))
"""The same step for a stack of filters, each with its own process covariance."""


def copies(coefficients: GaussianState, count: int) -> GaussianState:
    """A stack of `count` copies of the coefficients' distribution."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), coefficients)


def kim_branches(
    regimes: RegimeVariances, rows: RegressionRows, tilts: Float[Array, "time regime"] | None = None
) -> Branches:
    """Kim's filter over the rows. A row's regime sets its noise, and the step from it to the next row.

    `tilts` are added to each row's log density under each regime.
    """

    def step(histories: Histories, row: tuple) -> tuple[Histories, Branches]:
        elapsed, moves, regressors, y, tilt = row

        def advance(coefficients: GaussianState, before: Array, now: Array) -> tuple:
            drift, noise = elapsed * regimes.covariances[before], regimes.noise_variances[now]
            coefficients, prediction = drift_and_update(coefficients, drift, regressors, y, noise)
            return coefficients, prediction.log_prob(y) + (0 if tilt is None else tilt[now]), None

        return kim_step(histories, safe_log(regimes.transition), moves, advance)

    first = Histories(copies(rows.prior, len(regimes.transition)), rows.log_weights)
    columns = rows.elapsed, jnp.arange(len(rows.y)) > 0, rows.regressors, rows.y, tilts
    return jax.lax.scan(step, first, columns)[1]


class RegimeRegression(Hedge, Model):
    """`y = coefficients . x + noise`, where the coefficients drift with one of `process_covariances`."""

    process_covariances: Float[Array, "regime state state"] = parameter(
        constraints.positive_semidefinite, role="variance"
    )
    noise_variance: Float[Array, ""] = parameter(
        constraints.positive, role="variance", scalar=True, default=1.0
    )
    intercept: bool = eqx.field(static=True, default=False, kw_only=True)
    initial_mean: Float[Array, " state"] | None = parameter(learned=False, default=None, kw_only=True)
    initial_covariance: Float[Array, "state state"] | None = parameter(
        constraints.positive_semidefinite, learned=False, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        shape = jnp.shape(self.process_covariances)
        if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
            raise ValueError(
                f"process_covariances must have shape (regimes, coefficients, coefficients), got {shape}. "
                "Stack one square matrix for each regime."
            )
        for name, wanted in (("initial_mean", shape[2:]), ("initial_covariance", shape[1:])):
            value = getattr(self, name)
            if value is not None and value.shape != wanted:
                raise ValueError(f"{name} has shape {value.shape}, but process_covariances needs {wanted}.")
        self.check_expert_count(shape[0])

    @property
    def num_regimes(self) -> int:
        return self.process_covariances.shape[-3]

    @property
    def input_size(self) -> int:
        return self.process_covariances.shape[-1] - self.intercept

    def prior(self) -> GaussianState:
        """The coefficients at the first row: standard normal, unless the model says otherwise."""
        size = self.process_covariances.shape[-1]
        return GaussianState(
            jnp.zeros(size) if self.initial_mean is None else self.initial_mean,
            jnp.eye(size) if self.initial_covariance is None else self.initial_covariance,
        )

    def regressors(self, t: Float[Array, "*time"], x: Array | None) -> Float[Array, "*time state"]:
        """The inputs, after a column of ones if there is an intercept."""
        ones = jnp.ones_like(t)[..., None]
        if x is None:
            return ones
        return jnp.concatenate([ones, x], axis=-1) if self.intercept else x

    def blend(self, weights: Float[Array, " regime"]) -> Float[Array, "state state"]:
        return (weights[:, None, None] * self.process_covariances).sum(0)

    def regimes(self) -> RegimeVariances:
        noise_variances = jnp.broadcast_to(self.noise_variance, self.num_regimes)
        return RegimeVariances(
            self.process_covariances, noise_variances, self.transition_matrix(self.num_regimes)
        )

    def infer_regimes(self, data: Observations) -> Regimes:
        """The regimes of the Markov switching model that the filters approximate, by Kim's filter."""
        return regimes_of(kim_branches(self.regimes(), self.rows(*data[:3])).as_chain(), self.num_regimes)

    def rows(self, t: Times, y: Values, x: Inputs) -> RegressionRows:
        log_weights = equal_log_weights(self.num_regimes)
        return RegressionRows(self.prior(), log_weights, jnp.diff(t, prepend=t[0]), self.regressors(t, x), y)

    def simulate(
        self,
        coefficients: GaussianState,
        time: Array,
        t: Times,
        x: Inputs,
        regimes: Int[Array, " time"],
        sigma: Array,
        keys: Sequence[PRNGKeyArray],
    ) -> Values:
        # One path onward from `time`, where `regimes` set the steps into the rows.
        regressors, (start_key, drift_key, noise_key) = self.regressors(t, x), keys
        standard = jax.random.normal(start_key, coefficients.mean.shape)
        start = coefficients.mean + matvec(square_root(coefficients.covariance), standard)
        roots = jax.vmap(square_root)(self.process_covariances)
        steps = matvec(roots[regimes], jax.random.normal(drift_key, regressors.shape))
        steps *= safe_sqrt(elapsed_since(jnp.append(time, t[:-1]), t))[:, None]
        return ((start + steps.cumsum(0)) * regressors).sum(-1) + sigma * jax.random.normal(
            noise_key, t.shape
        )


def check_optimizer(optimizer: object) -> None:
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ValueError(f"optimizer must be one from optax, as in optax.sgd(0.01); got {optimizer}.")


def check_definite(model: RegimeRegression, purpose: str) -> None:
    """Refuse a model in which a regime's process covariance is singular."""
    if not isinstance(model, RegimeRegression):
        raise ValueError(f"{purpose} needs a SwitchingRegression, got {type(model).__name__}.")
    for k, covariance in enumerate(np.asarray(model.process_covariances) if is_concrete(model) else ()):
        deviations = np.sqrt(np.abs(np.diagonal(covariance)))
        units = np.outer(deviations, deviations)
        if not deviations.all() or np.linalg.matrix_rank(covariance / units) < len(units):
            raise ValueError(
                f"process_covariances[{k}] is singular, and {purpose} needs it positive definite. "
                "Add a small variance to its diagonal."
            )
