"""The Gaussian process, under any likelihood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.branching import for_whole_batch, select
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.model import FilterResult, Inputs, State, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.kalman.diffuse import marginalize
from ssmjax.kalman.series import previous_times
from ssmjax.kalman.solvers.base import Path
from ssmjax.kalman.solvers.parallel import Parallel
from ssmjax.likelihoods.base import Likelihood
from ssmjax.likelihoods.propagation import match_step, propagate, with_sites
from ssmjax.likelihoods.student_t import StudentTNoise
from ssmjax.models.kalman_model import KalmanModel, Merged
from ssmjax.models.process.base import KernelModel
from ssmjax.models.process.opening import Opening, RobustState, reviewed


class GaussianProcess(KernelModel):
    r"""Regression on a kernel, in time linear in the number of points, at any times and with any gaps.

    $$
    f \sim \mathcal{GP}(m, k), \qquad y_i \sim p(y \mid f(t_i))
    $$

    With Gaussian noise it is exact (Hartikainen and Särkkä 2010). Under any other likelihood, the filter
    matches moments in one pass, and `predict` and `smooth` iterate by expectation propagation.

    Args:
        kernel: The covariance $k$.
        noise_variance: The variance of Gaussian noise, which may be zero. With several outputs, it is that of
            each one's own noise, or a vector. Leave it out with a `likelihood`.
        trend: The mean $m$: a function of time, such as a `Polynomial`. `fit` learns a module's leaves.
        solver: `Sequential()`, `SettledGain()` or `Parallel()`. With None, each verb chooses from its data.
        parallel: True is the same as `solver=Parallel()`.
        noise_df: Makes the noise Student-t, with these degrees of freedom and the squared scale
            `noise_variance`, so that outliers barely move the state.
        likelihood: How the signal is observed, if not through noise: `Poisson()`, `NegativeBinomial(0.1)`,
            `Bernoulli()`, or your own `Likelihood`.

    Example:
        ```python
        sj.GaussianProcess(sj.LocalLevel(0.1) + sj.LocalSeason(12.0, 3), noise_variance=1.0)
        sj.GaussianProcess(sj.LocalLevel(0.01), likelihood=sj.Poisson())
        ```
    """

    noise_variance: Float[Array, ""] | None = parameter(  # type: ignore[assignment]
        constraints.nonnegative, role="variance", ndim=0, default=None
    )
    noise_df: Float[Array, ""] | None = parameter(
        constraints.greater_than(2.0), scalar=True, default=None, kw_only=True
    )
    likelihood: Likelihood | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.likelihood is None and self.noise_variance is None:
            raise TypeError("Give a noise_variance, which may be 0, or a likelihood, such as Poisson().")
        if self.likelihood is not None and not isinstance(self.likelihood, Likelihood):
            raise TypeError(f"likelihood must be an object such as Poisson(), got {self.likelihood!r}.")
        if self.likelihood is not None and (self.noise_variance is not None or self.noise_df is not None):
            raise ValueError("A likelihood takes the place of noise_variance and noise_df. Leave them out.")
        if self.kernel.output_shape and not self.is_exact:
            raise ValueError(
                "A kernel with several outputs needs Gaussian noise. Leave likelihood and noise_df out."
            )
        if self.noise_df is not None:
            StudentTNoise(self.noise_variance, self.noise_df)
            if isinstance(self.solver, Parallel):
                raise ValueError(
                    "With noise_df the filter goes back over its first values, so it cannot run with "
                    "parallel=True or solver=Parallel()."
                )

    @property
    def is_exact(self) -> bool:
        return self.likelihood is None and self.noise_df is None

    @property
    def _likelihood(self) -> Any:
        """How the signal is observed, where that is not through Gaussian noise alone."""
        return self.likelihood if self.noise_df is None else StudentTNoise(self.noise_variance, self.noise_df)

    @property
    def _gaussian_noise(self) -> Array:
        return super()._gaussian_noise if self.is_exact else jnp.zeros(())

    @property
    def _is_invariant(self) -> bool:
        return self.is_exact and super()._is_invariant

    @property
    def takes_error_bars(self) -> bool:
        return self.likelihood is None

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        super().check(t, y, x)
        if self.likelihood is not None and y is not None:
            self.likelihood.check(y)

    def initial_state(self) -> State:
        first = super().initial_state()
        if self.noise_df is None:
            return first
        return RobustState(*first, Opening.empty(len(first.filtered.conditional.mean), self.input_size))

    def _step(self, state: State, row: Observations) -> tuple[State, Prediction, Array]:
        if self.is_exact:
            return super()._step(state, row)
        filtered, matched = match_step(self._likelihood, state.filtered, self._system(state.time, row), row.y)
        after = state._replace(filtered=filtered, time=jnp.asarray(row.t, dtype=float))
        if self.noise_df is not None:
            opening, due = state.opening.after(state.time, row, matched.site.variance)
            after = after._replace(opening=opening)
            review = eqx.filter_checkpoint(GaussianProcess._reviewed)
            filtered = jax.lax.cond(
                for_whole_batch(~due), lambda: filtered, lambda: select(due, review(self, after), filtered)
            )
        return (
            after._replace(filtered=filtered),
            self._likelihood.predict(matched.signal),
            matched.site.log_density,
        )

    def _reviewed(self, state: RobustState) -> State:
        return reviewed(self._likelihood, self.initial_state().filtered, self._systems, state)

    def _filter(self, state: State, data: Observations) -> FilterResult:
        if self.is_exact:
            return super()._filter(state, data)
        if self.noise_df is not None:
            return super(KalmanModel, self)._filter(state, data)
        rows = self._systems(previous_times(state.time, data.t), data), data.y
        filtered, matched = self._solver.scan_linearized(
            lambda filtered, row: match_step(self._likelihood, filtered, *row), state.filtered, rows
        )
        after = state._replace(filtered=filtered, time=data.t[-1])
        return FilterResult(self._likelihood.predict(matched.signal), after, matched.site.log_density.sum())

    def _log_likelihood(self, data: Observations) -> Float[Array, ""]:
        if self.is_exact:
            return super()._log_likelihood(data)

        def add(carry: tuple[State, Array], y: Array, rows: Observations) -> tuple[State, Array]:
            run = self._filter(carry[0], rows._replace(y=y))
            return run.state, carry[1] + run.log_likelihood

        return self._solver.fold(add, (self.initial_state(), jnp.zeros(())), data.y, data._replace(y=None))[1]

    def filter_states(self, data: Observations) -> States:
        if self.is_exact:
            return super().filter_states(data)

        def step(state: State, row: Observations) -> tuple[State, tuple]:
            state = self._step(state, row)[0]
            return state, marginalize(state.filtered.start, *state.filtered.conditional)

        return self._in_written_order(States(*jax.lax.scan(step, self.initial_state(), data)[1], Terms()))  # type: ignore[call-arg]

    def _observed(self, signal: Prediction) -> Prediction:
        return signal if self.is_exact else self._likelihood.predict(Gaussian(signal.mean, signal.variance))

    def _forecast(self, state: State, new: Observations) -> Prediction:
        return self._observed(super()._filter(state, new.missing(self.output_shape)).predictions)

    def _merge(self, data: Observations, new: Observations) -> Merged:
        merged = super()._merge(data, new)
        if self.is_exact:
            return merged
        sites = propagate(self._solver, self._likelihood, *merged[:4])
        systems, y = with_sites(merged.systems, merged.y, merged.data, sites)
        return merged._replace(systems=systems, y=y)

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        signal = super()._predict(data, new, latent)
        return signal if latent else self._observed(signal)

    def _observe(self, path: Path, key: PRNGKeyArray) -> Array:
        if self.is_exact:
            return super()._observe(path, key)
        # With a key for each row, a draw does not depend on how many rows follow it.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(path.signal)))
        return jax.vmap(self._likelihood.sample)(path.signal + path.noise, keys)
