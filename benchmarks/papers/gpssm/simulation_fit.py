"""The GP state-space model with no process noise, as a point estimate fitted to simulation errors."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg

from ssmjax.models.gpssm.basis import Basis, evaluate
from ssmjax.models.gpssm.regression import weight_variances

_RIDGE, _FIRST_RIDGE = 0.09, 1e-3
_STEPS, _MOST_TRIES = 30, 12


def _features(bases: Sequence[Basis], states: Array | np.ndarray, x: Array | np.ndarray) -> Array:
    """Of each step but the first, from the state before it and its own input."""
    return jnp.concatenate([basis.features([*states[:-1].T, x[1:]]) for basis in bases]).T


def _advance(bases: Sequence[Basis], weights: Array, state: Array, x: Array) -> Array:
    return evaluate(bases, weights, [*state[:, None], x[None]])[:, 0]


@eqx.filter_jit
def _simulate(bases: Sequence[Basis], weights: Array, first: Array, x: Array) -> Array:
    def step(state: Array, x: Array) -> tuple[Array, Array]:
        state = _advance(bases, weights, state, x)
        return state, state

    return jnp.vstack([first, jax.lax.scan(step, first, x[1:])[1]])


@eqx.filter_jit
def _sensitivities(bases: Sequence[Basis], weights: Array, states: Array, x: Array) -> Array:
    """The derivative of each later output in each weight, which is far cheaper this way than by `jacfwd`."""
    size = len(weights)
    slopes = jax.vmap(jax.jacfwd(lambda *row: _advance(bases, weights, *row)))(states[:-1], x[1:])

    def step(derivatives: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        derivatives = row[0] @ derivatives + jnp.kron(jnp.eye(size), row[1])
        return derivatives, derivatives[0]

    return jax.lax.scan(step, jnp.zeros((size, weights.size)), (slopes, _features(bases, states, x)))[1]


def simulation_fit(
    bases: Sequence[Basis], lengthscales: Sequence[float], guess: np.ndarray, inputs: np.ndarray
) -> np.ndarray:
    """Free simulation after the rows of `guess`, a first guess at the states whose first is the output.

    Levenberg-Marquardt starts from a one-step regression. The penalty is a GP's, with these `lengthscales`.
    """
    x = inputs[: len(guess)]
    hyperparameters = [
        {"variance": jnp.ones(()), "lengthscale": jnp.full(len(basis.columns), lengthscale)}
        for basis, lengthscale in zip(bases, lengthscales, strict=True)
    ]
    deviations = np.sqrt(weight_variances(bases, hyperparameters))

    def simulate(weights: np.ndarray) -> tuple[np.ndarray, float]:
        states = np.asarray(_simulate(bases, weights * deviations, guess[0], x))
        return states, ((states - guess)[:, 0] ** 2).sum() + _RIDGE * (weights**2).sum()

    def solve(gram: np.ndarray, ridge: float, values: np.ndarray) -> np.ndarray:
        return linalg.cho_solve(linalg.cho_factor(gram + ridge * np.eye(len(gram))), values)

    design = np.asarray(eqx.filter_jit(_features)(bases, guess, x)) * deviations
    weights, damping = solve(design.T @ design, _FIRST_RIDGE, design.T @ guess[1:]).T, 1.0
    states, loss = simulate(weights)
    for _ in range(_STEPS):
        jacobian = np.asarray(_sensitivities(bases, weights * deviations, states, x))
        jacobian = jacobian * np.tile(deviations, len(weights))
        gram, gradient = (
            jacobian.T @ jacobian,
            jacobian.T @ (states - guess)[1:, 0] + _RIDGE * weights.ravel(),
        )
        for _ in range(_MOST_TRIES):
            proposal = weights - solve(gram, _RIDGE + damping, gradient).reshape(weights.shape)
            if (simulated := simulate(proposal))[1] < loss:
                weights, (states, loss), damping = proposal, simulated, damping / 3
                break
            damping *= 4
    return np.asarray(_simulate(bases, weights * deviations, guess[0], inputs))[len(guess) :, 0]
