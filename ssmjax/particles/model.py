"""What the particle methods need to know about a model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

Particles: TypeAlias = Float[Array, "state particle"]
PredictedParticles: TypeAlias = Float[Array, "size particle"]
LogWeights: TypeAlias = Float[Array, " particle"]
Observation: TypeAlias = Float[Array, "*output"]


class Adaptation(NamedTuple):
    """The two closed forms that let particles see an observation before they move (full adaptation)."""

    log_predictive: Callable[[PredictedParticles, Observation], LogWeights]
    """`(predicted, y)`: the log density of `y` with the new state integrated out."""
    draw: Callable[[PredictedParticles, Observation, Particles], Particles]
    """`(predicted, y, noise)`: a draw of the new state given `y`."""


def _also_takes_priors(method: Callable[..., Array]) -> Callable[..., Array]:
    """The method with `priors=` as another name for `predicted=`, since an earlier release called it so."""

    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Array:
        alias = {"predicted": keywords.pop("priors")} if "priors" in keywords else {}
        return method(*arguments, **keywords, **alias)

    return call


class ParticleModel(NamedTuple):
    """A state-space model as functions of all particles at once, which lie along the last axis.

    Randomness arrives as standard normal `noise` in the particles' shape, so that it can be drawn before
    the loop over time. A `y` that is all NaN never reaches these functions; one that is partly NaN does.
    """

    state_size: int
    start: Callable[[Particles], Particles]
    """`(noise)`: a draw of the state one step before the first observation."""
    advance: Callable[[Particles, Any], PredictedParticles]
    """`(states, x)`: all that the next state's distribution depends on, such as its mean."""
    draw: Callable[[PredictedParticles, Particles], Particles]
    """`(predicted, noise)`: a draw of the next state."""
    log_transition: Callable[[PredictedParticles, Float[Array, "state 1"]], LogWeights]
    """`(predicted, state)`: the log density of one next state from each particle, up to a constant."""
    log_observation: Callable[[Particles, Observation], LogWeights]
    """`(states, y)`: the log density of `y`."""
    adaptation: Adaptation | None = None
    """Without it, particles are drawn from the transition and then weighed by `y`: the bootstrap filter."""

    @_also_takes_priors
    def weigh_before(self, predicted: PredictedParticles, y: Observation) -> LogWeights:
        if self.adaptation is None:
            return jnp.zeros_like(predicted[0])
        return _unless_missing(lambda y: self.adaptation.log_predictive(predicted, y), y, 0)  # type: ignore[union-attr]

    @_also_takes_priors
    def move(self, predicted: PredictedParticles, y: Observation, noise: Particles) -> Particles:
        bootstrap = self.draw(predicted, noise)
        if self.adaptation is None:
            return bootstrap
        return _unless_missing(lambda y: self.adaptation.draw(predicted, y, noise), y, bootstrap)  # type: ignore[union-attr]

    def weigh_after(self, states: Particles, y: Observation) -> LogWeights:
        if self.adaptation is not None:
            return jnp.zeros_like(states[0])
        return _unless_missing(lambda y: self.log_observation(states, y), y, 0)


def _unless_missing(function: Callable[[Observation], Array], y: Observation, default: Array | int) -> Array:
    missing = jnp.isnan(y).all()
    return jnp.where(missing, default, function(jnp.where(missing, 0, y)))
