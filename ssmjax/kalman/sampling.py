"""Joint draws from a linear-Gaussian system, before and after data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.linalg import matvec, square_root
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.smoother import smooth
from ssmjax.kalman.system import System


class Path(NamedTuple):
    signal: Float[Array, "time output"]
    noise: Float[Array, "time output"]


def draw(knowledge: AugmentedState, systems: System, key: PRNGKeyArray, spread: Float[Array, ""]) -> Path:
    """One path, with every standard deviation times `spread`. Diffuse directions stay at zero."""
    (mean, covariance), start = knowledge
    (length, outputs), size = systems.offset.shape, len(mean)
    # One call, since each takes long to compile.
    ends = np.cumsum([size, start.mean.size, length * size, length * outputs])
    of_state, of_start, shocks, of_noise = jnp.split(
        spread * jax.random.normal(key, (int(ends[-1]),)), ends[:-1]
    )

    state = mean[:, 0] + matvec(square_root(covariance), of_state)
    if start.mean.size:
        state += matvec(mean[:, 1:], start.mean + matvec(square_root(start.covariance), of_start))

    def step(state: Array, given: tuple[System, Blocks, Array]) -> tuple[Array, Array]:
        system, root, shock = given
        state = system.transition.times(state) + root.times(shock)
        return state, system.offset + matvec(system.observation, state)

    block_roots = jax.vmap(jax.vmap(square_root, in_axes=-1, out_axes=-1))
    roots = Blocks(tuple(map(block_roots, systems.process_covariance.groups)))
    _, signal = jax.lax.scan(step, state, (systems, roots, shocks.reshape(length, size)))
    return Path(
        signal, matvec(jax.vmap(square_root)(systems.noise_covariance), of_noise.reshape(signal.shape))
    )


def draw_given(
    knowledge: AugmentedState,
    systems: System,
    y: Float[Array, "time output"],
    key: PRNGKeyArray,
    spread: Float[Array, ""],
    *,
    parallel: bool = False,
) -> Path:
    """One path given `y`, as a prior path plus the smoothed difference (Durbin and Koopman 2002).

    The noise is a fresh draw, for use at the times where `y` is missing.
    """
    prior = draw(knowledge, systems, key, spread)
    belief = knowledge.belief
    centered = knowledge._replace(belief=belief._replace(mean=belief.mean.at[:, 0].set(0)))
    systems = systems._replace(offset=jnp.zeros_like(systems.offset))
    correction = smooth(
        centered, systems, y - prior.signal - prior.noise, rows=systems.observation, parallel=parallel
    )
    return Path(prior.signal + correction.mean, prior.noise)
