"""One sweep of the Gibbs sampler (Svensson et al. 2016, Algorithm 1)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssmjax.core.model import Inputs
from ssmjax.models.gpssm.basis import Basis
from ssmjax.models.gpssm.dynamics import (
    Draw,
    advance,
    coordinates,
    observe,
    particle_model,
)
from ssmjax.models.gpssm.regression import (
    CovariancePrior,
    Hyperparameters,
    as_matrix,
    covariance_noise_shape,
    draw_covariance,
    draw_regression,
    factorize,
    log_evidence,
    metropolis,
    prior_medians,
    summarize,
    weight_variances,
)
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import Trajectory, draw_trajectory
from ssmjax.particles.noise import uniforms


class Unknowns(NamedTuple):
    """Everything that is sampled. The observation's hyperparameters have one row per output."""

    trajectory: Trajectory
    draw: Draw
    transition: Hyperparameters
    observation: Hyperparameters


class PerStep(NamedTuple):
    """A number for each Metropolis step, such as its size or its probability of acceptance."""

    transition: Float[Array, " hyperparameter"]
    observation: Float[Array, "output hyperparameter"]
    stretch: Float[Array, " step"]


def process_noise(model: Structure) -> Array | CovariancePrior:
    noise = model.process_covariance
    return noise if isinstance(noise, CovariancePrior) else as_matrix(noise, model.state_size)


def _output_noise(model: Structure, output: Array) -> Array | CovariancePrior:
    """One output's noise, as a covariance of size one or its prior."""
    noise = model.noise_variance
    if isinstance(noise, CovariancePrior):
        return CovariancePrior(jnp.broadcast_to(noise.scale, (model.num_outputs,))[output], noise.df)
    return jnp.broadcast_to(noise, (model.num_outputs,))[output].reshape(1, 1)


def draw_parameters(
    model: Structure,
    current: Unknowns,
    y: Float[Array, "time output"],
    x: Inputs,
    step_sizes: PerStep,
    key: PRNGKeyArray,
) -> tuple[Unknowns, PerStep]:
    """Steps 4 to 6: everything but the trajectory, given the trajectory."""
    before, states = current.trajectory[:-1], current.trajectory[1:]
    keys, outputs = jax.random.split(key, model.num_outputs + 1), jnp.arange(model.num_outputs)
    f, acceptance = draw_regression(
        model.transition,
        process_noise(model),
        coordinates(before.T, x),
        states,
        current.transition,
        step_sizes.transition,
        keys[0],
    )

    def draw_function(output: Array, y: Array, *rest: Any) -> tuple:
        noise = _output_noise(model, output)
        return draw_regression(model.observation_bases, noise, list(states.T), y[:, None], *rest)

    def draw_noise(output: Array, errors: Array, key: PRNGKeyArray) -> Array:
        scatter, count = jnp.nansum(errors**2).reshape(1, 1), (~jnp.isnan(errors)).sum()
        return draw_covariance(
            _output_noise(model, output), scatter, count, *uniforms(key, covariance_noise_shape(1))
        )[0, 0]

    if not model.observation_bases:
        noise_variance = jax.vmap(draw_noise)(outputs, y.T - observe(model, None, states.T), keys[1:])
        draw = Draw(f.weights, f.covariance, noise_variance)
        return Unknowns(current.trajectory, draw, f.hyperparameters, []), step_sizes._replace(
            transition=acceptance
        )
    g, accepted = jax.vmap(draw_function)(outputs, y.T, current.observation, step_sizes.observation, keys[1:])
    draw = Draw(f.weights, f.covariance, g.covariance[:, 0, 0], g.weights[:, 0])
    drawn = Unknowns(current.trajectory, draw, f.hyperparameters, g.hyperparameters)
    return drawn, step_sizes._replace(transition=acceptance, observation=accepted)


