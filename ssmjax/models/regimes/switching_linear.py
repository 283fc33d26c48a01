"""A linear state-space model whose matrices change with the regime."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from ssmjax.core.checks import as_floats, check_whole, is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.mixture import mixture_of
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.interleave import interleave, row_names
from ssmjax.core.linalg import matmul, matvec, outer, solve
from ssmjax.core.model import FilterResult, Inputs, Paths, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.steps import check_consecutive, single_steps
from ssmjax.kalman import filter as kalman
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.series import LinearSeries, previous_times
from ssmjax.kalman.solvers.base import Shocks
from ssmjax.kalman.solvers.sequential import Sequential
from ssmjax.kalman.step import GaussianState
from ssmjax.kalman.system import System
from ssmjax.markov import chain as markov
from ssmjax.markov.chain import Chain
from ssmjax.markov.logs import normalized, safe_log
from ssmjax.markov.transitions import check_transition
from ssmjax.models.kalman_model import as_vectors, normal_prediction
from ssmjax.models.linear_gaussian import LinearGaussian
from ssmjax.models.regimes.base import RegimeModel
from ssmjax.models.regimes.kim import Branches, Histories, kim_step, merge

_FORECAST_HISTORIES = 256


class KimState(NamedTuple):
    histories: Histories
    seen: Float[Array, ""]
    """How many rows have had a value."""
    time: Float[Array, ""]


def _at(tree: PyTree, *index: object) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _flat(tree: PyTree, axis: int = 0) -> PyTree:
    """The branches, which have two axes from `axis` on, along one."""
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:axis], -1, *leaf.shape[axis + 2 :]), tree)


def _look_back(filtered: GaussianState, system: System, later: GaussianState) -> tuple[GaussianState, Array]:
    """The Rauch-Tung-Striebel step: the smoothed state, and the later state's covariance with it."""
    mean, covariance = system.predict(filtered._replace(mean=filtered.mean[:, None]))
    gain = solve(covariance, system.transition.times(filtered.covariance)).T
    smoothed = GaussianState(
        filtered.mean + matvec(gain, later.mean - mean[:, 0]),
        filtered.covariance + matmul(matmul(gain, later.covariance - covariance), gain.T),
    )
    return smoothed, matmul(later.covariance, gain.T)


