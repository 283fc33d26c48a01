"""Joint draws from a linear-Gaussian system, before and after data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssmjax.core.linalg import matmul, matvec, safe_sqrt, square_root
from ssmjax.kalman import diffuse
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.smoother import smooth
from ssmjax.kalman.system import System


class Path(NamedTuple):
    signal: Float[Array, "time output"]
    noise: Float[Array, "time output"]


def draw(initial: AugmentedState, systems: System, key: PRNGKeyArray, scale: Float[Array, ""]) -> Path:
    """One path, with every standard deviation times `scale`. Diffuse directions stay at zero."""
    (mean, covariance), start = initial
    (length, outputs), size = systems.offset.shape, len(mean)
    # One call, since each takes long to compile.
    ends = np.cumsum([size, start.mean.size, length * size, length * outputs])
    of_state, of_start, shocks, of_noise = jnp.split(
        scale * jax.random.normal(key, (int(ends[-1]),)), ends[:-1]
    )

    state = mean[:, 0] + matvec(square_root(covariance), of_state)
    if start.mean.size:
        state += matvec(mean[:, 1:], diffuse.estimate(start, safe_sqrt(start.variance) * of_start))

    def step(state: Array, given: tuple[System, Blocks, Array]) -> tuple[Array, Array]:
        system, root, shock = given
        state = system.transition.times(state) + root.times(shock)
        state = state if system.shift is None else state + system.shift
        return state, system.offset + matvec(system.observation, state)

    block_roots = jax.vmap(jax.vmap(square_root, in_axes=-1, out_axes=-1))
    roots = Blocks(tuple(map(block_roots, systems.process_covariance.groups)))
    _, signal = jax.lax.scan(step, state, (systems, roots, shocks.reshape(length, size)))
    return Path(
        signal, matvec(jax.vmap(square_root)(systems.noise_covariance), of_noise.reshape(signal.shape))
    )


def undetermined(initial: AugmentedState, systems: System) -> Bool[Array, "time output"]:
    """Where the signal depends on a diffuse direction that is not identified, so that it cannot be drawn."""

    def step(mean: Array, system: System) -> tuple[Array, Array]:
        mean = system.transition.times(mean)
        return mean, matmul(system.observation, mean)

    return diffuse.Loadings.of(
        initial.start, jax.lax.scan(step, initial.conditional.mean, systems)[1]
    ).undetermined


def draw_given(
    initial: AugmentedState,
    systems: System,
    y: Float[Array, "time output"],
    key: PRNGKeyArray,
    scale: Float[Array, ""],
    *,
    parallel: bool = False,
) -> Path:
    """One path given `y`, as a prior path plus the smoothed difference (Durbin and Koopman 2002).

    The noise is a fresh draw, for use at the times where `y` is missing.
    """
    prior = draw(initial, systems, key, scale)
    conditional = initial.conditional
    centered = initial._replace(conditional=conditional._replace(mean=conditional.mean.at[:, 0].set(0)))
    systems = systems._replace(offset=jnp.zeros_like(systems.offset), shift=None)
    correction = smooth(
        centered, systems, y - prior.signal - prior.noise, rows=systems.observation, parallel=parallel
    )
    return Path(prior.signal + correction.mean, prior.noise)