def stretch_errors(
    model: Structure,
    current: Unknowns,
    y: Float[Array, "time output"],
    x: Inputs,
    step_sizes: Float[Array, " step"],
    key: PRNGKeyArray,
) -> tuple[Trajectory, Float[Array, " step"]]:
    """Metropolis steps that scale the distance of all states from `y`, with A, Q and R integrated out.

    States and a small R hold each other in place, so that drawing them in turn hardly moves either.
    """
    prior, outputs = model.noise_variance, model.num_outputs
    assert isinstance(prior, CovariancePrior)
    errors, counts = jnp.nan_to_num(current.trajectory[1:, :outputs] - y), (~jnp.isnan(y)).sum(0)
    variances = weight_variances(model.transition, current.transition)

    def stretched(log_factor: Array) -> Trajectory:
        return current.trajectory + jnp.expm1(log_factor) * jnp.pad(
            errors, ((1, 0), (0, model.state_size - outputs))
        )

    def log_density(log_factor: Array) -> Array:
        trajectory = stretched(log_factor)
        *_, statistics = summarize(model.transition, coordinates(trajectory[:-1].T, x), trajectory[1:])
        dynamics = log_evidence(statistics, factorize(statistics, variances), process_noise(model))
        scatter = prior.scale + jnp.exp(2 * log_factor) * (errors**2).sum(0)
        return dynamics + (counts * log_factor - (prior.degrees(1) + counts) / 2 * jnp.log(scatter)).sum()

    [uniform] = uniforms(key, (2, len(step_sizes)))
    log_factor, acceptance = metropolis(log_density, jnp.zeros(1), step_sizes[:, None], uniform)
    return stretched(log_factor), acceptance


def first_step_sizes(model: Structure) -> PerStep:
    def count(bases: tuple[Basis, ...]) -> int:
        return len(ravel_pytree(prior_medians(bases))[0])

    stretches = model.observation is None and isinstance(model.noise_variance, CovariancePrior)
    return PerStep(
        jnp.ones(count(model.transition)),
        jnp.ones((model.num_outputs, count(model.observation_bases))),
        jnp.full(2 * stretches, 0.1, float),
    )


def one_step_means(model: Structure, current: Unknowns, x: Inputs) -> Float[Array, "time output"]:
    """What each state of the trajectory expects of the next observation."""
    return observe(model, current.draw, advance(model, current.draw, current.trajectory[:-1].T, x)).T


def sweep(
    model: Structure,
    current: Unknowns,
    y: Float[Array, "time output"],
    x: Inputs,
    step_sizes: PerStep,
    key: PRNGKeyArray,
    num_particles: int,
    loosen: Bool[Array, ""] | bool = False,
) -> tuple[Unknowns, PerStep]:
    """New values of all unknowns, and each Metropolis step's probability of acceptance.

    A first trajectory fits `y` too well, and a noise variance drawn from it would be too small for the
    states to move. `loosen`, which is for warm-up only, raises it to a share of the one-step error.
    """
    stretch_key, parameter_key, trajectory_key = jax.random.split(key, 3)
    stretches = step_sizes.stretch
    if len(stretches):
        trajectory, stretches = stretch_errors(model, current, y, x, stretches, stretch_key)
        current = current._replace(trajectory=trajectory)
    current, acceptance = draw_parameters(model, current, y, x, step_sizes, parameter_key)
    draw = current.draw
    if isinstance(model.noise_variance, CovariancePrior):
        floor = jnp.where(loosen, jnp.nanmean((y - one_step_means(model, current, x)) ** 2, 0) / 4, 0)
        noise_variance = jnp.maximum(draw.noise_variance, floor)
        draw = Draw(draw.weights, draw.process_covariance, noise_variance, draw.observation_weights)
    particles = particle_model(model, draw)
    trajectory = draw_trajectory(particles, current.trajectory, y, x, trajectory_key, num_particles)
    return current._replace(trajectory=trajectory, draw=draw), acceptance._replace(stretch=stretches)
