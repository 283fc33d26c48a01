"""A state-space model from the user's own matrices."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints

from ssmjax.core.branching import for_whole_batch, select
from ssmjax.core.checks import as_floats, is_concrete
from ssmjax.core.linalg import inverse, matvec
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.powers import Move, spanned
from ssmjax.kalman.solvers.base import Solver
from ssmjax.kalman.solvers.choice import stated_solver
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import System, reachable_covariance
from ssmjax.models.kalman_model import KalmanModel, Merged, rounded_level, warn_of_rounded_level
from ssmjax.models.linear_expectation import Equation, LinearExpectation

_LONGEST_JUMP_BITS = 31


def _at(matrix: Array, t: Times) -> Array:
    """The matrix at each time, whether or not it varies. Past its end it is NaN."""
    if matrix.ndim == 2:
        return jnp.broadcast_to(matrix, (len(t), *matrix.shape))
    return matrix.at[t.astype(int)].get(mode="fill", wrap_negative_indices=False)


def _with_input_axis(matrix: ArrayLike | None, rows: int, name: str) -> Any:
    """A number or a vector is the column of a single input, or the row of a single state or output."""
    if matrix is None:
        return None
    array = as_floats(matrix, name)
    return array if array.ndim > 1 else array.reshape((1, -1) if rows == 1 else (-1, 1))


class LinearGaussian(KalmanModel):
    r"""A state-space model from your own matrices.

    $$
    z_t = A z_{t-1} + B x_t + \mathcal N(0, Q), \qquad y_t = d + C z_t + D x_t + \mathcal N(0, R)
    $$

    Times are whole numbers of steps, and without a `control` they may skip. Any of the six matrices may have
    a leading time axis, which `t` then indexes.

    Args:
        transition: $A$.
        process_covariance: $Q$.
        observation: $C$, as outputs by states. If it is a vector, so is `y`.
        noise_covariance: $R$, or one number for one output. It may be singular or zero. A vector gives each
            output independent noise, at a cost linear in their number, and is kept as `noise_variances`.
        initial_mean: The mean of the state at the first time, so the first input does not move it. It is zero
            by default, and `fit` leaves it alone.
        initial_covariance: Its covariance, likewise. It is the identity by default.
        control: $B$, as states by inputs.
        feedthrough: $D$, as outputs by inputs.
        intercept: $d$, for each output.
        stationary: Starts the state from the distribution that $A$ and $Q$ keep as it is, but for any diffuse
            entries. `fit` then keeps the eigenvalues of $A$ inside the unit circle.
        diffuse: Gives all entries of the first state, or those marked True, a flat prior.
        solver: `Sequential()`, `SettledGain()` or `Parallel()`. With None, each verb chooses from its data.
        parallel: True is the same as `solver=Parallel()`.

    Example:
        ```python
        tracker = sj.LinearGaussian([[1, 1], [0, 1]], 0.01 * np.eye(2), [1, 0], 0.5, diffuse=True)
        velocity = sj.smooth(tracker, t, y).mean[:, 1]
        ```
    """

    transition: Float[Array, "*time state state"] = parameter(role="dynamics")
    process_covariance: Float[Array, "*time state state"] = parameter(
        constraints.positive_semidefinite, role="variance"
    )
    observation: Float[Array, "*time output state"] = parameter(role="dynamics")
    noise_covariance: Float[Array, "*time output output"] | None = parameter(
        constraints.positive_semidefinite, role="variance"
    )
    initial_mean: Float[Array, " state"] = parameter(learned=False, ndim=1)
    initial_covariance: Float[Array, "state state"] | None = parameter(
        constraints.positive_semidefinite, learned=False
    )
    diffuse: tuple[bool, ...] = eqx.field(static=True)  # type: ignore[misc]
    parallel: bool = eqx.field(static=True)  # type: ignore[misc]
    control: Float[Array, "*time state input"] | None = parameter(default=None)
    feedthrough: Float[Array, "*time output input"] | None = parameter(default=None)
    solver: Solver | None = None
    intercept: Float[Array, "*output"] | None = parameter(default=None)
    noise_variances: Float[Array, " output"] | None = parameter(
        constraints.nonnegative, role="variance", default=None
    )
    stationary: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        transition: ArrayLike,
        process_covariance: ArrayLike,
        observation: ArrayLike,
        noise_covariance: ArrayLike,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        *,
        control: ArrayLike | None = None,
        feedthrough: ArrayLike | None = None,
        intercept: ArrayLike | None = None,
        stationary: bool = False,
        diffuse: bool | Sequence[bool] = False,
        solver: Solver | None = None,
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
        self.noise_covariance = None if noise.ndim == 1 else noise if noise.ndim else noise.reshape(1, 1)  # type: ignore[assignment]
        self.noise_variances = noise if noise.ndim == 1 else None  # type: ignore[assignment]
        self.intercept, self.stationary = intercept, bool(stationary)  # type: ignore[assignment]
        if stationary and (initial_mean is not None or initial_covariance is not None):
            raise ValueError(
                "stationary=True sets the first state. Leave initial_mean and initial_covariance out."
            )
        self.initial_mean = np.zeros(size) if initial_mean is None else initial_mean  # type: ignore[assignment]
        self.initial_covariance = (
            np.eye(size) if initial_covariance is None and not stationary else initial_covariance  # type: ignore[assignment]
        )
        self.diffuse = (
            (bool(diffuse),) * size if np.ndim(diffuse) == 0 else tuple(map(bool, np.ravel(diffuse)))
        )
        self.parallel, self.solver = parallel, stated_solver(solver, parallel)
        outputs = 1 if np.ndim(observation) < 2 else np.shape(observation)[-2]
        self.control = _with_input_axis(control, size, "control")
        self.feedthrough = _with_input_axis(feedthrough, outputs, "feedthrough")

    def __check_init__(self) -> None:
        size, outputs = self.transition.shape[-1], jnp.atleast_2d(self.observation).shape[-2]
        for name, shape, needed in (
            ("transition", self.transition.shape, (size, size)),
            ("process_covariance", self.process_covariance.shape, (size, size)),
            ("observation", jnp.atleast_2d(self.observation).shape, (outputs, size)),
            *(
                []
                if self.noise_covariance is None
                else [("noise_covariance", self.noise_covariance.shape, (outputs, outputs))]
            ),
            *(
                (name, matrix.shape, (rows, self.input_size))
                for name, matrix, rows in (
                    ("control", self.control, size),
                    ("feedthrough", self.feedthrough, outputs),
                )
                if matrix is not None
            ),
        ):
            if shape[-2:] != needed or len(shape) > 3:
                raise ValueError(
                    f"{name} has shape {shape}, but needs {needed}, or that with a time axis before it."
                )
        for name, shape, wanted in (
            ("initial_mean", self.initial_mean.shape, (size,)),
            ("initial_covariance", getattr(self.initial_covariance, "shape", (size, size)), (size, size)),
            ("diffuse", (len(self.diffuse),), (size,)),
        ):
            if shape != wanted:
                raise ValueError(f"{name} has shape {shape}, but a state of size {size} needs {wanted}.")
        for name, vector in (("noise_covariance", self.noise_variances), ("intercept", self.intercept)):
            if vector is not None and (vector.size != outputs or vector.ndim > 1):
                raise ValueError(f"{name} has shape {vector.shape}, but as a vector it needs ({outputs},).")
        if self.stationary:
            self._check_stationary()

    def _check_stationary(self) -> None:
        if self.transition.ndim + self.process_covariance.ndim > 4:
            raise ValueError("stationary=True needs a transition and a process_covariance with no time axis.")
        if not is_concrete(self.transition):
            return
        proper = ~np.array(self.diffuse)
        rows = np.asarray(self.transition, float)[proper]
        if rows[:, ~proper].any():
            raise ValueError(
                "With stationary=True, a diffuse entry must not move the others. Make them diffuse too."
            )
        if (largest := np.abs(np.linalg.eigvals(rows[:, proper])).max(initial=0)) >= 1:
            raise ValueError(
                f"transition has an eigenvalue of size {largest:.6g}, but stationary=True needs all below 1. "
                "Mark the entries that wander as diffuse."
            )

    @property
    def _noise(self) -> Array:
        """The noise's covariance, or its variances as a column."""
        return self.noise_variances[:, None] if self.noise_covariance is None else self.noise_covariance  # type: ignore[index]

    @property
    def _first_covariance(self) -> Float[Array, "state state"]:
        if self.initial_covariance is not None:
            return self.initial_covariance
        proper = np.outer(*[~np.array(self.diffuse)] * 2)
        return Move(self.transition * proper, self.process_covariance * proper).stationary_covariance()

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.observation.shape[-2:-1]

    @property
    def input_size(self) -> int:
        return next((each.shape[-1] for each in (self.control, self.feedthrough) if each is not None), 0)

    @property
    def _length(self) -> int | None:
        """How many times the matrices cover, if any of them varies."""
        matrices = self.transition, self.process_covariance, self.observation, self.noise_covariance
        given = jax.tree.leaves((matrices, self.control, self.feedthrough))
        return min((len(matrix) for matrix in given if matrix.ndim == 3), default=None)

    @property
    def _is_invariant(self) -> bool:
        return self._length is None and super()._is_invariant

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.check_new(t)
        if is_concrete(t):
            self._check_no_skips(np.asarray(t))
        if (
            self.feedthrough is None
            and self.intercept is None
            and is_concrete(self)
            and (size := rounded_level(y))
        ):
            with jax.ensure_compile_time_eval():
                if (level := self._level()) is None or not level.any():
                    warn_of_rounded_level(size)

    def _check_no_skips(self, times: np.ndarray) -> None:
        for i in np.flatnonzero(np.diff(times) > 1) if self.control is not None else ():
            raise ValueError(
                f"The times skip from {times[i]:g} to {times[i + 1]:g}, but the control needs the input of "
                "every step. Give each step a row, with NaN in y where nothing was observed."
            )

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self._check_no_skips(np.sort(np.concatenate([t, t_new])))
        if t_new.min() >= t[0]:
            return
        with jax.ensure_compile_time_eval():
            extends_back = bool(self._extends_back())
        if not extends_back:
            raise ValueError(
                f"t_new holds {t_new.min():g}, but the initial state is that of time {t[0]:g}, and "
                "says nothing of earlier ones. To start the model sooner, begin t there with NaN in y."
            )

    def _extends_back(self) -> Bool[Array, ""]:
        """Whether the first state has its prior whenever the model starts: each entry flat or stationary."""
        flat, proper = np.array(self.diffuse), ~np.array(self.diffuse)
        transition, process, mean, covariance = jax.lax.stop_gradient(
            (self.transition, self.process_covariance, self.initial_mean, self._first_covariance)
        )
        rows, covariance = transition[..., proper, :], covariance[np.ix_(proper, proper)]
        own, deviations = rows[..., proper], jnp.sqrt(jnp.diagonal(covariance))
        change = own @ covariance @ own.mT + process[..., proper, :][..., proper] - covariance
        block = transition.reshape(-1, *transition.shape[-2:])[:, flat][..., flat]
        return (
            (self.control is None)
            & (rows[..., flat] == 0).all()
            & (jnp.abs(change) <= 1e-5 * jnp.outer(deviations, deviations)).all()
            & (jnp.abs(own @ mean[proper] - mean[proper]) <= 1e-5 * deviations).all()
            & (jnp.isfinite(jax.vmap(inverse)(block)).all() if flat.any() else True)
        )

    def _merge(self, data: Observations, new: Observations) -> Merged:
        unreachable = (new.t < data.t[0]) & ~self._extends_back()
        merged = super()._merge(data, new._replace(t=jnp.where(unreachable, data.t[0], new.t)))
        offset = merged.systems.offset.at[merged.new].add(jnp.where(unreachable, jnp.nan, 0)[:, None])
        return merged._replace(systems=merged.systems._replace(offset=offset))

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

    def _prior(self, vague: bool) -> AugmentedState:
        flat = np.array(self.diffuse)
        last = (each if each.ndim == 2 else each[-1] for each in (self.transition, self.process_covariance))
        typical = jnp.diagonal(reachable_covariance(*last))
        # Any variance may be added to a flat prior. One of the process's size lets every filter settle.
        covariance = jnp.where(flat[:, None] | flat, jnp.diag(typical), self._first_covariance)
        prior = AugmentedState.initial(self.initial_mean, covariance, flat)
        if not vague or flat.all():
            return prior
        return prior.with_excess_as_information(~flat, typical.max())

    def _level(self) -> Array | None:
        if not any(self.diffuse) or self._length is not None:
            return None
        kept = (self.transition == jnp.eye(len(self.diffuse))).all(0)
        suits = np.array(self.diffuse) & kept & (jnp.atleast_2d(self.observation) == 1).all(0)
        return (suits & (jnp.cumsum(suits) == 1)).astype(float)

    def _offset(self, data: Observations) -> Float[Array, "time output"]:
        offset = jnp.zeros((len(data.t), self._noise.shape[-2])) + (
            0 if self.intercept is None else self.intercept
        )
        if self.feedthrough is None or data.x is None:
            return offset
        return offset + matvec(_at(self.feedthrough, data.t), data.x)

    def _moves(self, previous: Times, t: Times) -> Move:
        """The steps from each of `previous` to each of `t`, however many, as one move each."""

        def steps_into(times: Times) -> Move:
            return Move(_at(self.transition, times), _at(self.process_covariance, times))

        @jax.checkpoint
        def with_skips() -> Move:
            varies = max(self.transition.ndim, self.process_covariance.ndim) == 3
            steps = steps_into(jnp.arange((self._length or 1) if varies else 1))
            return spanned(steps, previous + 1, t - previous, _LONGEST_JUMP_BITS)

        return jax.lax.cond(
            for_whole_batch(~(t - previous > 1).any()),
            lambda: select(t == previous, Move.stay(len(self.diffuse)), steps_into(t)),
            with_skips,
        )

    def _dynamics(self, previous: Times, data: Observations) -> System:
        t, x = data.t, data.x
        transition, process_covariance = self._moves(previous, t)
        observation = _at(jnp.atleast_2d(self.observation), t)
        whole_steps = (t == jnp.round(t)) & (t - previous < 2.0**_LONGEST_JUMP_BITS)
        offset, shift = jnp.zeros(observation.shape[:2]), None
        if self.control is not None and x is not None:
            steps = (t - previous)[:, None]
            shift = matvec(_at(self.control, t), x) * jnp.where(steps > 1, jnp.nan, steps > 0)
        return System(
            Blocks.whole(transition),
            Blocks.whole(process_covariance),
            jnp.where(whole_steps[:, None, None], observation, jnp.nan),
            _at(self._noise, t),
            offset,
            shift,
            self._rounding(t, observation),
        )

    @property
    def prior(self) -> GaussianState:
        """The state at the first time. It says nothing of the diffuse entries."""
        return GaussianState(self.initial_mean, self._first_covariance)

    def systems(self, previous: Times, data: Observations) -> System:
        """The matrices of the steps from each of `previous` to each of the data's times."""
        return self._systems(previous, data)

    def equations(self, previous: Times, data: Observations) -> tuple[Equation, Equation, Equation]:
        """The first state, the steps and the values, as regressions on a state, the inputs and a one."""
        system, t = self._noisy_dynamics(previous, data), data.t

        def slopes(on_state: Array, on_inputs: Array | None, constant: Array | None = None) -> Array:
            columns = jnp.zeros((*on_state.shape[:2], self.input_size + 1))
            columns = columns if on_inputs is None else columns.at[..., :-1].set(_at(on_inputs, t))
            return jnp.concatenate(
                [on_state, columns if constant is None else columns.at[..., -1].set(constant)], 2
            )

        transition, process = (each.groups[0][..., 0] for each in system[:2])
        return (
            Equation(self.initial_mean[None, :, None], self._first_covariance[None]),
            Equation(slopes(transition, self.control), process),
            Equation(slopes(system.observation, self.feedthrough, self.intercept), system.noise_covariance),
        )

    def expectation(self, data: Observations, groups: tuple | None) -> LinearExpectation:
        return LinearExpectation.of(
            self, data, self._smooth_states(data), groups if self._length is None else None
        )

    def _rounding(self, t: Times, observation: Array) -> Float[Array, "time diffuse"] | None:
        """The system's `rounding`. An entry that rotates gathers that of its angle: `sin(pi)` is not zero."""
        if not any(self.diffuse):
            return None
        rotates = (jnp.diagonal(_at(self.transition, t), axis1=1, axis2=2) != 1)[:, np.array(self.diffuse)]
        size = jnp.minimum(jnp.where(observation == 0, 1, jnp.abs(observation)).min((1, 2)), 1)
        return 4 * jnp.finfo(t.dtype).eps * (size * jnp.minimum(jnp.abs(t), 1e4))[:, None] * rotates
