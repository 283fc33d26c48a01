"""A state-space model from the user's own functions, linearised at each step of the Kalman filter."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.checks import ANY_INPUTS, as_floats, check_whole, is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.interleave import interleave
from ssmjax.core.linalg import matmul, matvec, square_root
from ssmjax.core.model import FilterResult, Inputs, Paths, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import as_pytree, parameter
from ssmjax.core.record_model import RecordModel
from ssmjax.core.steps import check_consecutive, single_steps
from ssmjax.kalman import filter as kalman
from ssmjax.kalman.blocks import Blocks
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.linearize import Linearization, Unscented, extended
from ssmjax.kalman.series import previous_times
from ssmjax.kalman.smoother import Smoothed
from ssmjax.kalman.solvers.base import Shocks, Solver
from ssmjax.kalman.solvers.choice import UsesSolver, stated_solver
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import System, reachable_covariance
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.models.kalman_model import KalmanState, Merged, as_vectors, normal_prediction

Function = Callable[[Array, Any], Any]


def _as_pytree(function: Function, name: str) -> Function:
    if not callable(function):
        raise TypeError(f"{name} must be a function of (state, x). For a matrix, use LinearGaussian.")
    return as_pytree(function)


def _plain(state: GaussianState) -> GaussianState:
    return GaussianState(state.mean[:, 0], state.covariance)


class _Step(NamedTuple):
    """The linear system of one step, the values that it updated on, their prediction and their density."""

    system: System
    y: Float[Array, " output"]
    moments: Moments
    log_density: Float[Array, ""]


class NonlinearGaussian(RecordModel, UsesSolver):
    r"""A state-space model from your own functions, with the extended or the unscented Kalman filter.

    $$
    z_t = f(z_{t-1}, x_t) + \mathcal N(0, Q), \qquad y_t = h(z_t, x_t) + \mathcal N(0, R)
    $$

    The likelihood, the forecasts and the smoother are the filter's normal approximations (Särkkä and Svensson
    2023). `sample` runs the functions themselves. Times are consecutive steps, with NaN in `y` at a gap.

    Args:
        transition: $f$, a function of `(state, x)`, where `x` is one row of inputs or None. If it is an
            Equinox module, `fit` learns its arrays.
        process_covariance: $Q$.
        observation: $h$, likewise.
        noise_covariance: $R$. If it is one number, `y` is a vector. Otherwise `y` is times by outputs.
        initial_mean: The mean of the state at the first time. `fit` leaves it alone.
        initial_covariance: Its covariance, likewise.
        method: `"extended"` linearises by the Jacobian. `"unscented"`, or an `Unscented` with settings of
            your own, does so by sigma points.
        input_size: The number of columns of `x`. By default there are none if the functions work with None,
            and otherwise any number.
        solver: `Parallel()` filters and smooths all parts of a series at once, with the same results.

    Example:
        ```python
        def swing(state, x):
            angle, speed = state
            return jnp.array([angle + 0.1 * speed, speed - 0.1 * jnp.sin(angle)])


        pendulum = sj.NonlinearGaussian(
            swing, 1e-3 * np.eye(2), lambda state, x: jnp.sin(state[0]), 0.01, [1.0, 0.0], 0.1 * np.eye(2)
        )
        angle = sj.smooth(pendulum, t, y).mean[:, 0]
        ```
    """

    transition: Function
    process_covariance: Float[Array, "state state"] = parameter(
        constraints.positive_semidefinite, role="variance"
    )
    observation: Function  # type: ignore[misc]
    noise_covariance: Float[Array, "output output"] = parameter(
        constraints.positive_semidefinite, role="variance"
    )
    initial_mean: Float[Array, " state"] = parameter(learned=False, ndim=1)
    initial_covariance: Float[Array, "state state"] = parameter(
        constraints.positive_semidefinite, learned=False
    )
    method: Literal["extended"] | Unscented = eqx.field(static=True, default="extended")
    output_shape: tuple[int, ...] = eqx.field(static=True, default=())
    input_size: int = eqx.field(static=True, default=0)
    solver: Solver | None = None

    def __init__(
        self,
        transition: Function,
        process_covariance: ArrayLike,
        observation: Function,
        noise_covariance: ArrayLike,
        initial_mean: ArrayLike,
        initial_covariance: ArrayLike,
        method: Literal["extended", "unscented"] | Unscented = "extended",
        *,
        input_size: int | None = None,
        solver: Solver | None = None,
    ) -> None:
        def array(value: ArrayLike, name: str, axes: int) -> Any:
            found = as_floats(value, name)
            return found if found.ndim else found.reshape((1,) * axes)

        if not isinstance(method, Unscented) and method not in ("extended", "unscented"):
            raise ValueError(f"method must be 'extended', 'unscented' or an Unscented, got {method!r}.")
        self.method = Unscented() if method == "unscented" else method
        self.solver = stated_solver(solver)
        self.transition = _as_pytree(transition, "transition")
        self.observation = _as_pytree(observation, "observation")
        self.process_covariance = array(process_covariance, "process_covariance", 2)
        self.noise_covariance = array(noise_covariance, "noise_covariance", 2)
        self.initial_mean = array(initial_mean, "initial_mean", 1)
        self.initial_covariance = array(initial_covariance, "initial_covariance", 2)
        self.output_shape = as_floats(noise_covariance, "noise_covariance").shape[:1]
        if input_size is not None:
            check_whole(input_size, "input_size", 0)
        self.input_size = self._guess_input_size() if input_size is None else int(input_size)

    def _guess_input_size(self) -> int:
        state = jax.ShapeDtypeStruct(self.initial_mean.shape, jnp.result_type(float))
        try:
            jax.eval_shape(lambda state: (self.transition(state, None), self.observation(state, None)), state)
        except Exception:  # If the cause is not the missing inputs, the first verb raises it again.
            return ANY_INPUTS
        return 0

    def __check_init__(self) -> None:
        size, outputs = self.initial_mean.size, len(self.noise_covariance)
        for name, needed in (
            ("initial_mean", (size,)),
            ("initial_covariance", (size, size)),
            ("process_covariance", (size, size)),
            ("noise_covariance", (outputs, outputs)),
        ):
            if (shape := getattr(self, name).shape) != needed:
                raise ValueError(f"{name} has shape {shape}, but needs {needed}.")
        if isinstance(self.method, Unscented):
            self.method.squared_spread(size)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        if is_concrete(t):
            self.check_reach(np.asarray(t), np.asarray(t)[:0])

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        check_consecutive(t, t_new, "NonlinearGaussian", "A step's length can be a column of x.")

    def _function(self, name: str, inputs: Array | None) -> Callable[[Array], Array]:
        """The transition or the observation at these inputs, from a vector to a vector."""
        source = "initial_mean" if name == "transition" else "noise_covariance"
        size = len(getattr(self, source))

        def function(state: Array) -> Array:
            try:
                value = jnp.atleast_1d(jnp.asarray(getattr(self, name)(state, inputs), dtype=float))
            except Exception as error:
                given = (
                    "x=None. If it needs inputs, pass x" if inputs is None else f"x of shape {inputs.shape}"
                )
                error.add_note(
                    f"{name}(state, x) was called with a state of shape {state.shape} and {given}."
                )
                raise
            if value.shape != (size,):
                raise ValueError(f"{name} gives the shape {value.shape}, but {source} asks for {(size,)}.")
            return value

        return function

    def _linearize(self, name: str, state: GaussianState, x: Any) -> Linearization:
        method = self.method if isinstance(self.method, Unscented) else extended
        return method(self._function(name, x), state)

    def _noise(self, row: Observations) -> Float[Array, "output output"]:
        return self.noise_covariance + (0 if row.y_variance is None else jnp.diag(row.y_variance.ravel()))

    def _system(self, filtered: GaussianState, steps: Array, row: Observations) -> System:
        """The transition linearised at the filtered state, and the observation at the predicted one."""
        slope, shift, error = self._linearize("transition", _plain(filtered), row.x)
        system = System(
            Blocks.whole(jnp.where(steps > 0, slope, jnp.eye(len(slope)))),
            Blocks.whole(jnp.where(steps > 0, self.process_covariance + error, steps)),
            jnp.zeros((len(self.noise_covariance), len(slope))),
            self._noise(row),
            jnp.zeros(len(self.noise_covariance)),
            jnp.where(steps > 0, shift, steps),
        )
        slope, offset, error = self._linearize("observation", _plain(system.predict(filtered)), row.x)
        return system._replace(observation=slope, offset=offset, noise_covariance=self._noise(row) + error)

    def initial_state(self) -> KalmanState:
        prior = AugmentedState.initial(self.initial_mean, self.initial_covariance)
        return KalmanState(prior, LikelihoodTerms.none(), jnp.array(-jnp.inf, dtype=float))

    def _advance(
        self, filtered: AugmentedState, given: tuple[Array, Observations]
    ) -> tuple[AugmentedState, _Step]:
        system, y = self._system(filtered.conditional, *given), jnp.ravel(given[1].y)
        predicted, moments = kalman.predict(filtered, system)
        filtered, terms = kalman.update(predicted, system, y)
        return filtered, _Step(system, y, moments, terms.gaussian_log_density())

    def _step(self, state: KalmanState, row: Observations) -> tuple[KalmanState, Prediction, Array]:
        filtered, found = self._advance(state.filtered, (single_steps(state.time, row.t), row))
        after = KalmanState(filtered, state.terms, jnp.asarray(row.t, dtype=float))
        return after, normal_prediction(found.moments, self.output_shape), found.log_density

    def _run(self, state: KalmanState, data: Observations) -> tuple[AugmentedState, _Step]:
        # For the gradient, taking a step again is faster than storing all that is in it.
        step = jax.checkpoint(lambda filtered, row: self._advance(filtered, row), prevent_cse=False)
        rows = single_steps(previous_times(state.time, data.t), data.t), data
        return self._solver.scan_linearized(step, state.filtered, rows)

    def _filter(self, state: KalmanState, data: Observations) -> FilterResult:
        filtered, found = self._run(state, data)
        after = KalmanState(filtered, state.terms, data.t[-1])
        return FilterResult(
            normal_prediction(found.moments, self.output_shape), after, found.log_density.sum()
        )

    def _observe(self, states: Array, new: Observations, shocks: Array | None) -> Values:
        """One path of observations, from one of states. Without `shocks` it has no noise."""
        values = jax.vmap(lambda state, x: self._function("observation", x)(state))(states, new.x)
        if shocks is not None:
            values += jax.vmap(lambda shock, row: matvec(square_root(self._noise(row)), shock))(shocks, new)
        return values.reshape(len(values), *self.output_shape)

    def _sample(self, state: KalmanState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        (mean, covariance), size = _plain(state.filtered.conditional), len(self.initial_mean)
        steps = single_steps(previous_times(state.time, new.t), new.t)

        def move(point: Array, row: tuple) -> tuple[Array, Array]:
            steps, x, shock = row
            point = jnp.where(steps > 0, self._function("transition", x)(point) + shock, point + steps)
            return point, point

        def path(key: PRNGKeyArray) -> Values:
            shocks = jax.random.normal(key, (len(new.t) + 1, size + len(self.noise_covariance)))
            first = mean + matvec(square_root(covariance), shocks[0, :size])
            pushes = matvec(square_root(self.process_covariance), shocks[1:, :size])
            return self._observe(jax.lax.scan(move, first, (steps, new.x, pushes))[1], new, shocks[1:, size:])

        return jax.vmap(path)(jax.random.split(key, count))

    def _merge(self, data: Observations, new: Observations) -> Merged:
        """The linear model that the filter has used. Its exact smoother is the extended or unscented one."""
        (rows, *places), start = interleave(data, new), self.initial_state()
        # Nothing is known before the initial state.
        rows = rows._replace(t=jnp.where(rows.t < data.t[0] - 0.5, jnp.nan, rows.t))
        systems = self._run(start, rows)[1].system
        # The transition is that of the last step that moves, since padding does not.
        last = Blocks(tuple(group[jnp.argmax(rows.t)] for group in systems.transition.groups)).dense()
        typical = jnp.diagonal(reachable_covariance(last, self.process_covariance)).max()
        initial = start.filtered.with_excess_as_information(np.ones(len(last), bool), typical)
        return Merged.of(initial, systems, as_vectors(rows.y), *places)

    def _smooth(self, merged: Merged) -> Smoothed:
        return self._solver.smooth(merged.initial, merged.series, merged.systems.whole_state())

    def _smooth_states(self, data: Observations) -> States:
        smoothed = self._smooth(self._merge(data, data.rows(slice(0))))
        return States(smoothed.mean, smoothed.covariance, Terms(), smoothed.cross_covariance.mT)  # type: ignore[union-attr]

    def filter_states(self, data: Observations) -> States:
        merged = self._merge(data, data.rows(slice(0)))
        return States(*self._solver.filter_states(merged.initial, merged.series)[0], Terms())

    def _draw_states(self, merged: Merged, key: PRNGKeyArray) -> tuple[Array, Shocks]:
        shocks = Shocks.of(key, merged.initial, merged.systems, merged.names, jnp.ones(()))
        error = self._solver.draw_error(merged.initial, merged.series, shocks, merged.systems.whole_state())
        return self._smooth(merged).mean + error.signal, shocks

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        merged = self._merge(data, data.rows(slice(0)))
        return jax.vmap(lambda key: self._draw_states(merged, key)[0])(jax.random.split(key, count))

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        merged = self._merge(data, new)
        smoothed = self._smooth(merged)

        def seen(state: GaussianState, x: Array | None) -> Moments:
            slope, offset, error = self._linearize("observation", state, x)
            covariance = matmul(matmul(slope, state.covariance), slope.T) + error
            return Moments(
                offset + matvec(slope, state.mean), covariance + (not latent) * self.noise_covariance
            )

        states = GaussianState(smoothed.mean[merged.new], smoothed.covariance[merged.new])
        return normal_prediction(jax.vmap(seen)(states, new.x), self.output_shape)

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        merged = self._merge(data, new)

        def path(key: PRNGKeyArray) -> Values:
            states, shocks = self._draw_states(merged, key)
            noise = None if latent else shocks.rows[merged.new, states.shape[1] :]
            return self._observe(states[merged.new], new, noise)

        return jax.vmap(path)(jax.random.split(key, count))
