"""Paths of the state under a stack of posterior draws: simulated onward, or smoothed."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.model import Inputs, Times, Values
from ssmjax.models.gpssm.dynamics import Draw, observe, particle_model
from ssmjax.models.gpssm.structure import Structure
from ssmjax.particles.gibbs import draw_trajectory
from ssmjax.particles.noise import normals

ParticleSets: TypeAlias = Float[Array, "draw state particle"]
StatePaths: TypeAlias = Float[Array, "time draw state particle"]

_LONGEST_GAP = 10_000
_SMOOTHER_WARMUP = 4


def _move(
    model: Structure, draws: Draw, states: ParticleSets, x: Array | None, key: PRNGKeyArray
) -> ParticleSets:
    def move(draw: Draw, states: Array, noise: Array) -> Array:
        particles = particle_model(model, draw)
        return particles.draw(particles.advance(states, x), noise)

    return jax.vmap(move)(draws, states, normals(key, states.shape))


def skip_gap(
    model: Structure, draws: Draw, states: ParticleSets, time: Array, t: Array, key: PRNGKeyArray
) -> ParticleSets:
    """The states of `time`, simulated on to one step before `t`; NaN unless `t` is whole steps later.

    The inputs of skipped steps are unknown, so a model with inputs can skip none.
    """
    gap = jnp.where(time == -jnp.inf, 0, t - time - 1)
    skipped = jnp.round(gap)
    valid = (jnp.abs(gap - skipped) < 1e-3) & (skipped == 0 if model.input_size else skipped >= 0)
    if not model.input_size:
        count = jnp.where(valid, jnp.minimum(skipped, _LONGEST_GAP), 0).astype(int)
        # A loop of unknown length has no reverse derivative, so none passes through a gap.
        arrays, rest = eqx.partition((model, draws, states), eqx.is_array)
        model, draws, later = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        later = jax.lax.fori_loop(
            0, count, lambda i, later: _move(model, draws, later, None, jax.random.fold_in(key, i)), later
        )
        states = jnp.where(count > 0, later, states)
    return jnp.where(valid, states, jnp.nan)


def simulate(
    model: Structure, draws: Draw, states: ParticleSets, time: Array, t: Times, x: Inputs, key: PRNGKeyArray
) -> StatePaths:
    """The simulated states at the ordered times `t`. They stay as they are until `t` passes `time`."""

    def step(
        current: tuple[ParticleSets, Array], row: tuple
    ) -> tuple[tuple[ParticleSets, Array], ParticleSets]:
        (states, time), (t, x, keys) = current, row
        moved = _move(model, draws, skip_gap(model, draws, states, time, t, keys[0]), x, keys[1])
        states = jnp.where(t > time, moved, states)
        return (states, jnp.maximum(t, time)), states

    return jax.lax.scan(step, (states, time), (t, x, jax.random.split(key, (len(t), 2))))[1]


def smooth(
    model: Structure, draws: Draw, y: Values, x: Inputs, key: PRNGKeyArray, count: int, num_particles: int
) -> StatePaths:
    """`count` trajectories given all of `y` for each draw, from a short chain of particle Gibbs."""

    def chain(row: tuple[Draw, PRNGKeyArray]) -> Array:
        particles = particle_model(model, row[0])

        def step(trajectory: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            trajectory = draw_trajectory(particles, trajectory, y, x, key, num_particles)
            return trajectory, trajectory[1:]

        unknown = jnp.full((len(y) + 1, model.state_size), jnp.nan, float)
        return jax.lax.scan(step, unknown, row[1])[1][_SMOOTHER_WARMUP:]

    keys = jax.random.split(key, (len(draws.weights), _SMOOTHER_WARMUP + count))
    return jax.lax.map(chain, (draws, keys)).transpose(2, 0, 3, 1)


def at_times(
    model: Structure,
    draws: Draw,
    paths: StatePaths,
    t: Times,
    t_new: Times,
    x_new: Inputs,
    key: PRNGKeyArray,
) -> StatePaths:
    """The paths over `t` at the times `t_new`: simulated after their end, and NaN before their start."""
    order = jnp.argsort(t_new)
    x_ordered = None if x_new is None else x_new[order]
    future = simulate(model, draws, paths[-1], t[-1], t_new[order], x_ordered, key)[jnp.argsort(order)]
    rows = jnp.round(t_new - t[0]).astype(int)
    past = jnp.where((rows >= 0)[:, None, None, None], paths[jnp.clip(rows, 0, len(t) - 1)], jnp.nan)
    return jnp.where((t_new > t[-1])[:, None, None, None], future, past)


def signals(model: Structure, draws: Draw, paths: StatePaths) -> Float[Array, "time draw output particle"]:
    """The observation's mean along each path."""
    return jax.lax.map(lambda states: jax.vmap(lambda *row: observe(model, *row))(draws, states), paths)
