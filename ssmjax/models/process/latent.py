"""A Gaussian process seen through a likelihood that is not Gaussian."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.error_bars import split_error_bars, with_error_bars
from ssmjax.core.model import FilterResult, Inputs, Model, State, Times, Values
from ssmjax.kalman import filter as kalman
from ssmjax.kalman.chunks import fold_chunks
from ssmjax.kalman.filter import AugmentedState
from ssmjax.kalman.sampling import Path
from ssmjax.kalman.system import System
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.likelihoods.base import Likelihood
from ssmjax.likelihoods.propagation import propagate, with_sites
from ssmjax.likelihoods.student_t import StudentTNoise
from ssmjax.models.kalman_model import Merged, previous_times
from ssmjax.models.process.base import Process


class LatentProcess(Process):
    """Each value enters the exact engine as a Gaussian site. Any Gaussian noise is part of the signal.

    The filter matches each site to the value's past, in one pass. The smoother matches it to all the others.
    """

    likelihood: Likelihood = eqx.field(kw_only=True)

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        super().check(t, y, x)
        if y is not None:
            self.likelihood.check(y)

    @property
    def _is_invariant(self) -> bool:
        return False

    def _update(self, filtered: AugmentedState, system: System, y: Array) -> tuple[AugmentedState, tuple]:
        """The new state; then the signal's prediction, the log density, and the site's variance."""
        predicted, moments = kalman.predict(filtered, system)
        signal = Gaussian(moments.mean[0], moments.covariance[0, 0])
        site = self.likelihood.site(signal, y)
        system = system._replace(noise_covariance=system.noise_covariance + site.variance)
        filtered, terms = kalman.update(predicted, system, jnp.ravel(site.y))
        log_density = site.log_density + jnp.where(
            jnp.isinf(signal.variance), terms.gaussian_log_density(), 0
        )
        return filtered, (signal, log_density, site.variance)

    def step(self, state: State, t: Array, y: Array, x: Array | None) -> tuple[State, Prediction, Array]:
        filtered, (signal, log_density, _) = self._update(state.filtered, self._system(state.time, t, x), y)
        after = state._replace(filtered=filtered, time=jnp.asarray(t, dtype=float))
        return after, self.likelihood.predict(signal), log_density

    filter = Model.filter

    def log_likelihood(self, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
        def run(carry: tuple[State, Array], y: Array, rows: tuple) -> tuple[State, Array]:
            result: FilterResult = self.filter(carry[0], rows[0], y, rows[1])
            return result.state, carry[1] + result.log_likelihood

        return fold_chunks(run, (self.initial_state(), jnp.zeros(())), y, (t, x))[1]

    def forecast(self, state: State, t: Times, x: Inputs) -> Prediction:
        signal = Process.filter(self, state, t, jnp.full(len(t), jnp.nan), x).predictions
        return self.likelihood.predict(Gaussian(signal.mean, signal.variance))

    def _merge(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs) -> Merged:
        merged = super()._merge(t, y, x, t_new, x_new)
        sites = propagate(self.likelihood, merged.initial, merged.systems, merged.y, merged.data)
        systems, values = with_sites(merged.systems, merged.y, merged.data, sites)
        return merged._replace(systems=systems, y=values)

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        signal = super().predict(t, y, x, t_new, x_new, True)
        return signal if latent else self.likelihood.predict(Gaussian(signal.mean, signal.variance))

    def _observe(self, path: Path, key: PRNGKeyArray) -> Array:
        return self.likelihood.sample(path.signal + path.noise, key)


class Opening(NamedTuple):
    """The first values of a series, and the site variance that the filter gave each."""

    origin: Float[Array, ""]
    count: Float[Array, ""]  # type: ignore[assignment]
    t: Float[Array, " slot"]
    y: Float[Array, " slot"]
    x: Float[Array, "slot input"]
    error_bars: Float[Array, " slot"]
    site_variance: Float[Array, " slot"]


class RobustState(NamedTuple):
    filtered: AugmentedState
    terms: LikelihoodTerms
    time: Float[Array, ""]
    opening: Opening


_REVIEWS = 4


class RobustProcess(LatentProcess):
    """With heavy tails, a filter must trust its first values, and an outlier among them misleads it for long.

    So it keeps them, and a few times judges each by all the others. If it had trusted an outlier, it starts
    again without.
    """

    likelihood: StudentTNoise = eqx.field(kw_only=True)

    def initial_state(self) -> RobustState:  # type: ignore[override]
        first = super().initial_state()
        slots = _REVIEWS * max(8, -(-3 * len(first.filtered.conditional.mean) // _REVIEWS))
        zeros, inputs = jnp.zeros(slots), jnp.zeros((slots, self.input_size))
        return RobustState(*first, Opening(first.time, jnp.zeros(()), zeros, zeros, inputs, zeros, zeros))

    def _review(self, state: RobustState) -> AugmentedState:
        origin, count, t, y, x, error_bars, trusted = state.opening
        filled = jnp.arange(len(t)) < count
        t, y = jnp.where(filled, t, state.time), jnp.where(filled, y, jnp.nan)
        inputs = with_error_bars(x if self.input_size else None, error_bars)
        systems, prior = self._systems(previous_times(origin, t), t, inputs), self.initial_state().filtered
        # Only a verdict comes of it, so nothing is differentiated through the iteration.
        given = jax.lax.stop_gradient((self.likelihood, prior, systems, y[:, None]))
        sites = propagate(*given, jnp.arange(len(t)))
        outlier = filled & self.likelihood.is_outlier(sites.variance)
        again, _ = jax.lax.scan(
            lambda filtered, row: self._update(filtered, *row),
            prior,
            (systems, jnp.where(outlier, jnp.nan, y)),
        )
        misled = (outlier & (trusted < sites.variance / 4)).any()
        return jax.tree.map(lambda new, old: jnp.where(misled, new, old), again, state.filtered)

    def step(  # type: ignore[override]
        self, state: RobustState, t: Array, y: Array, x: Array | None
    ) -> tuple[RobustState, Prediction, Array]:
        system, t = self._system(state.time, t, x), jnp.asarray(t, dtype=float)
        filtered, (signal, log_density, site_variance) = self._update(state.filtered, system, y)

        (origin, count, *slots), (inputs, error_bar) = state.opening, split_error_bars(x)
        origin, size = jnp.where(jnp.isinf(state.time), t, origin), len(slots[0])
        kept = ~jnp.isnan(y) & jnp.isfinite(origin) & (count < size)
        row = (
            t,
            y,
            jnp.zeros(0) if inputs is None else inputs,
            0 if error_bar is None else error_bar,
            site_variance,
        )
        # The first row fills every slot, so that the empty ones hold inputs that the kernel can take.
        here = kept & (jnp.arange(size) >= count)
        slots = [
            jnp.where(here, jnp.asarray(new)[..., None], old.T).T for new, old in zip(row, slots, strict=True)
        ]
        after = RobustState(filtered, state.terms, t, Opening(origin, count + kept, *slots))

        idle = ~(kept & (after.opening.count % (size // _REVIEWS) == 0))
        filtered = jax.lax.cond(
            for_whole_batch(idle),
            lambda: filtered,
            lambda: jax.tree.map(
                lambda old, new: jnp.where(idle, old, new),
                filtered,
                eqx.filter_checkpoint(RobustProcess._review)(self, after),
            ),
        )
        return after._replace(filtered=filtered), self.likelihood.predict(signal), log_density
