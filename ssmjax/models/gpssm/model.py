"""The model: its structure and priors, and once fitted, draws from its posterior."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.arguments import Data, check_series
from ssmjax.core.checks import as_floats, check_finite, check_inputs, check_whole, is_concrete
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.mixture import Mixture
from ssmjax.core.distributions.states import States
from ssmjax.core.model import Inputs, Paths, Times, Values
from ssmjax.core.parameters import in_working_precision
from ssmjax.core.verbs import run_compiled
from ssmjax.learning.result import FitResult
from ssmjax.models.gpssm import filtering, learning, paths
from ssmjax.models.gpssm.checks import check_steps, check_whole_steps, warn_if_outside
from ssmjax.models.gpssm.covariances import CovariancePrior, as_matrix
from ssmjax.models.gpssm.dynamics import Draw, advance
from ssmjax.models.gpssm.filtering import ParticleState
from ssmjax.models.gpssm.simulation.fit import fit_for_simulation
from ssmjax.models.gpssm.structure import Structure

_PATHS_PER_DRAW = 8


class GPStateSpace(Structure):
    """`s[t] = f(s[t - 1], x[t]) + w` and `y[t] = g(s[t]) + e`, with normal noise and an unknown f.

    f is a reduced-rank Gaussian process (Svensson, Solin, Särkkä and Schön 2016). `ssmjax.fit` samples its
    posterior into `draws`, and every prediction averages over them.

    Args:
        transition: the basis of f, or several to add up. Their columns are the state's, then the inputs'.
        state_size: the number of coordinates of the state.
        input_size: the number of columns of `x`.
        output_shape: `()` if `y` is a number, `(n,)` if it is a vector.
        observation: g. None reads the first coordinates of the state; a vector, a matrix or a function of
            one state is known; a basis, or several, is learned.
        process_covariance: Q, the covariance of w: a value if known, or a `CovariancePrior` to learn it.
        noise_variance: R, the variance of each output's e, given in the same way.
        num_particles: for each draw, in filtering and forecasting.
        draws: the posterior draws, which `ssmjax.fit` and `with_draws` fill in.

    Example:
        A noisy map of one state, seen with a known noise:

            model = GPStateSpace(HilbertBasis(half_width=4.0, size=12), noise_variance=0.01)
            fitted = ssmjax.fit(model, t, y, key=jax.random.key(0)).model
            f = fitted.predict_transition([-1.0, 0.0, 1.0], latent=True)
    """

    num_particles: int = eqx.field(static=True, default=32, kw_only=True)
    draws: Draw | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_whole(self.num_particles, "num_particles", 2)

    @property
    def posterior(self) -> Draw:
        """The posterior `draws`. It raises an error if the model has not been fitted."""
        if self.draws is None:
            raise ValueError(
                "This GPStateSpace has no draws yet. Use ssmjax.fit(model, t, y, key=key).model."
            )
        return self.draws

    def learn(  # type: ignore[override]
        self,
        t: Times,
        y: Values,
        x: Inputs,
        *,
        key: PRNGKeyArray | None = None,
        method: str = "gibbs",
        start: Data = None,
        **options: Any,
    ) -> FitResult:
        """What `ssmjax.fit` runs: `ParticleGibbs` under NumPyro's MCMC.

        It warns if the chains have not mixed, or if the states leave the domain.

        Args:
            t: consecutive whole steps.
            y: the observations, with NaN where one is missing.
            x: the inputs, if the model has any.
            key: the random key, which `"gibbs"` requires.
            method: `"gibbs"` samples the posterior, and suits forecasts of a few steps. `"simulation"` suits
                long runs from the inputs alone. It adds a linear part to the transition, learns both noises,
                and returns a weighted average of modes, with no `draws`. Its one option is `progress_bar`,
                and its one loss is the mean squared error of held-out simulations.
            start: a first guess at the states, one row per time. By default they are read off the data.
            **options: `num_warmup` (500), `num_samples` (1000), `num_chains` (2), `thinning` (1) and
                `progress_bar` go to NumPyro. `num_particles` (20) and `num_leapfrog_steps` go to
                `ParticleGibbs`. `num_draws` (100) is the number that the model keeps.

        Returns:
            The fitted model. `losses` are the log of the squared one-step error at each sweep, and
                `converged` says whether the chains mixed.
        """
        if method == "simulation":
            return self._learn_for_simulation(
                y, x, key, options | ({} if start is None else {"start": start})
            )
        if method != "gibbs":
            raise ValueError(f'A GPStateSpace\'s method must be "gibbs" or "simulation", got {method!r}.')
        schedule = learning.read_options(options)
        if key is None:
            raise ValueError(
                "GPStateSpace is learned by MCMC, which needs a key: pass key=jax.random.key(0)."
            )
        chains = learning.run_chains(self._holding(None), t, y, x, key, start, schedule)
        return FitResult(self.with_draws(chains.samples, schedule.num_draws), chains.losses, chains.status())

    def _learn_for_simulation(
        self, y: Values, x: Inputs, key: PRNGKeyArray | None, options: dict
    ) -> FitResult:
        if unknown := sorted(set(options) - {"progress_bar"}):
            raise ValueError(
                f'method="simulation" has no option {unknown[0]!r}. It takes key and progress_bar.'
            )
        if not is_concrete(self, y, x, key):
            raise ValueError(
                'method="simulation" chooses among candidates, so it cannot run under jit or vmap.'
            )
        y, x = jax.tree.map(lambda each: np.asarray(each, float), (y, x))
        key = jax.random.key(0) if key is None else key
        with jax.enable_x64(True):
            result, doubt = fit_for_simulation(self, y, x, key, options.get("progress_bar", False))
        if doubt:
            warnings.warn(
                f"{doubt[0].upper()}{doubt[1:]}. Try more states, other inputs or more data.", stacklevel=4
            )
        return in_working_precision(result)

    def _holding(self, draws: Draw | None) -> Self:
        return eqx.tree_at(lambda model: model.draws, self, draws, is_leaf=lambda leaf: leaf is None)

    def with_draws(self, samples: dict[str, Array], num_draws: int = 100) -> Self:
        """The model with draws from a run of `ParticleGibbs`.

        Args:
            samples: `mcmc.get_samples()`, not grouped by chain.
            num_draws: the most to keep. They are evenly spaced.

        Returns:
            A fitted copy of the model.
        """
        check_whole(num_draws, "num_draws", 1)
        shape = (self.state_size, sum(basis.num_features for basis in self.transition))
        if np.shape(samples.get("weights", 0))[1:] != shape:
            raise ValueError("samples must be mcmc.get_samples() for this model, not grouped by chain.")
        total = len(samples["weights"])
        rows = np.linspace(total - 1, 0, min(num_draws, total)).round().astype(int)[::-1]

        def kept(name: str, shaped: Callable[[Array], Array]) -> Array:
            if isinstance(known := getattr(self, name), CovariancePrior):
                return jnp.asarray(samples[name])[rows]
            return jnp.repeat(shaped(known)[None], len(rows), axis=0)

        draws = Draw(
            jnp.asarray(samples["weights"])[rows],
            kept("process_covariance", lambda known: as_matrix(known, self.state_size)),
            kept("noise_variance", lambda known: known * jnp.ones(self.output_shape or 1)),
            jnp.asarray(samples["observation_weights"])[rows]
            if isinstance(self.observation, tuple)
            else None,
        )
        return self._holding(draws)

    def predict_transition(self, states: Data, x: Data = None, *, latent: bool = False) -> Gaussian:
        """Where each of `states` moves to in one step, averaged over the draws.

        Args:
            states: one row for each point. With one coordinate, a vector will do.
            x: the inputs of the step, one row for each point.
            latent: leave out the process noise, which gives the posterior of f itself.

        Returns:
            The mean and variance of the next state, as points by coordinates.
        """
        states = as_floats(states, "states")
        states = states[:, None] if states.ndim == 1 and self.state_size == 1 else states
        if states.ndim != 2 or states.shape[1] != self.state_size:
            raise ValueError(f"states has shape {states.shape}, but needs (points, {self.state_size}).")
        check_finite(states, "states")
        x = check_inputs(x, len(states), self.input_size)
        return _next_state(self, self.posterior, jnp.asarray(states, float), x, latent)

    def smooth(self, t: Data, y: Data, x: Data = None) -> Mixture:
        """The states given all of `y`, by a short run of particle Gibbs under each draw.

        Args:
            t: consecutive whole steps.
            y: the observations, with NaN where one is missing.
            x: the inputs, if the model has any.

        Returns:
            The distribution of each coordinate at each time, as times by coordinates.
        """
        return run_compiled(self, _smoothed_states, *check_series(self, t, y, x))

    def smooth_states(self, t: Times, y: Values, x: Inputs) -> States:
        found = _smoothed_paths(self, y, x).transpose(1, 3, 0, 2)
        return States.of_paths(found.reshape(-1, len(t), self.state_size))

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        if is_concrete(t):
            check_steps(t, gaps=y is None and x is None)
        if is_concrete(self, y, x):
            warn_if_outside(self, self.draws, y, x)

    def check_new(self, t_new: Times) -> None:
        if is_concrete(t_new):
            check_whole_steps(t_new, "t_new")

    def initial_state(self) -> ParticleState:
        return filtering.initial_state(self, self.posterior, self.num_particles)

    def step(
        self, state: ParticleState, t: Array, y: Array, x: Array | None
    ) -> tuple[ParticleState, Mixture, Array]:
        return filtering.filter_step(self, self.posterior, state, t, y, x)

    def sample(self, state: ParticleState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        draw_key, particle_key, path_key, noise_key = jax.random.split(key, 4)
        rows, draws = self._choose(draw_key, num_samples)
        columns = jax.random.categorical(particle_key, state.log_weights[rows])
        states = paths.simulate(
            self, draws, state.particles[rows, :, columns, None], state.time, t, x, path_key
        )
        return self._observations(draws, states, noise_key, latent=False)

    def predict(self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool) -> Mixture:
        draws, keys = self.posterior, jax.random.split(jax.random.key(2))
        states = paths.smooth(self, draws, y, x, keys[0], _PATHS_PER_DRAW, self.num_particles)
        means = paths.signals(self, draws, paths.at_times(self, draws, states, t, t_new, x_new, keys[1]))
        variances = jnp.zeros_like(means) + (0 if latent else draws.noise_variance[..., None])
        return _pool(means, variances, self.output_shape)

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
        draw_key, past_key, future_key, noise_key = jax.random.split(key, 4)
        _, draws = self._choose(draw_key, num_samples)
        past = paths.smooth(self, draws, y, x, past_key, 1, self.num_particles)
        states = paths.at_times(self, draws, past, t, t_new, x_new, future_key)
        return self._observations(draws, states, noise_key, latent)

    def _choose(self, key: PRNGKeyArray, count: int) -> tuple[Array, Draw]:
        rows = jax.random.randint(key, (count,), 0, len(self.posterior.weights))
        return rows, jax.tree.map(lambda leaf: leaf[rows], self.posterior)

    def _observations(self, draws: Draw, states: paths.StatePaths, key: PRNGKeyArray, latent: bool) -> Paths:
        means = paths.signals(self, draws, states)[..., 0]
        values = means if latent else Gaussian(means, draws.noise_variance).sample(key)
        return values.swapaxes(0, 1).reshape(-1, len(states), *self.output_shape)


def _pool(means: Float[Array, "time draw column path"], variances: Array, shape: tuple[int, ...]) -> Mixture:
    means, variances = (each.swapaxes(1, 2).reshape(len(each), *shape, -1) for each in (means, variances))
    return filtering.merge(means, variances, jnp.ones(means.shape[-1]) / means.shape[-1])


def _smoothed_paths(model: GPStateSpace, y: Values, x: Inputs) -> Float[Array, "time draw state path"]:
    return paths.smooth(model, model.posterior, y, x, jax.random.key(2), _PATHS_PER_DRAW, model.num_particles)


def _smoothed_states(model: GPStateSpace, t: Times, y: Values, x: Inputs) -> Mixture:
    states = _smoothed_paths(model, y, x)
    return _pool(states, jnp.zeros_like(states), (model.state_size,))


@eqx.filter_jit
def _next_state(model: GPStateSpace, draws: Draw, states: Array, x: Inputs, latent: bool) -> Gaussian:
    values = jax.lax.map(lambda draw: advance(model, draw, states.T, x).T, draws)
    noise = 0 if latent else jnp.diagonal(draws.process_covariance.mean(0))
    return Gaussian(values.mean(0), values.var(0) + noise)
