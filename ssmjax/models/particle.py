"""Any state-space model that can be simulated, as a model that every verb takes."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped
from numpyro.distributions import Distribution

from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.distributions.adapter import as_prediction
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian
from ssmjax.core.distributions.mixture import Mixture
from ssmjax.core.model import Inputs, Paths, Times, Values
from ssmjax.core.steps import check_whole_steps, whole_steps
from ssmjax.particles.filter import resample_systematic
from ssmjax.particles.seeded import Seeded
from ssmjax.particles.weights import normalize, only_derivative, resample

_LONGEST_GAP = 2**20


class FilteredParticles(NamedTuple):
    """The state given the data so far. The count of steps seeds the next, so a pass can be resumed."""

    time: Float[Array, ""]
    steps: Int[Array, ""]
    particles: Shaped[Array, " particle *state"]
    log_weights: Float[Array, " particle"]


def _draw(distribution_of: Callable, given: PyTree, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    """A draw for each particle, and a log weight of zero that has the derivative where the draw cannot."""

    def one(given: PyTree, key: PRNGKeyArray) -> tuple[Array, Array]:
        distribution = distribution_of(given)
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"initial and transition must give NumPyro distributions, not {type(distribution).__name__}."
            )
        if distribution.has_rsample:
            return jnp.asarray(distribution.rsample(key)), jnp.zeros(())
        value = jax.lax.stop_gradient(distribution.sample(key))
        return value, only_derivative(distribution.log_prob(value).sum())

    return jax.vmap(one)(given, jax.random.split(key, count))


class ParticleStateSpace(Seeded):
    r"""The base class for a state-space model of your own that need be neither linear nor Gaussian.

    $$z_0 \sim \text{initial}, \quad z_t \sim \text{transition}(z_{t-1}, x_t), \quad
    y_t \sim \text{observation}(z_t, x_t)$$

    Declare the parameters with `ssmjax.parameter`, and write the three methods for one state. A bootstrap
    particle filter does the rest. Its likelihood is unbiased, and the gradient of its logarithm estimates
    the true score (Ścibior and Wood 2021). Times are whole steps. Set `output_shape` if `y` is a vector,
    and `input_size` if there are inputs.

    Attributes:
        num_particles: The variance of the log likelihood is about the series' length over this.
        seed: The filter's randomness. `fit` and `infer` draw a fresh one for each evaluation.

    Example:
        ```python
        class Counts(sj.ParticleStateSpace):
            drift: jax.Array = sj.parameter(constraints.positive)

            def initial(self):
                return dist.Normal(0.0, 1.0)

            def transition(self, state, x):
                return dist.Normal(state, self.drift)

            def observation(self, state, x):
                return dist.Poisson(jnp.exp(state))
        ```
    """

    num_particles: int = eqx.field(static=True, default=1000, kw_only=True)

    def __check_init__(self) -> None:
        check_whole(self.num_particles, "num_particles", 2)

    @abc.abstractmethod
    def initial(self) -> Distribution:
        """The distribution of the state at the first time."""

    @abc.abstractmethod
    def transition(self, state: Array, x: Float[Array, " input"] | None) -> Distribution:
        """The distribution of the next state, given this one and the next time's inputs."""

    @abc.abstractmethod
    def observation(self, state: Array, x: Float[Array, " input"] | None) -> Distribution | Prediction:
        """The distribution of `y` given the state: one of NumPyro's, or a `Prediction`."""

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        if not is_concrete(t):
            return
        steps, name = np.diff(np.asarray(t, float)), type(self).__name__
        check_whole_steps(t, name, "A missing value is a row with NaN in y.")
        if (y is not None or self.input_size) and (steps > 1.5).any():
            raise ValueError(
                f"t skips from {np.asarray(t)[np.argmax(steps > 1.5)]:g} to a later step, and {name} needs a "
                "row for each. Add the missing rows, with NaN in y."
            )

    def _key(self, steps: Array | int) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.key(self.seed), steps)

    def initial_state(self) -> FilteredParticles:
        particles, log_weights = _draw(lambda _: self.initial(), None, self._key(0), self.num_particles)
        log_weights -= np.log(self.num_particles)
        return FilteredParticles(jnp.array(-np.inf, float), jnp.zeros((), jnp.int32), particles, log_weights)

    def _predict(
        self, particles: Array, time: Array, t: Array, x: Array | None, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        """The particles of `time` at `t`, and their change in log weight: NaN if they cannot get there."""
        steps = whole_steps(jnp.where(jnp.isinf(time), 0, t - time))
        valid = steps <= (1 if self.input_size else _LONGEST_GAP)
        skipped, poison = jnp.where(valid, steps - 1, 0).astype(int), jnp.zeros(())
        if not self.input_size:
            particles, poison = _skip((self, particles), skipped, key)
        moved, log_weights = _move(self, particles, x, jax.random.fold_in(key, 0))
        log_weights = jnp.where(steps > 0, log_weights, 0) + jnp.where(valid, poison, jnp.nan)
        return jnp.where(steps > 0, moved, particles), log_weights

    def _observation(self, state: Array, x: Array | None) -> Prediction:
        prediction = as_prediction(self.observation(state, x))
        if (shape := jax.eval_shape(lambda: prediction.sample(self._key(0))).shape) != self.output_shape:
            raise ValueError(
                f"observation gives the shape {shape}, but output_shape is {self.output_shape}. "
                f"Set output_shape = {shape} in the class."
            )
        return prediction

    def step(
        self, state: FilteredParticles, t: Array, y: Array, x: Array | None
    ) -> tuple[FilteredParticles, Mixture, Array]:
        resample_key, move_key = jax.random.split(self._key(state.steps + 1))
        ancestors, equal = resample_systematic(state.log_weights, jax.random.uniform(resample_key))
        # Resampling adds noise, most of all to the gradient, so it waits until half the particles are idle.
        uneven = jnp.exp(2 * state.log_weights).sum() > 2 / self.num_particles
        particles = state.particles[jnp.where(uneven, ancestors, jnp.arange(self.num_particles))]
        particles, moved = self._predict(particles, state.time, t, x, move_key)
        predicted = jnp.where(uneven, equal, state.log_weights) + moved

        def weigh(particle: Array) -> tuple[Prediction, Array]:
            own = self._observation(particle, x)
            marginals = Gaussian(own.mean, own.variance) if isinstance(own, MultivariateGaussian) else own
            return marginals, own.log_prob(y).sum()

        components, log_densities = jax.vmap(weigh, out_axes=(len(self.output_shape), 0))(particles)
        log_weights, log_density = normalize(predicted + log_densities)
        unseen = jnp.isnan(y).all() & ~jnp.isnan(log_density)
        return (
            FilteredParticles(jnp.asarray(t, float), state.steps + 1, particles, log_weights),
            Mixture(
                components, jnp.broadcast_to(normalize(predicted)[0], (*self.output_shape, len(predicted)))
            ),
            jnp.where(unseen, only_derivative(log_density), log_density),
        )

    def sample(
        self, state: FilteredParticles, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int
    ) -> Paths:
        def step(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
            t, x, keys = row
            particles, log_weights = self._predict(*carry, t, x, keys[0])
            draws = jax.vmap(lambda particle, key: self._observation(particle, x).sample(key))(
                particles, jax.random.split(keys[1], num_samples)
            )
            return (particles, t), jnp.where(jnp.isnan(log_weights[0]), jnp.nan, draws)

        pick_key, first_key, path_key = jax.random.split(key, 3)
        picked = state.particles[resample(state.log_weights, jax.random.uniform(pick_key, (num_samples,)))]
        fresh, _ = _draw(lambda _: self.initial(), None, first_key, num_samples)
        first = jnp.where(jnp.isinf(state.time), fresh, picked), state.time
        return jax.lax.scan(step, first, (t, x, jax.random.split(path_key, (len(t), 2))))[1].swapaxes(0, 1)


def _move(
    model: ParticleStateSpace, particles: Array, x: Array | None, key: PRNGKeyArray
) -> tuple[Array, Array]:
    moved, log_weights = _draw(lambda state: model.transition(state, x), particles, key, len(particles))
    if moved.shape != particles.shape:
        raise ValueError(
            f"The state has shape {particles.shape[1:]} in initial, and {moved.shape[1:]} in transition."
        )
    return moved.astype(particles.dtype), log_weights


@eqx.filter_custom_jvp
def _skip(moving: tuple[ParticleStateSpace, Array], count: Int[Array, ""], key: PRNGKeyArray) -> tuple:
    """The particles `count` steps on, and a zero whose derivative is NaN, since this loop has none."""
    model, particles = moving

    def move(i: Array, particles: Array) -> Array:
        return _move(model, particles, None, jax.random.fold_in(key, i + 1))[0]

    return jax.lax.fori_loop(0, count, move, particles), jnp.zeros(())


@_skip.def_jvp
def _skip_jvp(primals: tuple, tangents: tuple) -> tuple:
    changes, (_, particle_change) = jax.tree.leaves(tangents[0]), tangents[0]
    total = sum((change.sum() for change in changes), jnp.zeros(()))
    return _skip(*primals), (particle_change, jnp.where(primals[1] > 0, jnp.nan, 0) * total)
