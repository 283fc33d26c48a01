"""One member of the average: a transition with fixed weights, under the extended Kalman filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.linalg import matvec
from ssmjax.core.model import Paths
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.solvers.base import Shocks
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import System
from ssmjax.models.gpssm.basis import Basis
from ssmjax.models.gpssm.dynamics import coordinates
from ssmjax.models.kalman_model import KalmanState
from ssmjax.models.nonlinear_gaussian import NonlinearGaussian

_LARGEST_VARIANCE = 4.0


def shrinkage(covariance: Float[Array, "state state"]) -> Float[Array, ""]:
    """The factor that keeps a standardised state's variances in range, where the dynamics expand."""
    return _LARGEST_VARIANCE / jnp.maximum(jnp.diagonal(covariance).max(), _LARGEST_VARIANCE)


class Features(eqx.Module):
    """Some of the features of each basis."""

    bases: tuple[Basis, ...]
    kept: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def at(self, states: Float[Array, "state point"], x: Array | None) -> Float[Array, "feature point"]:
        given = coordinates(states, x)
        return jnp.concatenate(
            [basis.features(given)[np.array(kept)] for basis, kept in zip(self.bases, self.kept, strict=True)]
        )


class Transition(Parameterized):
    features: Features
    weights: Float[Array, "state feature"] = parameter(role="dynamics")

    def __call__(self, state: Float[Array, " state"], x: Array | None) -> Float[Array, " state"]:
        return matvec(self.weights, self.features.at(state[:, None], x)[:, 0])


class FirstEntry(eqx.Module):
    def __call__(self, state: Float[Array, " state"], x: Array | None) -> Float[Array, ""]:
        return state[0]


class Member(NonlinearGaussian):  # type: ignore[misc]
    """The extended filter with bounded variances, whose paths are those of its own linearisation."""

    def _system(self, filtered: GaussianState, steps: Array, row: Observations) -> System:
        system = super()._system(filtered, steps, row)
        slope, gained = (each.dense() for each in system[:2])
        factor = shrinkage(system.predict(filtered).covariance)
        return system._replace(
            transition=Blocks.whole(jnp.sqrt(factor) * slope),
            process_covariance=Blocks.whole(factor * gained),
            shift=system.shift + (1 - jnp.sqrt(factor)) * matvec(slope, filtered.mean[:, 0]),  # type: ignore[operator]
        )

    def _sample(self, state: KalmanState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        systems, names = self._run(state, new.missing(()))[1].system, jnp.arange(len(new.t))

        def path(key: PRNGKeyArray) -> Array:
            shocks = Shocks.of(key, state.filtered, systems, names, jnp.ones(()))
            return jnp.add(*self._solver.draw(state.filtered, systems, shocks))[:, 0]

        return jax.vmap(path)(jax.random.split(key, count))
