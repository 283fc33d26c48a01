"""The quantities on which the chains' diagnostics are computed."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.model import Inputs
from ssmjax.models.gpssm.covariances import CovariancePrior
from ssmjax.models.gpssm.dynamics import Unknowns, observe, one_step_means
from ssmjax.models.gpssm.structure import Structure

_MONITORED_TIMES = 8


def monitor(model: Structure, unknowns: Unknowns, y: Array, x: Inputs) -> dict[str, Array]:
    """The quantities for R-hat. They are in the units of `y`, since chains may differ on the state's axes."""
    expected = one_step_means(model, unknowns, x)
    innovations = observe(model, unknowns.draw, unknowns.trajectory[1:].T).T - expected
    monitors = {
        "process_noise": jnp.log((innovations**2).mean(0)),
        "one_step_error": jnp.log(jnp.nanmean((y - expected) ** 2, 0)),
        "one_step_means": expected[np.linspace(len(y) - 1, 0, _MONITORED_TIMES, endpoint=False).astype(int)],
    }
    if isinstance(model.noise_variance, CovariancePrior):
        monitors["observation_noise"] = jnp.log(unknowns.draw.noise_variance)
    return monitors


def share_outside(model: Structure, states: Float[Array, "time state"]) -> Float[Array, ""]:
    """The share of times at which the state is outside the domain.

    A hidden coordinate's scale is arbitrary, so it counts only beyond the widest basis that takes it.
    """
    center, half_width = model.state_domain
    outside = jnp.abs(states - center) > half_width
    if model.observation is None or model.observation_bases:
        first_hidden = 0 if model.observation_bases else model.num_outputs
        for basis in model.transition:
            for i, column in enumerate(basis.columns):
                if first_hidden <= column < model.state_size:
                    beyond = jnp.abs(states[:, column] - basis.center[i]) > basis.half_width[i]
                    outside = outside.at[:, column].min(beyond)
    return outside.any(1).mean(dtype=float)
