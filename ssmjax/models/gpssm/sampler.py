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

from ssmjax.core.arguments import Data, check_series
from ssmjax.core.checks import as_floats, check_finite, check_whole, is_concrete
from ssmjax.core.model import Inputs, Values
from ssmjax.core.parameters import in_working_precision
from ssmjax.models.gpssm.covariances import CovariancePrior
from ssmjax.models.gpssm.dynamics import Draw, Unknowns
from ssmjax.models.gpssm.metric import Curvature, average_curvature, measure_curvature, unit_curvature
from ssmjax.models.gpssm.monitors import monitor, share_outside
from ssmjax.models.gpssm.regression import prior_medians
from ssmjax.models.gpssm.start import first_states
from ssmjax.models.gpssm.structure import Structure, check_memory
from ssmjax.models.gpssm.sweep import PerStep, first_step_sizes, sweep

_METROPOLIS_ACCEPTANCE, _HAMILTONIAN_ACCEPTANCE = 0.44, 0.85
_LEAPFROG_STEPS = 64
_MOST_HELD_SWEEPS = 20


class GibbsState(NamedTuple):
    """A chain between sweeps. Any field can be asked for in `extra_fields`."""

    z: dict[str, Array]
    unknowns: Unknowns
    step_sizes: PerStep
    accept_prob: Float[Array, ""]
    """The Hamiltonian move's probability of acceptance, or without one the mean of the Metropolis steps'."""
    outside: Float[Array, ""]
    """The share of times at which the state is outside the domain."""
    monitors: dict[str, Array]
    """The quantities on which R-hat is taken, in the units of `y`."""
    i: Int[Array, ""]
    num_warmup: Int[Array, ""]
    rng_key: PRNGKeyArray
    curvature: Curvature | None = None


class ParticleGibbs(MCMCKernel):
    """The posterior of a `GPStateSpace`: `MCMC(ParticleGibbs(model), ...).run(key, t, y, x)`.

    A step is one sweep of Algorithm 1 of Svensson et al. (2016), after a Hamiltonian move if the state has
    hidden coordinates. Warm-up tunes the step sizes and the move's metric. The samples are `states`,
    `weights`, hyperparameters such as `transition.0.lengthscale`, and whichever of `process_covariance`,
    `noise_variance` and `observation_weights` are learned. `GPStateSpace.with_draws` takes them.

    Args:
        model: the `GPStateSpace` to learn.
        num_particles: in the conditional particle filter. Two are exact, and more mix faster.
        start: a first guess at the states, one row per time. By default they are read off the data.
        num_leapfrog_steps: the length of the longest Hamiltonian path in each sweep, or 0 for none. By
            default it is 64 if g is learned or there are more states than outputs. If g is a function, which
            the move must differentiate, the default is 0.
    """

    sample_field = "z"
    default_fields = ("z", "accept_prob")
    model = None
    """ArviZ looks here for a NumPyro program, and there is none."""

    def __init__(
        self,
        model: Structure,
        *,
        num_particles: int = 20,
        start: Data = None,
        num_leapfrog_steps: int | None = None,
    ) -> None:
        check_whole(num_particles, "num_particles", 2)
        self._model, self._num_particles, self._start = model, int(num_particles), start
        if num_leapfrog_steps is None:
            num_leapfrog_steps = _LEAPFROG_STEPS if model.num_hidden else 0
        check_whole(num_leapfrog_steps, "num_leapfrog_steps", 0)
        self._num_leapfrog_steps = int(num_leapfrog_steps)

    def init(
        self, rng_key: PRNGKeyArray, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict
    ) -> GibbsState:
        if init_params is not None:
            raise ValueError("ParticleGibbs takes no init_params. Give it the first states as `start`.")
        with jax.ensure_compile_time_eval():
            y, x, start = prepare(self._model, self._start, *model_args, **model_kwargs)

        def begin(key: PRNGKeyArray) -> GibbsState:
            return _begin(
                self._model, start, y, x, jnp.asarray(num_warmup), key, self._num_leapfrog_steps > 0
            )

        return begin(rng_key) if is_prng_key(rng_key) else jax.vmap(begin)(rng_key)

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict) -> GibbsState:
        with jax.ensure_compile_time_eval():
            y, x = _series(self._model, *model_args, **model_kwargs)

        def advance(state: GibbsState) -> GibbsState:
            return _advance(self._model, state, y, x, self._num_particles, self._num_leapfrog_steps)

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


