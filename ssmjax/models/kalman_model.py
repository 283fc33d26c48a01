"""The protocol, written once for every model that is a linear system."""

import abc
from operator import attrgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssmjax.core.branching import unless_differentiated
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.error_bars import split_error_bars
from ssmjax.core.interleave import interleave
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, Times, Values
from ssmjax.core.spacing import SHORTEST, may_be_regular
from ssmjax.kalman import filter as kalman
from ssmjax.kalman import regular
from ssmjax.kalman.chunks import CHUNK_LENGTH, LONGEST_WHOLE, fold_chunks
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.sampling import Path, draw, draw_given, undetermined
from ssmjax.kalman.smoother import smooth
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
    t: Times


def previous_times(time: Float[Array, ""], t: Times) -> Times:
    """The time before each of `t`. The first observation ever is made on the initial state itself."""
    return jnp.concatenate([jnp.where(jnp.isinf(time), t[0], time)[None], t[:-1]])


def _as_vectors(y: Values) -> Float[Array, "time output"]:
    return y.reshape(len(y), -1)


def _infinite_where(unknown: Bool[Array, "time output"], paths: Float[Array, "sample time output"]) -> Array:
    return jnp.where(unknown, jnp.where(paths < paths.mean(0), -jnp.inf, jnp.inf), paths)


