"""The protocol, written once for every model that is a linear system."""

import abc
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssmjax.core.branching import unless_differentiated
from ssmjax.core.checks import is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.interleave import interleave, row_names
from ssmjax.core.model import FilterResult, Paths, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.record_model import RecordModel
from ssmjax.kalman import filter as kalman
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.series import LinearSeries, Steps, previous_times
from ssmjax.kalman.smoother import Smoothed
from ssmjax.kalman.solvers.base import Path, Shocks
from ssmjax.kalman.solvers.choice import UsesSolver
from ssmjax.kalman.solvers.settled import SettledGain
from ssmjax.kalman.system import System
from ssmjax.kalman.terms import LikelihoodTerms


class KalmanState(NamedTuple):
    filtered: AugmentedState
    terms: LikelihoodTerms
    time: Float[Array, ""]


class Merged(NamedTuple):
    """The data and the times to predict at, as one series in time order, ready for the smoother."""

    initial: AugmentedState
    systems: System
    y: Float[Array, "time output"]
    data: Int[Array, " data"]
    """Where each row of the data went."""
    new: Int[Array, " new"]
    """Where each time to predict at went."""
    names: Int[Array, " time"]
    """A number for each row that padding does not change, and that its random draws follow from."""
    steps: Steps | None = None

    @staticmethod
    def of(initial: AugmentedState, systems: System, y: Array, data: Array, new: Array) -> "Merged":
        return Merged(initial, systems, y, data, new, row_names(data, new))

    @property
    def series(self) -> LinearSeries:
        return LinearSeries.of(self.systems, self.y, self.steps)


def as_vectors(y: Values) -> Float[Array, "time output"]:
    return y.reshape(len(y), -1)


def normal_prediction(moments: Moments, output_shape: tuple[int, ...]) -> Prediction:
    if output_shape:
        return MultivariateGaussian(*moments)
    return Gaussian(moments.mean[..., 0], moments.covariance[..., 0, 0])


def _infinite_where(unknown: Bool[Array, "time output"], paths: Float[Array, "sample time output"]) -> Array:
    return jnp.where(unknown, jnp.where(paths < paths.mean(0), -jnp.inf, jnp.inf), paths)


def rounded_level(y: Values | None) -> float:
    """The size of long float32 data whose rounding would swallow a slow filter's updates, or else zero."""
    if y is None or y.dtype != jnp.float32 or len(y) < 1000 or not is_concrete(y):
        return 0.0
    values = np.asarray(y).reshape(len(y), -1)[:, 0]
    values = values[~np.isnan(values)]
    size, changes = np.abs(values).max(initial=0), np.diff(values).astype(float)
    return float(size) if len(changes) and 0 < changes.std() < 1000 * np.spacing(size) else 0.0


def warn_of_rounded_level(size: float) -> None:
    warnings.warn(
        f"y varies little around {size:.6g}, so float32 rounds away the filter's small updates. Subtract its "
        'mean, give the model a diffuse level, or call jax.config.update("jax_enable_x64", True).',
        stacklevel=6,
    )


def _moved(state: AugmentedState, by: Float[Array, " state"]) -> AugmentedState:
    mean, covariance = state.conditional
    return state._replace(conditional=type(state.conditional)(mean.at[:, 0].add(by), covariance))


