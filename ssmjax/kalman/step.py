"""The two halves of one Kalman step, for one scalar observation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.linalg import matvec, outer, reciprocal, vecmat
from ssmjax.kalman.blocks import Blocks


class GaussianState(NamedTuple):
    """A normal distribution over the state.

    The mean may have columns: several series then share one covariance, as a diffuse start needs.
    """

    mean: Float[Array, " state *columns"]
    covariance: Float[Array, "state state"]


class Innovation(NamedTuple):
    """What one observation added. Where it is missing, the error and the gain are zero."""

    error: Float[Array, "*columns"]
    variance: Float[Array, ""]
    gain: Float[Array, " state"]


def predict(
    state: GaussianState, transition: Blocks | None, process_covariance: Float[Array, "state state"]
) -> GaussianState:
    """Move the state one step on. A transition of None is the identity."""
    if transition is None:
        return GaussianState(state.mean, state.covariance + process_covariance)
    return GaussianState(
        transition.times(state.mean), transition.sandwich(state.covariance) + process_covariance
    )


def _read(observation: Float[Array, " state"], mean: Float[Array, " state *columns"]) -> Array:
    return (observation * mean).sum() if mean.ndim == 1 else vecmat(observation, mean)


def project(state: GaussianState, observation: Float[Array, " state"]) -> tuple[Array, Float[Array, ""]]:
    """The mean and variance of `observation . state`."""
    variance = (observation * vecmat(observation, state.covariance)).sum()
    return _read(observation, state.mean), jnp.where(variance < 0, 0, variance)


def update(
    state: GaussianState,
    observation: Float[Array, " state"],
    y: Float[Array, "*columns"],
    noise_variance: Float[Array, ""],
) -> tuple[GaussianState, Innovation]:
    """Condition on `y = observation . state + noise`. A NaN (in y's first column) changes nothing."""
    missing = jnp.isnan(y.ravel()[0])
    mean, variance = project(state, observation)
    variance = variance + noise_variance
    error = jnp.where(missing, 0, y - mean)
    # Taking P h and h' P apart damps the asymmetry that rounding leaves in P, as it does any other error.
    gain = matvec(state.covariance, observation) * reciprocal(variance, ~missing)
    covariance = state.covariance - outer(gain, vecmat(observation, state.covariance))
    if covariance.dtype == jnp.float32:
        # Joseph's form: zero in exact arithmetic, this term puts back what the subtraction rounded away.
        covariance = covariance - outer(matvec(covariance, observation) - noise_variance * gain, gain)
    shift = gain * error if error.ndim == 0 else outer(gain, error)
    return GaussianState(state.mean + shift, covariance), Innovation(error, variance, gain)
