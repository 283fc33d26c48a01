"""The p-Markov filter in the coordinates of Kom Samo and Roberts (2015, definition 4).

It has the same law as a `GaussianProcess` on a `SpectralMatern` kernel. The paper's Algorithm 1 holds the
state still while the parameters move, and so depends on these coordinates: each state is a process and its
derivatives, and the frequencies enter through the observation.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.model import Times
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.solvers.base import Solver
from ssmjax.kalman.system import System
from ssmjax.kernels.matern import SpectralMatern, matern, matern_rate
from ssmjax.models.kalman_model import KalmanModel
from ssmjax.models.process.base import Polynomial


class PMarkovFilter(KalmanModel):
    trend: Polynomial
    noise_deviation: Float[Array, ""] = parameter(constraints.positive, scalar=True)
    kernel: SpectralMatern = eqx.field()  # type: ignore[misc]
    solver: Solver | None = None

    @property
    def _is_invariant(self) -> bool:
        return False

    def _offset(self, data: Observations) -> Float[Array, "time output"]:
        return self.trend(data.t)[:, None]

    def _matrices(self, step: Float[Array, ""]) -> list[Blocks]:
        """The transition, process covariance and stationary covariance of the cosine and the sine states."""
        order = self.kernel.order
        variance, lengthscale = jnp.tile(self.kernel.variance, 2), jnp.tile(self.kernel.lengthscale, 2)
        part = matern(order, variance, lengthscale, step)
        # In the kernels' cascade, d/dt is the rate times the next entry less this one.
        index = np.arange(order + 1)
        binomial = np.array([[math.comb(i, j) for j in index] for i in index])
        powers = matern_rate(order, lengthscale) ** index[:, None]
        forward = (binomial * (-1) ** (index[:, None] + index))[..., None] * powers[:, None]
        backward = binomial[..., None] / powers[None]

        def product(middle: Array, right: Array) -> Blocks:
            return Blocks(
                ((forward[:, :, None, None] * middle[None, :, :, None] * right[None, None]).sum((1, 2)),)
            )

        covariances = part.process_covariance, part.initial_covariance
        return [
            product(part.transition, backward),
            *(product(each, forward.swapaxes(0, 1)) for each in covariances),
        ]

    def _prior(self, vague: bool) -> AugmentedState:
        covariance = self._matrices(jnp.zeros(()))[2].dense()
        return AugmentedState.initial(jnp.zeros(len(covariance)), covariance)

    def _dynamics(self, previous: Times, data: Observations) -> System:
        t = data.t
        transition, process_covariance, _ = jax.vmap(self._matrices)(t - previous)
        phases = t[:, None] * self.kernel.angular_frequency
        waves = jnp.hstack([jnp.cos(phases), jnp.sin(phases)])
        observation = jnp.pad(waves, ((0, 0), (0, self.kernel.order * waves.shape[1])))
        noise_covariance = jnp.full((len(t), 1, 1), self.noise_deviation**2)
        return System(
            transition, process_covariance, observation[:, None], noise_covariance, jnp.zeros((len(t), 1))
        )
