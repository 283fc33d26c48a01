"""Matrices of transition probabilities, whose entry `[i, j]` is the chance of going from i to j."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.checks import is_concrete
from ssmjax.core.linalg import inverse


def check_transition(transition: Array) -> None:
    if transition.ndim != 2 or len(transition) != transition.shape[1]:
        raise ValueError(f"transition must be a square matrix, got shape {transition.shape}.")
    for i, row in enumerate(np.asarray(transition) if is_concrete(transition) else ()):
        if not (abs(row.sum() - 1) < 1e-6 and (row >= 0).all()):
            raise ValueError(
                f"transition[{i}] is {row}, which sums to {row.sum():.7g}. Row i holds the probabilities "
                "of moving from i to each regime: they must sum to one, and none may be negative."
            )


def _reached_from_all(transition: Array) -> Array:
    """Which regimes every regime leads to in the end."""
    xp = np if isinstance(transition, np.ndarray) else jnp
    reached = (transition > 0) | xp.eye(len(transition), dtype=bool)
    for _ in range(len(transition).bit_length()):
        reached = (reached[:, :, None] & reached).any(1)
    return reached.all(0)


def check_one_stationary_distribution(transition: Array) -> None:
    if is_concrete(transition) and not _reached_from_all(np.asarray(transition)).any():  # type: ignore[arg-type]
        raise ValueError(
            "transition has groups of regimes that never lead to each other, and so no single stationary "
            "distribution to start from. Give the first regime's probabilities as `initial`."
        )


def stationary_distribution(transition: Float[Array, "regime regime"]) -> Float[Array, " regime"]:
    """The probabilities that the transition keeps as they are. They are NaN unless there is only one set."""
    # The chance of leaving is summed from the other entries, since 1 - transition[i, i] loses its digits.
    leaving = transition * (1 - jnp.eye(len(transition)))
    rates = leaving - jnp.diag(leaving.sum(1))
    found, lasting = inverse(rates.at[:, 0].set(1))[0], _reached_from_all(transition)
    return jnp.where(lasting, jnp.maximum(found, 0), jnp.where(lasting.any(), 0, jnp.nan))