class SwitchingLinearGaussian(RegimeModel):
    """A linear state-space model whose matrices are those of the present regime (Kim 1994).

    The exact filter would need a normal state for every path of regimes. Kim's keeps one for each history of
    the last `depth` regimes, and so is an approximation, as its smoother is. A forecast keeps up to 256
    histories apart, and `sample` runs the model itself. Times are consecutive steps, with NaN in `y` at a
    gap.

    Args:
        transition: The chance of going from regime i to j. In `fit`, an entry that is zero stays zero.
        regimes: A `LinearGaussian` for each regime, with states of one size and no diffuse start. A regime's
            matrices make the step into a time, and that time's value. For regimes that share parameters,
            build the model in a `ParametricModel`.
        initial: The probabilities of the first regime. By default they are the stationary ones.
        depth: How many of the latest regimes the filter keeps apart. Each more multiplies the cost by the
            number of regimes.
        conditioned: How many first values the likelihood is conditioned on.

    Example:
        ```python
        calm, wild = (sj.LinearGaussian([[1.0]], [[variance]], [1.0], 0.5) for variance in (0.01, 1.0))
        model = sj.SwitchingLinearGaussian([[0.95, 0.05], [0.1, 0.9]], [calm, wild])
        turbulent = sj.regimes(model, t, y).smoothed[:, 1]
        ```
    """

    regimes: tuple[LinearGaussian, ...]
    depth: int = eqx.field(static=True, default=1)
    conditioned: int = eqx.field(static=True, default=0)

    def __init__(
        self,
        transition: ArrayLike,
        regimes: Sequence[LinearGaussian],
        *,
        initial: ArrayLike | None = None,
        depth: int = 1,
        conditioned: int = 0,
    ) -> None:
        check_transition(as_floats(transition, "transition"))  # type: ignore[arg-type]
        check_whole(depth, "depth", 1)
        check_whole(conditioned, "conditioned", 0)
        if not isinstance(regimes, Sequence) or not all(isinstance(each, LinearGaussian) for each in regimes):
            raise TypeError("regimes must be a list with a LinearGaussian for each regime.")
        self.transition, self.initial = transition, initial  # type: ignore[assignment]
        self.regimes, self.depth, self.conditioned = tuple(regimes), depth, conditioned

    def __check_init__(self) -> None:
        if len(self.regimes) != self.num_regimes:
            raise ValueError(
                f"transition is for {self.num_regimes} regimes, but regimes holds {len(self.regimes)}."
            )
        for name, sizes in {
            "state size": {len(each.diffuse) for each in self.regimes},
            "shape of a value": {each.output_shape for each in self.regimes},
            "number of inputs": {each.input_size for each in self.regimes} - {0},
        }.items():
            if len(sizes) > 1:  # type: ignore[arg-type]
                raise ValueError(f"The regimes must agree in the {name}, but have {sorted(sizes)}.")  # type: ignore[call-overload]
        if any(any(each.diffuse) for each in self.regimes):
            raise ValueError(
                "A regime has a diffuse start, under which regimes cannot be compared. Give it a wide "
                "initial_covariance instead."
            )

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.regimes[0].output_shape

    @property
    def input_size(self) -> int:
        return max(each.input_size for each in self.regimes)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        self.check_new(t)
        if is_concrete(t):
            self.check_reach(np.asarray(t), np.asarray(t)[:0])

    def check_new(self, t_new: Times) -> None:
        for each in self.regimes:
            each.check_new(t_new)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        check_consecutive(t, t_new, "Kim's filter", "")

    def _systems(self, time: Array, data: Observations) -> tuple[Times, System]:
        """The number of steps into each row, and its systems, as times by regimes."""
        steps, found = single_steps(previous_times(time, data.t), data.t), []
        for regime in self.regimes:
            system = regime.systems(data.t - steps, data)
            shift = jnp.zeros_like(system.observation[:, 0]) if system.shift is None else system.shift
            found.append(system._replace(shift=shift + 0 * steps[:, None]))
        if len({each.noise_covariance.shape for each in found}) > 1:
            found = [each._replace(noise_covariance=each.dense_noise()) for each in found]
        return steps, jax.tree.map(lambda *each: jnp.stack(each, 1), *found)

    def initial_state(self) -> KimState:
        priors = [each.prior for each in self.regimes]
        states = jax.tree.map(lambda *each: jnp.stack(each), *priors)
        first = Histories(states, self._log_start)
        return KimState(
            first.lengthened(self.num_regimes**self.depth), jnp.zeros(()), jnp.array(-jnp.inf, float)
        )

    def _run(self, state: KimState, data: Observations) -> tuple[KimState, Histories, Branches]:
        """The last state; and each row's histories, and its branches with their predictions."""
        y, log_transition = as_vectors(data.y), safe_log(self.transition)
        seen = state.seen + jnp.cumsum(~jnp.isnan(y).all(1))

        def step(histories: Histories, row: tuple) -> tuple[Histories, tuple]:
            steps, systems, y, counts = row

            def advance(last: GaussianState, _: Array, regime: Array) -> tuple:
                system: System = _at(systems, regime)
                predicted, moments = kalman.predict(AugmentedState.initial(*last), system)
                ((mean, covariance), _), terms = kalman.update(predicted, system, y)  # type: ignore[assignment]
                return GaussianState(mean[:, 0], covariance), counts * terms.gaussian_log_density(), moments

            histories, branches = kim_step(histories, log_transition, steps > 0, advance)
            return histories, (histories, branches)

        rows = *self._systems(state.time, data), y, seen > self.conditioned
        last, found = jax.lax.scan(step, state.histories, rows)
        return KimState(last, seen[-1], data.t[-1]), *found  # type: ignore[return-value]

    def _mixture(self, moments: Moments, log_weights: Array) -> Prediction:
        return mixture_of(normal_prediction(moments, self.output_shape), log_weights)

    def _filter(self, state: KimState, data: Observations) -> FilterResult:
        state, _, branches = self._run(state, data)
        predictions = self._mixture(*_flat((branches.found, branches.log_prior), 1))
        return FilterResult(predictions, state, branches.log_likelihood.sum())

    def _step(self, state: KimState, row: Observations) -> tuple[KimState, Prediction, Array]:
        run = self._filter(state, jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[None], row))
        return run.state, jax.tree.map(lambda leaf: leaf[0], run.predictions), run.log_likelihood

    def _forecast(self, state: KimState, new: Observations) -> Prediction:
        count = len(state.histories.log_weights)
        while count < count * self.num_regimes <= _FORECAST_HISTORIES:
            count *= self.num_regimes
        return super()._forecast(state._replace(histories=state.histories.lengthened(count)), new)

    def chain(self, data: Observations) -> Chain:
        return self._run(self.initial_state(), data)[2].as_chain()

    def _along(self, systems: System, histories: Int[Array, " time"]) -> System:
        return _at(systems, jnp.arange(len(histories)), histories % self.num_regimes)

    def _sample(self, state: KimState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        (steps, systems), regimes = self._systems(state.time, new), self.num_regimes
        table = safe_log(jnp.stack([jnp.eye(regimes), self.transition]))

        def path(keys: PRNGKeyArray) -> Array:
            history = jax.random.categorical(keys[0], state.histories.log_weights)
            chain = Chain(
                table[0, history % regimes], table, jnp.zeros((len(steps) + 1, regimes)), 1 * (steps > 0)
            )
            own = self._along(systems, markov.draw(chain, keys[1])[1:])
            first = AugmentedState.initial(*_at(state.histories.states, history))
            shocks = Shocks.of(keys[2], first, own, jnp.arange(len(steps)), jnp.ones(()))
            return sum(Sequential().draw(first, own, shocks))  # type: ignore[return-value]

        return jax.vmap(path)(jax.random.split(key, (count, 3))).reshape(count, -1, *self.output_shape)

    def filter_states(self, data: Observations) -> States:
        states, log_weights = self._run(self.initial_state(), data)[1]
        return States(*jax.vmap(merge)(states, jnp.exp(log_weights)), Terms())

    def _smooth(self, data: Observations) -> tuple[Histories, Array]:
        """Kim's smoother: each row's histories given all the data, and `E[state[i + 1] state[i]']`."""
        state = self.initial_state()
        (_, filtered, branches), systems = self._run(state, data), self._systems(state.time, data)[1]
        histories, log_weights = (
            jnp.arange(len(state.histories.log_weights)),
            safe_log(markov.smooth(branches.as_chain())),
        )
        shares = jnp.exp(normalized(branches.log_prior + branches.log_densities, 1) + log_weights[:, None])

        def step(later: GaussianState, row: tuple) -> tuple[GaussianState, tuple]:
            filtered, systems, previous, shares = row
            given = _at(filtered, previous), _at(systems, histories % self.num_regimes), later
            states, cross = jax.vmap(jax.vmap(_look_back), (0, None, None))(*given)
            products = (shares[..., None, None] * (cross + outer(later.mean, states.mean))).sum((0, 1))
            weights = jnp.where(previous.ravel() == histories[:, None], shares.ravel(), 0)
            weights /= jnp.where((total := weights.sum(1, keepdims=True)) > 1e-30, total, 1)
            smoothed = jax.vmap(merge, (None, 0))(_flat(states), weights)
            return smoothed, (smoothed, products)

        last = _at(filtered.states, -1)
        rows = _at(filtered.states, slice(-1)), *_at((systems, branches.previous, shares), slice(1, None))
        states, products = jax.lax.scan(step, last, rows, reverse=True)[1]
        return Histories(
            jax.tree.map(lambda each, end: jnp.append(each, end[None], 0), states, last), log_weights
        ), products

    def _smooth_states(self, data: Observations) -> States:
        (states, log_weights), products = self._smooth(data)
        mean, covariance = jax.vmap(merge)(states, jnp.exp(log_weights))
        return States(mean, covariance, Terms(), products - outer(mean[1:], mean[:-1]))

    def _merge(self, data: Observations, new: Observations) -> tuple[Observations, Array, Array]:
        rows, *places = interleave(data, new)
        # Nothing is known before the initial state.
        return rows._replace(t=jnp.where(rows.t < data.t[0], jnp.nan, rows.t)), *places  # type: ignore[return-value]

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        rows, _, places = self._merge(data, new)
        (mean, covariance), log_weights = _at(self._smooth(rows)[0], places)
        regimes = jnp.arange(log_weights.shape[1]) % self.num_regimes
        seen: System = _at(self._systems(rows.t[0], rows)[1], places[:, None], regimes)
        covariance = matmul(matmul(seen.observation, covariance), seen.observation.mT)
        covariance = kalman.without_negative_variances(covariance) + (not latent) * seen.dense_noise()
        return self._mixture(Moments(matvec(seen.observation, mean) + seen.offset, covariance), log_weights)

    def _draw(
        self, rows: Observations, names: Array, key: PRNGKeyArray, count: int
    ) -> tuple[Array, Array, Array]:
        """Paths of the state, the signal and the noise. Given a path of regimes, they are exact."""
        chain, systems, priors = (
            self.chain(rows),
            self._systems(rows.t[0], rows)[1],
            self.initial_state().histories.states,
        )

        def path(keys: PRNGKeyArray) -> tuple[Array, Array, Array]:
            histories = markov.draw(chain, keys[0], names=names)
            own, first = self._along(systems, histories), AugmentedState.initial(*_at(priors, histories[0]))
            series, shocks = (
                LinearSeries.of(own, as_vectors(rows.y)),
                Shocks.of(keys[1], first, own, names, jnp.ones(())),
            )
            error, noise = Sequential().draw_error(first, series, shocks, own.whole_state())
            states = Sequential().smooth(first, series, own.whole_state()).mean + error
            return states, matvec(own.observation, states) + own.offset, noise

        return jax.vmap(path)(jax.random.split(key, (count, 2)))

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        return self._draw(data, jnp.arange(len(data.t)), key, count)[0]

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        rows, *places = self._merge(data, new)
        _, signal, noise = self._draw(rows, row_names(*places), key, count)
        return (signal + (not latent) * noise)[:, places[1]].reshape(count, -1, *self.output_shape)
