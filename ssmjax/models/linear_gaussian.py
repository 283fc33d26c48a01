"""A state-space model from the user's own matrices."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import as_floats, is_concrete
from ssmjax.core.linalg import matmul
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.parameters import parameter
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.system import System
from ssmjax.models.kalman_model import KalmanModel

_LONGEST_JUMP_BITS = 31
_Move = tuple[Float[Array, "state state"], Float[Array, "state state"]]


def _then(first: _Move, second: _Move, wanted: Array) -> _Move:
    """The transition and process covariance of two moves in a row, or of the first alone if not wanted."""
    transition = matmul(second[0], first[0])
    covariance = matmul(matmul(second[0], first[1]), second[0].T) + second[1]
    return jnp.where(wanted, transition, first[0]), jnp.where(wanted, covariance, first[1])


def _at(matrix: Array, t: Times) -> Array:
    """The matrix at each time, whether or not it varies. Past its end it is NaN."""
    if matrix.ndim == 2:
        return jnp.broadcast_to(matrix, (len(t), *matrix.shape))
    return matrix.at[t.astype(int)].get(mode="fill", wrap_negative_indices=False)


class LinearGaussian(KalmanModel):
    """`state[t] = transition @ state[t - 1] + process noise`, and `y[t] = observation @ state[t] + noise`.

    Times are whole numbers of steps, and may skip. Any of the four matrices may have a leading time axis,
    which `t` then indexes. The initial mean and covariance (zero and the identity by default) describe the
    state at the first time, and `fit` leaves them alone. `diffuse` gives all entries of that state, or those
    marked True, a flat prior. `y` is times by outputs; if `observation` is a vector and `noise_covariance`
    a number, `y` is a vector. `parallel` filters and smooths by an associative scan, for accelerators.
    """

    transition: Float[Array, "*time state state"] = parameter()
    process_covariance: Float[Array, "*time state state"] = parameter(constraints.positive_semidefinite)
    observation: Float[Array, "*time output state"] = parameter()
    noise_covariance: Float[Array, "*time output output"] = parameter(constraints.positive_semidefinite)
    initial_mean: Float[Array, " state"] = parameter(learned=False)
    initial_covariance: Float[Array, "state state"] = parameter(
        constraints.positive_semidefinite, learned=False
    )
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)

    def __init__(
        self,
        transition: ArrayLike,
        process_covariance: ArrayLike,
        observation: ArrayLike,
        noise_covariance: ArrayLike,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        *,
        diffuse: bool | Sequence[bool] = False,
        parallel: bool = False,
    ) -> None:
        self.transition = as_floats(transition, "transition")  # type: ignore[assignment]
        if self.transition.ndim not in (2, 3):
            raise ValueError(
                f"transition must be a matrix, or one per time; got shape {self.transition.shape}."
            )
        size = self.transition.shape[-1]
        noise = as_floats(noise_covariance, "noise_covariance")
        self.process_covariance = process_covariance  # type: ignore[assignment]
        self.observation = observation  # type: ignore[assignment]
        self.noise_covariance = noise.reshape(1, 1) if noise.ndim == 0 else noise  # type: ignore[assignment]
        self.initial_mean = np.zeros(size) if initial_mean is None else initial_mean  # type: ignore[assignment]
        self.initial_covariance = np.eye(size) if initial_covariance is None else initial_covariance  # type: ignore[assignment]
        self.diffuse = (
            (bool(diffuse),) * size if np.ndim(diffuse) == 0 else tuple(map(bool, np.ravel(diffuse)))
        )
        self.parallel = parallel

    def __check_init__(self) -> None:
        size, outputs = self.transition.shape[-1], jnp.atleast_2d(self.observation).shape[-2]
        for name, shape, needed in (
            ("transition", self.transition.shape, (size, size)),
            ("process_covariance", self.process_covariance.shape, (size, size)),
            ("observation", jnp.atleast_2d(self.observation).shape, (outputs, size)),
            ("noise_covariance", self.noise_covariance.shape, (outputs, outputs)),
        ):
            if shape[-2:] != needed or len(shape) > 3:
                raise ValueError(
                    f"{name} has shape {shape}, but needs {needed}, or that with a time axis before it."
                )
        for name, shape, wanted in (
            ("initial_mean", self.initial_mean.shape, (size,)),
            ("initial_covariance", self.initial_covariance.shape, (size, size)),
            ("diffuse", (len(self.diffuse),), (size,)),
        ):
            if shape != wanted:
                raise ValueError(f"{name} has shape {shape}, but a state of size {size} needs {wanted}.")

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.observation.shape[-2:-1]

    @property
    def _length(self) -> int | None:
        """How many times the matrices cover, if any of them varies."""
        matrices = self.transition, self.process_covariance, self.observation, self.noise_covariance
        return min((len(matrix) for matrix in matrices if matrix.ndim == 3), default=None)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.check_new(t)

    def check_new(self, t_new: Times) -> None:
        if not is_concrete(t_new):
            return
        times = np.asarray(t_new)
        if (times != np.round(times)).any():
            raise ValueError("LinearGaussian counts whole steps in t. For other times, use GaussianProcess.")
        if self._length is not None and (times.min() < 0 or times.max() >= self._length):
            raise ValueError(
                f"t runs from {times.min():g} to {times.max():g}, but the time-varying matrices cover 0 to "
                f"{self._length - 1}. Give them an entry for every time, those to forecast included."
            )

    def _initial_knowledge(self) -> AugmentedState:
        return AugmentedState.initial(self.initial_mean, self.initial_covariance, np.array(self.diffuse))

    def _jump(self, previous: Array, t: Array) -> _Move:
        """Any number of steps as one move."""
        stay = jnp.eye(len(self.diffuse)), jnp.zeros_like(self.initial_covariance)
        if self.transition.ndim == self.process_covariance.ndim == 2:

            def double(carry: tuple[_Move, _Move], bit: Array) -> tuple[tuple[_Move, _Move], None]:
                (total, power), left = carry, (t - previous).astype(jnp.int32) >> bit
                return (_then(total, power, left % 2 == 1), _then(power, power, left > 1)), None

            carry = stay, (self.transition, self.process_covariance)
            return jax.lax.scan(double, carry, jnp.arange(_LONGEST_JUMP_BITS))[0][0]
        times = jnp.arange(self._length or 0)
        moves = _at(self.transition, times), _at(self.process_covariance, times)
        within = (times > previous) & (times <= t)
        return jax.lax.scan(lambda total, row: (_then(total, *row), None), stay, (moves, within))[0]

    def _systems(self, previous: Times, t: Times, x: Inputs) -> System:
        stays = (t == previous)[:, None, None]
        single = (
            jnp.where(stays, jnp.eye(len(self.diffuse)), _at(self.transition, t)),
            jnp.where(stays, 0, _at(self.process_covariance, t)),
        )

        @jax.checkpoint
        def one_move(given: tuple[Array, Array, _Move]) -> _Move:
            previous, t, single = given
            return jax.lax.cond(t - previous > 1, lambda: self._jump(previous, t), lambda: single)

        transition, process_covariance = jax.lax.cond(
            (t - previous > 1).any(), lambda: jax.lax.map(one_move, (previous, t, single)), lambda: single
        )
        observation = _at(jnp.atleast_2d(self.observation), t)
        whole_steps = (t == jnp.round(t)) & (t - previous < 2.0**_LONGEST_JUMP_BITS)
        return System(
            Blocks.whole(transition),
            Blocks.whole(process_covariance),
            jnp.where(whole_steps[:, None, None], observation, jnp.nan),
            _at(self.noise_covariance, t),
            jnp.zeros(observation.shape[:2]),
        )