class KalmanModel(RecordModel, UsesSolver):
    """A subclass gives its first state and its matrices. It may also replace the four Gaussian hooks."""

    @abc.abstractmethod
    def _prior(self, vague: bool) -> AugmentedState:
        """The state at the first time. If it may be `vague`, its prior belongs in information form."""

    @abc.abstractmethod
    def _dynamics(self, previous: Times, data: Observations) -> System:
        """The steps from each of `previous` to each of the data's times, with offsets of zero."""

    @abc.abstractmethod
    def _offset(self, data: Observations) -> Float[Array, "time output"]:
        """The part of each value that does not come from the state."""

    def _level(self) -> Float[Array, " state"] | None:
        """A direction with a flat prior that every step keeps, and that adds one to each output; or zeros."""
        return None

    def _distribution(self, moments: Moments, past: LikelihoodTerms) -> Prediction:
        return normal_prediction(moments, self.output_shape)

    def _log_density(self, new: LikelihoodTerms, past: LikelihoodTerms) -> Float[Array, ""]:
        return new.gaussian_log_density()

    def _path_scale(self, past: LikelihoodTerms, key: PRNGKeyArray) -> Float[Array, ""]:
        """The factor on every standard deviation of one sample path."""
        return jnp.ones(())

    def _variance_scale(self, past: LikelihoodTerms) -> Float[Array, ""]:
        """The posterior mean of the square of `_path_scale`."""
        return jnp.ones(())

    def _observe(self, path: Path, key: PRNGKeyArray) -> Array:
        """The observations of one sample path."""
        return path.signal + path.noise

    @property
    def _is_invariant(self) -> bool:
        return self.output_shape in ((), (1,))

    def _noisy_dynamics(self, previous: Times, data: Observations) -> System:
        systems = self._dynamics(previous, data)
        return systems if data.y_variance is None else systems.with_noise(as_vectors(data.y_variance))

    def _systems(self, previous: Times, data: Observations) -> System:
        return self._noisy_dynamics(previous, data)._replace(offset=self._offset(data))

    def _system(self, time: Array, row: Observations) -> System:
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float)[None], row._replace(y=None))
        return jax.tree.map(lambda leaf: leaf[0], self._systems(previous_times(time, rows.t), rows))

    def _steps(self, previous: Times, data: Observations) -> Steps | None:
        if not self._is_invariant or data.x is not None or data.y_variance is not None:
            return None

        def system_over(step: Array) -> System:
            systems = self._dynamics(jnp.zeros(1), Observations(step[None], None))
            return jax.tree.map(lambda leaf: leaf[0], systems)

        return Steps(previous, data.t, system_over)

    def _center(self, y: Float[Array, "time output"]) -> tuple[Array, Array] | None:
        """A number to take off the values, and the same as a state, for float32 data that is far from zero.

        A level of 100,000 would otherwise round away every update of less than 0.004.
        """
        if y.dtype != jnp.float32 or (level := self._level()) is None:
            return None
        y = jax.lax.stop_gradient(y).ravel()
        first = jnp.nan_to_num(y[jnp.argmax(~jnp.isnan(y))])
        center = jnp.where((jnp.abs(y - first) > jnp.abs(first) / 8).any() | ~level.any(), 0, first)
        return center, center * level

    def _series(self, time: Array, data: Observations) -> tuple[LinearSeries, Array, Array | None]:
        """The series for a solver, what was taken off its values, and what to take off its states."""
        previous, offset, shift = previous_times(time, data.t), self._offset(data), None
        y = as_vectors(data.y) - offset
        if centered := self._center(y):
            y, offset, shift = y - centered[0], offset + centered[0], centered[1]
        rows = previous, data._replace(y=None)
        series = LinearSeries(y, rows, lambda rows: self._noisy_dynamics(*rows), self._steps(previous, data))
        return series, offset, shift

    def initial_state(self) -> KalmanState:
        # A filter loses the digits of the prior's variance over the noise's, which float64 can spare.
        prior = self._prior(vague=jnp.result_type(float) == jnp.float32)
        return KalmanState(prior, LikelihoodTerms.none(), jnp.array(-jnp.inf, dtype=float))

    def _step(self, state: KalmanState, row: Observations) -> tuple[KalmanState, Prediction, Array]:
        system = self._system(state.time, row)
        predicted, moments = kalman.predict(state.filtered, system)
        filtered, new = kalman.update(predicted, system, jnp.ravel(row.y))
        after = KalmanState(filtered, state.terms.plus(new), jnp.asarray(row.t, dtype=float))
        return after, self._distribution(moments, state.terms), self._log_density(new, state.terms)

    def _filter(self, state: KalmanState, data: Observations) -> FilterResult:
        (series, offset, shift), first = self._series(state.time, data), state.filtered
        if shift is not None:
            # A prior that is still flat is the same wherever it is centred.
            first = _moved(
                first, jnp.where((first.start.identified * first.start.tolerance.flat).any(), -shift, 0)
            )
        last, terms, moments, rows = self._solver.filter(first, series)
        before = jax.tree.map(lambda each: jnp.cumsum(jnp.pad(each[:-1], (1, 0))), rows)
        return FilterResult(
            self._distribution(moments._replace(mean=moments.mean + offset), state.terms.plus(before)),
            KalmanState(last if shift is None else _moved(last, shift), state.terms.plus(terms), data.t[-1]),
            self._log_density(terms, state.terms),
        )

    def _log_likelihood(self, data: Observations) -> Float[Array, ""]:
        start = self.initial_state()
        return self._log_density(self._terms(start.filtered, self._series(start.time, data)[0]), start.terms)

    def _terms(self, start: AugmentedState, series: LinearSeries) -> LikelihoodTerms:
        return self._solver.likelihood(start, series)

    def _sample(self, state: KalmanState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        systems, names = self._systems(previous_times(state.time, new.t), new), jnp.arange(len(new.t))

        def path(keys: PRNGKeyArray) -> Array:
            shocks = Shocks.of(
                keys[0], state.filtered, systems, names, self._path_scale(state.terms, keys[1])
            )
            return self._observe(self._solver.draw(state.filtered, systems, shocks), keys[2])

        paths = jax.vmap(path)(jax.random.split(key, (count, 3)))
        if state.filtered.start.mean.size:
            unknown = self._solver.undetermined(state.filtered, systems)
            paths = _infinite_where(unknown & jnp.isfinite(state.time), paths)
        return paths.reshape(-1, len(new.t), *self.output_shape)

    def _merge(self, data: Observations, new: Observations) -> Merged:
        rows, *places = interleave(data, new)
        previous = previous_times(rows.t[0], rows.t)
        # The smoother loses twice the digits that the filter does.
        merged = Merged.of(self._prior(vague=True), self._systems(previous, rows), rows.y, *places)
        return merged._replace(steps=self._steps(previous, rows))

    def _centered(self, merged: Merged, rows: Array | None, at: Array) -> tuple[LinearSeries, Array]:
        """The series less its center, and what that takes from `rows @ state`, or from the signal."""
        series = merged.series
        if not (centered := self._center(series.y[merged.data])):
            return series, jnp.zeros(())
        added = centered[0] if rows is None else (rows[at] * centered[1]).sum(-1)
        return series._replace(y=series.y.at[merged.data].add(-centered[0])), added

    def _smooth(self, merged: Merged, rows: Array | None, at: Array) -> Smoothed:
        """The moments of `rows @ state`, or of the signal less its offset, at some rows."""
        series, added = self._centered(merged, rows, at)
        mean, covariance, cross, terms = self._solver.smooth(merged.initial, series, rows)
        return Smoothed(mean[at] + added, covariance[at], None if cross is None else cross[at[:-1]], terms)

    def _smooth_states(self, data: Observations) -> States:
        merged = self._merge(data, data.rows(slice(0)))
        mean, covariance, cross, terms = self._smooth(merged, merged.systems.whole_state(), merged.data)
        return States(mean, covariance, Terms(), cross.mT).scaled(self._variance_scale(terms))  # type: ignore[union-attr]

    def filter_states(self, data: Observations) -> States:
        merged = self._merge(data, data.rows(slice(0)))
        series, added = self._centered(merged, merged.systems.whole_state(), merged.data)
        moments, terms = self._solver.filter_states(merged.initial, series)
        (mean, covariance), terms = jax.tree.map(
            lambda leaf: leaf[merged.data], (moments, jax.tree.map(jnp.cumsum, terms))
        )
        return States(mean + added, covariance, Terms()).scaled(self._variance_scale(terms))

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        merged = self._merge(data, data.rows(slice(0)))
        return self._draw(merged, merged.systems.whole_state(), merged.data, True, key, count)

    def _merge_evenly(self, data: Observations, new: Observations) -> Merged:
        """The merged series in which a new time that the data has reads that row, which keeps steps even."""
        nearest = jnp.minimum(jnp.searchsorted(data.t, new.t), len(data.t) - 1)
        known = (data.t[nearest] == new.t) & unless_differentiated(new.t[0] + data.t[0])
        end = jnp.maximum(data.t[-1], new.t.max())
        merged = self._merge(data, new._replace(t=jnp.where(known, end, new.t)))
        return merged._replace(new=jnp.where(known, merged.data[nearest], merged.new))

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        settles = isinstance(self._solver, SettledGain) and self._steps(data.t, data) is not None
        merged = self._merge_evenly(data, new) if settles else self._merge(data, new)
        mean, covariance, _, terms = self._smooth(merged, None, merged.new)
        covariance += (
            0
            if latent
            else merged.systems._replace(
                noise_covariance=merged.systems.noise_covariance[merged.new]
            ).dense_noise()
        )
        return self._distribution(Moments(mean + merged.systems.offset[merged.new], covariance), terms)

    def _draw(
        self, merged: Merged, rows: Array | None, at: Array, latent: bool, key: PRNGKeyArray, count: int
    ) -> Array:
        """Paths of `rows @ state`, or else of the signal or the values, at some rows and given the data."""
        mean, covariance, _, terms = self._smooth(merged, rows, at)
        mean += merged.systems.offset[at] if rows is None else 0

        def path(keys: PRNGKeyArray) -> Array:
            scale = self._path_scale(terms, keys[1])
            shocks = Shocks.of(keys[0], merged.initial, merged.systems, merged.names, scale)
            error, noise = self._solver.draw_error(merged.initial, merged.series, shocks, rows)
            found = Path(mean + error[at], noise[at])
            return found.signal if latent else self._observe(found, keys[2])

        paths = jax.vmap(path)(jax.random.split(key, (count, 3)))
        if merged.initial.start.mean.size:
            paths = _infinite_where(jnp.isinf(jnp.diagonal(covariance, axis1=1, axis2=2)), paths)
        return paths

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        merged = self._merge(data, new)
        return self._draw(merged, None, merged.new, latent, key, count).reshape(
            -1, len(new.t), *self.output_shape
        )
