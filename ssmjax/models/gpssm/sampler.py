"""Particle Gibbs as a kernel for `numpyro.infer.MCMC`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from ssmjax.core.checks import as_floats, check_finite, check_whole, is_concrete
from ssmjax.core.model import Inputs, Values
from ssmjax.core.parameters import in_working_precision
from ssmjax.core.verbs import Data, check_series
from ssmjax.models.gpssm.dynamics import Draw, observe
from ssmjax.models.gpssm.regression import CovariancePrior, prior_medians
from ssmjax.models.gpssm.start import first_states
from ssmjax.models.gpssm.structure import Structure, check_memory
from ssmjax.models.gpssm.sweep import PerStep, Unknowns, first_step_sizes, one_step_means, sweep

_BEST_ACCEPTANCE = 0.44
_MOST_HELD_SWEEPS = 20
_MONITORED_TIMES = 8


class GibbsState(NamedTuple):
    """A chain between sweeps. Any field can be asked for in `extra_fields`."""

    z: dict[str, Array]
    unknowns: Unknowns
    step_sizes: PerStep
    accept_prob: Float[Array, ""]
    outside: Float[Array, ""]
    """The share of times at which the state is outside the domain."""
    monitors: dict[str, Array]
    """Quantities in the units of `y`, which chains agree on even where they differ on the state's axes."""
    i: Int[Array, ""]
    num_warmup: Int[Array, ""]
    rng_key: PRNGKeyArray


class ParticleGibbs(MCMCKernel):
    """The posterior of a `GPStateSpace`: `MCMC(ParticleGibbs(model), ...).run(key, t, y, x)`.

    A step is one sweep of Algorithm 1 of Svensson et al. (2016). The samples are `states`, `weights`,
    hyperparameters such as `transition.0.lengthscale`, and whichever of `process_covariance`,
    `noise_variance` and `observation_weights` are learned. `GPStateSpace.with_draws` takes them.

    Args:
        model: the `GPStateSpace` to learn.
        num_particles: in the conditional particle filter. Two are exact, and more mix faster.
        start: a first guess at the states, one row per time. By default they are read off the data.
    """

    sample_field = "z"
    default_fields = ("z", "accept_prob")
    model = None
    """ArviZ looks here for a NumPyro program, and there is none."""

    def __init__(self, model: Structure, *, num_particles: int = 20, start: Data = None) -> None:
        check_whole(num_particles, "num_particles", 2)
        self._model, self._num_particles, self._start = model, int(num_particles), start

    def init(
        self, rng_key: PRNGKeyArray, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict
    ) -> GibbsState:
        if init_params is not None:
            raise ValueError("ParticleGibbs takes no init_params. Give it the first states as `start`.")
        with jax.ensure_compile_time_eval():
            y, x, start = prepare(self._model, self._start, *model_args, **model_kwargs)

        def begin(key: PRNGKeyArray) -> GibbsState:
            return _begin(self._model, start, y, x, jnp.asarray(num_warmup), key)

        return begin(rng_key) if is_prng_key(rng_key) else jax.vmap(begin)(rng_key)

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict) -> GibbsState:
        with jax.ensure_compile_time_eval():
            y, x = _series(self._model, *model_args, **model_kwargs)

        def advance(state: GibbsState) -> GibbsState:
            return _advance(self._model, state, y, x, self._num_particles)

        return jax.vmap(advance)(state) if state.i.ndim else advance(state)

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"acc. prob={state.accept_prob:.2f}"


def _series(model: Structure, t: Data, y: Data, x: Data = None) -> tuple[Values, Inputs]:
    _, y, x = check_series(model, t, y, x)
    return y.reshape(len(y), -1), x


def prepare(model: Structure, start: Data, t: Data, y: Data, x: Data = None) -> tuple[Array, Inputs, Array]:
    """`y` as a matrix, `x`, and the first states, all checked."""
    y, x = _series(model, t, y, x)
    check_memory(model, len(y))
    if is_concrete(y) and (~np.isnan(y)).sum(0).min() < 2:
        raise ValueError("y needs at least two observed values (in each column) to learn dynamics from.")
    if start is None and not is_concrete(model, y, x):
        raise ValueError("Under jit or vmap the first states cannot be read off the data: pass `start`.")
    if start is None:
        start = first_states(model, np.asarray(y, float), None if x is None else np.asarray(x, float))
    start = as_floats(start, "start")
    start = start[:, None] if start.ndim == 1 else start
    if start.shape != (len(y), model.state_size):
        raise ValueError(f"start has shape {start.shape}, but needs {(len(y), model.state_size)}.")
    check_finite(start, "start")
    return y, x, jnp.asarray(start, dtype=float)


