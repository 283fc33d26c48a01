"""One sweep of the Gibbs sampler (Svensson et al. 2016, Algorithm 1)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssmjax.core.model import Inputs
from ssmjax.models.gpssm.basis import Basis
from ssmjax.models.gpssm.covariances import CovariancePrior, covariance_noise_shape, draw_covariance
from ssmjax.models.gpssm.dynamics import Draw, Unknowns, coordinates, observe, one_step_means, particle_model
from ssmjax.models.gpssm.hamiltonian import hamiltonian_move
from ssmjax.models.gpssm.metric import Curvature
from ssmjax.models.gpssm.moves import count_moves, move_trajectory
from ssmjax.models.gpssm.regression import draw_regression, prior_medians
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import draw_trajectory
from ssmjax.particles.noise import uniforms


class PerStep(NamedTuple):
    """A number for each Metropolis step, such as its size or its probability of acceptance."""

    transition: Float[Array, " hyperparameter"]
    observation: Float[Array, "output hyperparameter"]
    stretch: Float[Array, " step"]
    """The moves of the whole trajectory, which stretch its errors or its axes."""
    leapfrog: Float[Array, " step"]
    """One for the Hamiltonian move, if there is one."""


def draw_parameters(
    model: Structure,
    current: Unknowns,
    y: Float[Array, "time output"],
    x: Inputs,
    step_sizes: PerStep,
    key: PRNGKeyArray,
) -> tuple[Unknowns, PerStep]:
    """A draw of all else given the trajectory (steps 4 to 6), and the probabilities of acceptance."""
    before, states = current.trajectory[:-1], current.trajectory[1:]
    keys, outputs = jax.random.split(key, model.num_outputs + 1), jnp.arange(model.num_outputs)
    f, acceptance = draw_regression(
        model.transition,
        model.process_noise,
        coordinates(before.T, x),
        states,
        current.transition,
        step_sizes.transition,
        keys[0],
    )

    def draw_function(output: Array, y: Array, *rest: Any) -> tuple:
        noise = model.output_noise(output)
        return draw_regression(model.observation_bases, noise, list(states.T), y[:, None], *rest)

    def draw_noise(output: Array, errors: Array, key: PRNGKeyArray) -> Array:
        scatter, count = jnp.nansum(errors**2).reshape(1, 1), (~jnp.isnan(errors)).sum()
        return draw_covariance(
            model.output_noise(output), scatter, count, *uniforms(key, covariance_noise_shape(1))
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


def first_step_sizes(model: Structure, *, hamiltonian: bool = False) -> PerStep:
    def count(bases: tuple[Basis, ...]) -> int:
        return len(ravel_pytree(prior_medians(bases))[0])

    return PerStep(
        jnp.ones(count(model.transition)),
        jnp.ones((model.num_outputs, count(model.observation_bases))),
        jnp.full(count_moves(model), 0.1, float),
        jnp.full(int(hamiltonian), 0.2, float),
    )


def sweep(
    model: Structure,
    current: Unknowns,
    y: Float[Array, "time output"],
    x: Inputs,
    step_sizes: PerStep,
    key: PRNGKeyArray,
    num_particles: int,
    curvature: Curvature | None = None,
    num_leapfrog_steps: int = 0,
    inflate_noise: Bool[Array, ""] | bool = False,
) -> tuple[Unknowns, PerStep]:
    """New values of all unknowns, and each Metropolis step's probability of acceptance.

    With a `curvature`, the sweep begins with a Hamiltonian move.

    A first trajectory fits `y` too well, and a noise variance drawn from it would be too small for the
    states to move. `inflate_noise`, which is for warm-up only, raises it to a share of the one-step error.
    """
    move_key, parameter_key, trajectory_key, leapfrog_key = jax.random.split(key, 4)
    leapfrog = step_sizes.leapfrog
    if curvature is not None:
        trajectory, probability = hamiltonian_move(
            model, current, y, x, curvature, leapfrog[0], leapfrog_key, num_leapfrog_steps
        )
        current, leapfrog = current._replace(trajectory=trajectory), probability[None]
    moves = step_sizes.stretch
    if len(moves):
        trajectory, moves = move_trajectory(model, current, y, x, moves, move_key)
        current = current._replace(trajectory=trajectory)
    current, acceptance = draw_parameters(model, current, y, x, step_sizes, parameter_key)
    draw = current.draw
    if isinstance(model.noise_variance, CovariancePrior):
        floor = jnp.where(inflate_noise, jnp.nanmean((y - one_step_means(model, current, x)) ** 2, 0) / 4, 0)
        noise_variance = jnp.maximum(draw.noise_variance, floor)
        draw = Draw(draw.weights, draw.process_covariance, noise_variance, draw.observation_weights)
    particles = particle_model(model, draw)
    trajectory = draw_trajectory(particles, current.trajectory, y, x, trajectory_key, num_particles)
    return current._replace(trajectory=trajectory, draw=draw), acceptance._replace(
        stretch=moves, leapfrog=leapfrog
    )