@eqx.filter_jit
def _begin(
    model: Structure,
    start: Array,
    y: Array,
    x: Inputs,
    num_warmup: Array,
    key: PRNGKeyArray,
    hamiltonian: bool,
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
    step_sizes = first_step_sizes(model, hamiltonian=hamiltonian)
    observation = jax.tree.map(lambda value: jnp.stack([value] * outputs), observation)
    unknowns = Unknowns(jnp.concatenate([start[:1], start]), draw, transition, observation)
    monitors = jax.tree.map(jnp.zeros_like, monitor(model, unknowns, y, x))
    curvature = unit_curvature(model, unknowns.trajectory) if hamiltonian else None
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    return GibbsState(
        _sites(model, unknowns), unknowns, step_sizes, zero, zero, monitors, count, num_warmup, key, curvature
    )


@eqx.filter_jit
def _advance(
    model: Structure, state: GibbsState, y: Array, x: Inputs, num_particles: int, num_leapfrog_steps: int
) -> GibbsState:
    model = in_working_precision(model)
    key, sweep_key = jax.random.split(state.rng_key)
    # The first states stay put until the hyperparameters have adjusted to them.
    first_free_sweep = jnp.minimum(state.num_warmup // 5, _MOST_HELD_SWEEPS)
    unknowns, acceptance = sweep(
        model,
        state.unknowns,
        y,
        x,
        state.step_sizes,
        sweep_key,
        num_particles,
        state.curvature,
        num_leapfrog_steps,
        inflate_noise=state.i == first_free_sweep,
    )
    trajectory = jnp.where(state.i < first_free_sweep, state.unknowns.trajectory, unknowns.trajectory)
    unknowns = unknowns._replace(trajectory=trajectory)
    # The first Hamiltonian move has no metric yet, so its failure says nothing of the step size.
    acceptance = acceptance._replace(
        leapfrog=jnp.where(state.i, acceptance.leapfrog, _HAMILTONIAN_ACCEPTANCE)
    )
    rate = jnp.where(state.i < state.num_warmup, (state.i + 1.0) ** -0.5, 0)
    step_sizes = jax.tree.map(
        lambda size, accepted, best: size * jnp.exp(rate * (accepted - best)),
        state.step_sizes,
        acceptance,
        PerStep._make([_METROPOLIS_ACCEPTANCE] * 3 + [_HAMILTONIAN_ACCEPTANCE]),
    )
    return GibbsState(
        _sites(model, unknowns),
        unknowns,
        step_sizes,
        acceptance.leapfrog[0] if num_leapfrog_steps else ravel_pytree(acceptance)[0].mean(),
        share_outside(model, trajectory[1:]),
        monitor(model, unknowns, y, x),
        state.i + 1,
        state.num_warmup,
        key,
        _tune_curvature(model, state, unknowns, y, x),
    )


def _tune_curvature(
    model: Structure, state: GibbsState, unknowns: Unknowns, y: Array, x: Inputs
) -> Curvature | None:
    """The running mean of the curvature, which favours later sweeps.

    It is frozen before warm-up ends, so that the step size can settle.
    """
    if (mean := state.curvature) is None:
        return None

    def average() -> Curvature:
        latest = measure_curvature(model, unknowns.trajectory, unknowns.draw, y, x)
        return average_curvature(model, mean, latest, 4 / (state.i + 4.0))

    return jax.lax.cond(state.i <= 0.9 * state.num_warmup, average, lambda: mean)
