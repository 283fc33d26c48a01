"""The protocol, written once for every model that is a linear system."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.model import FilterResult, Inputs, Model, Paths, Times, Values
from ssmjax.kalman import filter as kalman
from ssmjax.kalman.chunks import fold_chunks
from ssmjax.kalman.diffuse import LikelihoodTerms
from ssmjax.kalman.filter import AugmentedState, Moments
from ssmjax.kalman.sampling import draw, draw_given
from ssmjax.kalman.smoother import smooth
from ssmjax.kalman.system import System


class KalmanState(NamedTuple):
    knowledge: AugmentedState
    evidence: LikelihoodTerms
    time: Float[Array, ""]


class Merged(NamedTuple):
    """The data and the times to predict at, as one series in time order."""

    systems: System
    y: Float[Array, "time output"]
    new: Int[Array, " new"]
    """Where each time to predict at went."""


def _previous_times(time: Float[Array, ""], t: Times) -> Times:
    """The time before each of `t`. The first observation ever is made on the initial state itself."""
    return jnp.concatenate([jnp.where(jnp.isinf(time), t[0], time)[None], t[:-1]])


def _as_vectors(y: Values) -> Float[Array, "time output"]:
    return y.reshape(len(y), -1)


class KalmanModel(Model):
    """A subclass gives its first state and its matrices. It may also replace the four Gaussian hooks."""

    parallel: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _initial_knowledge(self) -> AugmentedState: ...

    @abc.abstractmethod
    def _systems(self, previous: Times, t: Times, x: Inputs) -> System:
        """The steps from each of `previous` to each of `t`."""

    def _distribution(self, moments: Moments, past: LikelihoodTerms) -> Prediction:
        if self.output_shape:
            return MultivariateGaussian(*moments)
        return Gaussian(moments.mean[..., 0], moments.covariance[..., 0, 0])

    def _log_density(self, new: LikelihoodTerms, past: LikelihoodTerms) -> Float[Array, ""]:
        return new.gaussian_log_density()

    def _spread(self, past: LikelihoodTerms, key: PRNGKeyArray) -> Float[Array, ""]:
        """The factor on every standard deviation of one sample path."""
        return jnp.ones(())

    def _noise(self, gaussian: Array, key: PRNGKeyArray) -> Array:
        """The noise of one sample path, given a Gaussian draw of it."""
        return gaussian

    def initial_state(self) -> KalmanState:
        return KalmanState(
            self._initial_knowledge(), LikelihoodTerms.none(), jnp.array(-jnp.inf, dtype=float)
        )

    def _system(self, state: KalmanState, t: Array, x: Array | None) -> System:
        t = jnp.asarray(t, dtype=float)[None]
        systems = self._systems(_previous_times(state.time, t), t, None if x is None else x[None])
        return jax.tree.map(lambda leaf: leaf[0], systems)

    def step(
        self, state: KalmanState, t: Array, y: Array, x: Array | None
    ) -> tuple[KalmanState, Prediction, Array]:
        system = self._system(state, t, x)
        knowledge, moments = kalman.expect(state.knowledge, system)
        knowledge, new = kalman.observe(knowledge, system, jnp.ravel(y))
        after = KalmanState(knowledge, state.evidence.plus(new), jnp.asarray(t, dtype=float))
        return after, self._distribution(moments, state.evidence), self._log_density(new, state.evidence)

    def filter(self, state: KalmanState, t: Times, y: Values, x: Inputs) -> FilterResult:
        systems = self._systems(_previous_times(state.time, t), t, x)
        run = kalman.filter(state.knowledge, systems, _as_vectors(y), parallel=self.parallel)
        before = jax.tree.map(lambda each: jnp.cumsum(jnp.pad(each[:-1], (1, 0))), run.evidence)
        new = run.evidence.total()
        return FilterResult(
            self._distribution(run.predictions, state.evidence.plus(before)),
            KalmanState(run.knowledge, state.evidence.plus(new), t[-1]),
            self._log_density(new, state.evidence),
        )

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        def run(state: KalmanState, y: Array, rows: tuple) -> KalmanState:
            return self.filter(state, rows[0], y, rows[1]).state

        start = self.initial_state()
        end = run(start, y, (t, x)) if self.parallel else fold_chunks(run, start, y, (t, x))
        return self._log_density(end.evidence, start.evidence)

    def sample(self, state: KalmanState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        systems = self._systems(_previous_times(state.time, t), t, x)

        def path(keys: PRNGKeyArray) -> Array:
            signal, noise = draw(state.knowledge, systems, keys[0], self._spread(state.evidence, keys[1]))
            return signal + self._noise(noise, keys[2])

        return jax.vmap(path)(jax.random.split(key, (num_samples, 3))).reshape(-1, len(t), *self.output_shape)

    def _merge(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs) -> Merged:
        times = jnp.concatenate([t, t_new])
        order = jnp.argsort(times, stable=True)
        values = jnp.pad(_as_vectors(y), ((0, len(t_new)), (0, 0)), constant_values=jnp.nan)
        times, x = times[order], None if x is None or x_new is None else jnp.concatenate([x, x_new])[order]
        systems = self._systems(_previous_times(times[0], times), times, x)
        return Merged(systems, values[order], jnp.argsort(order)[len(t) :])

    def _smooth(
        self, merged: Merged, rows: Float[Array, "time row state"]
    ) -> tuple[Moments, LikelihoodTerms]:
        smoothed = smooth(
            self._initial_knowledge(), merged.systems, merged.y, rows=rows, parallel=self.parallel
        )
        return Moments(smoothed.mean[merged.new], smoothed.covariance[merged.new]), smoothed.evidence

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        merged = self._merge(t, y, x, t_new, x_new)
        (mean, covariance), evidence = self._smooth(merged, merged.systems.observation)
        if not latent:
            covariance += merged.systems.noise_covariance[merged.new]
        return self._distribution(Moments(mean + merged.systems.offset[merged.new], covariance), evidence)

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
        merged, knowledge = self._merge(t, y, x, t_new, x_new), self._initial_knowledge()
        evidence = kalman.filter(knowledge, merged.systems, merged.y, parallel=self.parallel).evidence.total()

        def path(keys: PRNGKeyArray) -> Array:
            spread = self._spread(evidence, keys[1])
            signal, noise = draw_given(
                knowledge, merged.systems, merged.y, keys[0], spread, parallel=self.parallel
            )
            return (signal if latent else signal + self._noise(noise, keys[2]))[merged.new]

        paths = jax.vmap(path)(jax.random.split(key, (num_samples, 3)))
        return paths.reshape(-1, len(t_new), *self.output_shape)