class KalmanModel(Model):
    """A subclass gives its first state and its matrices. It may also replace the four Gaussian hooks."""

    parallel: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _prior(self, vague: bool) -> AugmentedState:
        """The state at the first time. If it may be `vague`, its prior belongs in information form."""

    @abc.abstractmethod
    def _dynamics(self, previous: Times, t: Times, x: Inputs) -> System:
        """The steps from each of `previous` to each of `t`."""

    def _distribution(self, moments: Moments, past: LikelihoodTerms) -> Prediction:
        if self.output_shape:
            return MultivariateGaussian(*moments)
        return Gaussian(moments.mean[..., 0], moments.covariance[..., 0, 0])

    def _log_density(self, new: LikelihoodTerms, past: LikelihoodTerms) -> Float[Array, ""]:
        return new.gaussian_log_density()

    def _path_scale(self, past: LikelihoodTerms, key: PRNGKeyArray) -> Float[Array, ""]:
        """The factor on every standard deviation of one sample path."""
        return jnp.ones(())

    def _observe(self, path: Path, key: PRNGKeyArray) -> Array:
        """The observations of one sample path."""
        return path.signal + path.noise

    @property
    def takes_error_bars(self) -> bool:
        return True

    def _systems(self, previous: Times, t: Times, x: Inputs) -> System:
        x, variance = split_error_bars(x)
        systems = self._dynamics(previous, t, x)
        if variance is None:
            return systems
        noise = systems.noise_covariance
        return systems._replace(
            noise_covariance=noise + _as_vectors(variance)[:, None] * jnp.eye(noise.shape[-1])
        )

    @property
    def _is_invariant(self) -> bool:
        """Whether steps of one length have one system, but for its offset and any inputs."""
        return True

    def _may_settle(self, t: Times, x: Inputs) -> bool:
        single = self.output_shape in ((), (1,))
        suits = single and self._is_invariant and not self.parallel
        return suits and len(t) >= SHORTEST and x is None and may_be_regular()

    def _system_over(self, step: Float[Array, ""]) -> System:
        return self._system(jnp.zeros(()), step, None)

    def _system(self, time: Array, t: Array, x: Array | None) -> System:
        t = jnp.asarray(t, dtype=float)[None]
        systems = self._systems(previous_times(time, t), t, jax.tree.map(lambda leaf: leaf[None], x))
        return jax.tree.map(lambda leaf: leaf[0], systems)

    def initial_state(self) -> KalmanState:
        # A filter loses the digits of the prior's variance over the noise's, which float64 can spare.
        prior = self._prior(vague=jnp.result_type(float) == jnp.float32)
        return KalmanState(prior, LikelihoodTerms.none(), jnp.array(-jnp.inf, dtype=float))

    def step(
        self, state: KalmanState, t: Array, y: Array, x: Array | None
    ) -> tuple[KalmanState, Prediction, Array]:
        system = self._system(state.time, t, x)
        predicted, moments = kalman.predict(state.filtered, system)
        filtered, new = kalman.update(predicted, system, jnp.ravel(y))
        after = KalmanState(filtered, state.terms.plus(new), jnp.asarray(t, dtype=float))
        return after, self._distribution(moments, state.terms), self._log_density(new, state.terms)

    def _filter(
        self, state: AugmentedState, time: Array, t: Times, y: Values, x: Inputs, predictions: bool
    ) -> tuple[AugmentedState, LikelihoodTerms, tuple[Moments, LikelihoodTerms]]:
        """The last state and the terms; and with `predictions`, those and each step's terms."""
        previous, y, keep = previous_times(time, t), _as_vectors(y), attrgetter("predictions", "step_terms")
        if not self._may_settle(t, x):
            systems = self._systems(previous, t, x)
            run = kalman.filter(state, systems, y, parallel=self.parallel, predictions=predictions)
            return run.state, run.terms, keep(run)
        plan = regular.Plan.of(previous[0], t, y, self._system_over)
        state, terms, kept, _ = regular.filter(
            state,
            plan,
            (plan.grid.previous, plan.grid.t),
            lambda rows: self._systems(rows[0], rows[1], None),
            keep if predictions else lambda _: None,
            predictions=predictions,
        )
        return state, terms, plan.cut.join(kept)

    def filter(self, state: KalmanState, t: Times, y: Values, x: Inputs) -> FilterResult:
        after, terms, (moments, steps) = self._filter(state.filtered, state.time, t, y, x, True)
        before = jax.tree.map(lambda each: jnp.cumsum(jnp.pad(each[:-1], (1, 0))), steps)
        return FilterResult(
            self._distribution(moments, state.terms.plus(before)),
            KalmanState(after, state.terms.plus(terms), t[-1]),
            self._log_density(terms, state.terms),
        )

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        def run(state: KalmanState, y: Array, rows: tuple) -> KalmanState:
            after, terms, _ = self._filter(state.filtered, state.time, rows[0], y, rows[1], False)
            return KalmanState(after, state.terms.plus(terms), rows[0][-1])

        start = self.initial_state()
        # The diffuse regression likes long chunks, which identify it at once.
        longest = LONGEST_WHOLE if start.filtered.start.mean.size else CHUNK_LENGTH
        whole = self.parallel or self._may_settle(t, x)
        end = run(start, y, (t, x)) if whole else fold_chunks(run, start, y, (t, x), longest)
        return self._log_density(end.terms, start.terms)

    def sample(self, state: KalmanState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        systems = self._systems(previous_times(state.time, t), t, x)

        def path(keys: PRNGKeyArray) -> Array:
            scale = self._path_scale(state.terms, keys[1])
            return self._observe(draw(state.filtered, systems, keys[0], scale), keys[2])

        paths = jax.vmap(path)(jax.random.split(key, (num_samples, 3)))
        if state.filtered.start.mean.size:
            paths = _infinite_where(undetermined(state.filtered, systems) & jnp.isfinite(state.time), paths)
        return paths.reshape(-1, len(t), *self.output_shape)

    def _merge(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs) -> Merged:
        times, y, x, data, new = interleave(t, y, x, t_new, x_new)
        systems = self._systems(previous_times(times[0], times), times, x)
        # The smoother loses twice the digits that the filter does.
        return Merged(self._prior(vague=True), systems, y, data, new, times)

    def _smooth(self, merged: Merged, rows: Array | None, at: Array) -> tuple[Moments, LikelihoodTerms]:
        smoothed = smooth(merged.initial, merged.systems, merged.y, rows=rows, parallel=self.parallel)
        return Moments(smoothed.mean[at], smoothed.covariance[at]), smoothed.terms

    def _smooth_long(
        self, t: Times, y: Values, t_new: Times
    ) -> tuple[System, Array, Moments, LikelihoodTerms]:
        """The systems, the rows of `t_new` among them, the signal's moments there, and the terms."""
        # A time that the data has reads that row. Its own waits at the end, where it breaks no even steps.
        nearest = jnp.minimum(jnp.searchsorted(t, t_new), len(t) - 1)
        known = (t[nearest] == t_new) & unless_differentiated(t_new[0] + t[0])
        merged = self._merge(t, y, None, jnp.where(known, jnp.maximum(t[-1], t_new.max()), t_new), None)
        at = jnp.where(known, merged.data[nearest], merged.new)
        plan = regular.Plan.of(merged.t[0], merged.t, merged.y, self._system_over)
        used = jnp.maximum(at.max(), merged.data[-1]) + 1
        moments, terms = regular.smooth_signal(merged.initial, plan, merged.systems, used)
        return merged.systems, at, Moments(moments.mean[at], moments.covariance[at]), terms

    def _variance_scale(self, past: LikelihoodTerms) -> Float[Array, ""]:
        """The posterior mean of the square of `_path_scale`."""
        return jnp.ones(())

    def smooth_states(self, t: Times, y: Values, x: Inputs) -> States:
        inputs = split_error_bars(x)[0]
        merged = self._merge(t, y, x, t[:0], None if inputs is None else inputs[:0])
        (mean, covariance), terms = self._smooth(merged, None, merged.data)
        return States(mean, self._variance_scale(terms) * covariance, Terms())

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        if self._may_settle(t, x):
            systems, at, moments, terms = self._smooth_long(t, y, t_new)
        else:
            merged = self._merge(t, y, x, t_new, x_new)
            systems, at = merged.systems, merged.new
            moments, terms = self._smooth(merged, systems.observation, at)
        covariance = moments.covariance + (0 if latent else systems.noise_covariance[at])
        return self._distribution(Moments(moments.mean + systems.offset[at], covariance), terms)

    def sample_posterior(
        self,
        t: Times,
        y: Values,
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
        latent: bool,
        key: PRNGKeyArray,
        num_samples: int,
    ) -> Paths:
        merged = self._merge(t, y, x, t_new, x_new)
        (_, covariance), terms = self._smooth(merged, merged.systems.observation, merged.new)

        def path(keys: PRNGKeyArray) -> Array:
            scale = self._path_scale(terms, keys[1])
            whole = draw_given(
                merged.initial, merged.systems, merged.y, keys[0], scale, parallel=self.parallel
            )
            new = Path(whole.signal[merged.new], whole.noise[merged.new])
            return new.signal if latent else self._observe(new, keys[2])

        paths = jax.vmap(path)(jax.random.split(key, (num_samples, 3)))
        if merged.initial.start.mean.size:
            paths = _infinite_where(jnp.isinf(jnp.diagonal(covariance, axis1=1, axis2=2)), paths)
        return paths.reshape(-1, len(t_new), *self.output_shape)
