"""Particle marginal Metropolis-Hastings, as a NumPyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import initialize_model, potential_energy
from numpyro.primitives import Messenger

from ssmjax.core.checks import check_whole
from ssmjax.core.linalg import square_root
from ssmjax.particles.seeded import reseeded

# The first proposals' deviation in each unconstrained coordinate, and how many steps that guess is worth.
_FIRST_DEVIATION, _FIRST_WEIGHT = 0.1, 20


class PMMHState(NamedTuple):
    i: Int[Array, ""]
    z: dict[str, Array]
    """The unconstrained parameters."""
    potential_energy: Float[Array, ""]
    """The estimate that `z` was accepted with. Never drawing it again is what makes the chain exact."""
    mean_accept_prob: Float[Array, ""]
    mean: Float[Array, " free"]
    covariance: Float[Array, "free free"]
    rng_key: PRNGKeyArray


class _Reseed(Messenger):
    """Gives each particle model that the program observes fresh random numbers."""

    def __init__(self, program: Callable, key: PRNGKeyArray) -> None:
        self.key = key
        super().__init__(program)

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["is_observed"]:
            self.key, key = jax.random.split(self.key)
            message["fn"] = reseeded(message["fn"], key)


class PMMH(MCMCKernel):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), for `numpyro.infer.MCMC`.

    It is a random walk that uses a particle filter's estimate in place of the likelihood. The posterior is
    exact for any number of particles, and the chain mixes well once the estimate's logarithm has a standard
    deviation of about one. The proposal's covariance is learned during the warm-up.

    Args:
        model: A NumPyro program that observes a `SeriesDistribution` of a `ParticleStateSpace`.
        proposals: How many proposals to make for each draw that is kept.
        init_strategy: Where to start, as in NumPyro's own kernels.

    Example:
        ```python
        run = numpyro.infer.MCMC(sj.PMMH(program), num_warmup=500, num_samples=500)
        run.run(jax.random.key(0), t, y)
        ```
    """

    def __init__(
        self, model: Callable, *, proposals: int = 4, init_strategy: Callable = init_to_median
    ) -> None:
        check_whole(proposals, "proposals", 1)
        self._model, self._proposals, self._init_strategy = model, proposals, init_strategy
        self._constrain: Callable | None = None

    @property
    def model(self) -> Callable:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "mean_accept_prob"

    def get_diagnostics_str(self, state: PMMHState) -> str:
        return f"acc. prob={state.mean_accept_prob:.2f}"

    def postprocess_fn(self, args: tuple, kwargs: dict) -> Callable:
        return (lambda z: z) if self._constrain is None else self._constrain(*args, **kwargs)

    def init(
        self, rng_key: PRNGKeyArray, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict
    ) -> PMMHState:
        keys = (
            rng_key
            if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
            else jax.random.wrap_key_data(rng_key)
        )
        start, _, self._constrain, _ = initialize_model(
            keys,
            self._model,
            init_strategy=self._init_strategy,
            dynamic_args=True,
            model_args=model_args,
            model_kwargs=model_kwargs,
            validate_grad=False,
        )
        self._num_warmup = num_warmup

        def first(z: dict[str, Array], key: PRNGKeyArray) -> PMMHState:
            # With no estimate yet, the first proposal that has one is accepted.
            flat, key = ravel_pytree(z)[0], jax.random.fold_in(key, 1)
            covariance, zero = _FIRST_DEVIATION**2 * jnp.eye(len(flat)), jnp.zeros(())
            return PMMHState(jnp.zeros((), int), z, zero + jnp.inf, zero, flat, covariance, key)

        return (jax.vmap(first) if keys.ndim else first)(
            start.z if init_params is None else init_params, keys
        )

    def sample(self, state: PMMHState, model_args: tuple, model_kwargs: dict) -> PMMHState:
        if state.i.ndim:
            return jax.vmap(lambda state: self._draw(state, model_args, model_kwargs))(state)
        return self._draw(state, model_args, model_kwargs)

    def _draw(self, state: PMMHState, args: tuple, kwargs: dict) -> PMMHState:
        warming = state.i < self._num_warmup

        def propose(number: Array, state: PMMHState) -> PMMHState:
            key, step_key, filter_key, accept_key = jax.random.split(state.rng_key, 4)
            flat, restore = ravel_pytree(state.z)
            # The best scale for a normal target, by Roberts, Gelman and Gilks (1997).
            root = 2.38 / len(flat) ** 0.5 * square_root(state.covariance)
            proposal = flat + root @ jax.random.normal(step_key, flat.shape)
            energy = potential_energy(_Reseed(self._model, filter_key), args, kwargs, restore(proposal))
            chance = jnp.where(
                jnp.isfinite(energy), jnp.exp(jnp.minimum(state.potential_energy - energy, 0)), 0
            )
            accepted = jax.random.uniform(accept_key) < chance
            flat, energy = (
                jnp.where(accepted, proposal, flat),
                jnp.where(accepted, energy, state.potential_energy),
            )

            count = jnp.where(warming, state.i, state.i - self._num_warmup) * self._proposals + number
            # Later steps count for more, so that the way in from the start is forgotten.
            weight, offset = jnp.where(warming, 3 / (count + 3 * _FIRST_WEIGHT), 0), flat - state.mean
            covariance = (1 - weight) * (state.covariance + weight * jnp.outer(offset, offset))
            accepts = state.mean_accept_prob + (chance - state.mean_accept_prob) / (count + 1)
            return PMMHState(
                state.i, restore(flat), energy, accepts, state.mean + weight * offset, covariance, key
            )

        return jax.lax.fori_loop(0, self._proposals, propose, state)._replace(i=state.i + 1)