def _sites(model: Structure, unknowns: Unknowns) -> dict[str, Array]:
    """The unknowns by name, without those that the model knows."""
    sites = {"states": unknowns.trajectory[1:], "weights": unknowns.draw.weights}
    for name in ("process_covariance", "noise_variance"):
        if isinstance(getattr(model, name), CovariancePrior):
            sites[name] = getattr(unknowns.draw, name)
    if unknowns.draw.observation_weights is not None:
        sites["observation_weights"] = unknowns.draw.observation_weights
    for function in ("transition", "observation"):
        for i, hyperparameters in enumerate(getattr(unknowns, function)):
            sites |= {f"{function}.{i}.{name}": value for name, value in hyperparameters.items()}
    return sites


def _monitors(model: Structure, unknowns: Unknowns, y: Array, x: Inputs) -> dict[str, Array]:
    expected = one_step_means(model, unknowns, x)
    surprises = observe(model, unknowns.draw, unknowns.trajectory[1:].T).T - expected
    monitors = {
        "process_noise": jnp.log((surprises**2).mean(0)),
        "one_step_error": jnp.log(jnp.nanmean((y - expected) ** 2, 0)),
        "one_step_means": expected[np.linspace(len(y) - 1, 0, _MONITORED_TIMES, endpoint=False).astype(int)],
    }
    if isinstance(model.noise_variance, CovariancePrior):
        monitors["observation_noise"] = jnp.log(unknowns.draw.noise_variance)
    return monitors


@eqx.filter_jit
def _begin(
    model: Structure, start: Array, y: Array, x: Inputs, num_warmup: Array, key: PRNGKeyArray
) -> GibbsState:
    model = in_working_precision(model)
    outputs = model.num_outputs

    def zero_weights(rows: int, bases: tuple) -> Array:
        return jnp.zeros((rows, sum(basis.num_features for basis in bases)))

    # A sweep draws these first, from the trajectory, so that only their shapes matter.
    draw = Draw(
        zero_weights(model.state_size, model.transition),
        jnp.eye(model.state_size),
        jnp.ones(outputs),
        zero_weights(outputs, model.observation_bases) if model.observation_bases else None,
    )
    transition, observation = prior_medians(model.transition), prior_medians(model.observation_bases)
    step_sizes = first_step_sizes(model)
    observation = jax.tree.map(lambda value: jnp.stack([value] * outputs), observation)
    unknowns = Unknowns(jnp.concatenate([start[:1], start]), draw, transition, observation)
    monitors = jax.tree.map(jnp.zeros_like, _monitors(model, unknowns, y, x))
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    return GibbsState(
        _sites(model, unknowns), unknowns, step_sizes, zero, zero, monitors, count, num_warmup, key
    )


@eqx.filter_jit
def _advance(model: Structure, state: GibbsState, y: Array, x: Inputs, num_particles: int) -> GibbsState:
    model = in_working_precision(model)
    key, sweep_key = jax.random.split(state.rng_key)
    # The first states stay put until the hyperparameters have adjusted to them.
    release = jnp.minimum(state.num_warmup // 5, _MOST_HELD_SWEEPS)
    unknowns, acceptance = sweep(
        model, state.unknowns, y, x, state.step_sizes, sweep_key, num_particles, loosen=state.i == release
    )
    trajectory = jnp.where(state.i < release, state.unknowns.trajectory, unknowns.trajectory)
    unknowns = unknowns._replace(trajectory=trajectory)
    rate = jnp.where(state.i < state.num_warmup, (state.i + 1.0) ** -0.5, 0)
    step_sizes = jax.tree.map(
        lambda size, accepted: size * jnp.exp(rate * (accepted - _BEST_ACCEPTANCE)),
        state.step_sizes,
        acceptance,
    )
    center, half_width = model.state_domain
    return GibbsState(
        _sites(model, unknowns),
        unknowns,
        step_sizes,
        ravel_pytree(acceptance)[0].mean(),
        (jnp.abs(trajectory[1:] - center) > half_width).any(1).mean(dtype=float),
        _monitors(model, unknowns, y, x),
        state.i + 1,
        state.num_warmup,
        key,
    )
