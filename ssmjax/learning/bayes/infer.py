"""The posterior of a model's parameters, by NumPyro's samplers."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, ImproperUniform, constraints
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal, AutoNormal

from ssmjax.core.arguments import Data
from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import Leaf, named_leaves, parameters, with_parameters
from ssmjax.core.solving import solver_for, with_solver
from ssmjax.learning.bayes.averaged import Averaged
from ssmjax.learning.bayes.diagnostics import diagnose
from ssmjax.learning.bayes.pmmh import PMMH
from ssmjax.learning.bayes.series_distribution import SeriesDistribution, TrialsDistribution
from ssmjax.learning.free.patterns import Priors
from ssmjax.learning.free.transforms import base_constraint, chosen_constraint, implies, is_covariance
from ssmjax.learning.objectives.trials import PerTrial
from ssmjax.learning.problem import FitProblem
from ssmjax.particles.seeded import is_noisy

# Past this many numbers, NUTS's mass matrix and SVI's guide are diagonal.
_MOST_CORRELATED = 100
# Each draw of a particle model runs a whole filter, so its forecasts average no more than this many.
_MOST_FILTERS = 50


class Posterior(NamedTuple):
    """The result of `infer`."""

    model: Averaged | PerTrial
    """Forecasts with the parameters' uncertainty under every verb. `model.each(f)` maps over its draws.
    With `per_trial`, `model[i]` is that for the i-th series."""
    samples: dict[str, Float[Array, "chain draw ..."]]
    """The draws of each parameter, by name: chains by draws by its own shape."""
    r_hat: dict[str, np.ndarray] | None
    """None for SVI, whose draws are independent and say nothing of convergence."""
    effective_sample_size: dict[str, np.ndarray] | None
    """None for SVI."""
    run: Any
    """NumPyro's own `MCMC`, which `arviz.from_numpyro` reads, or its `SVIRunResult` with the losses."""


def _check_prior(leaf: Leaf, prior: Distribution) -> None:
    support = base_constraint(prior.support)
    constraint = chosen_constraint(leaf.constraint, support, leaf.value.shape)
    if is_covariance(constraint) and not implies(support, constraint):
        raise ValueError(
            f"The prior for {leaf.name} would draw matrices that are not covariances. Use a Wishart prior."
        )
    for side, sign, words in ("lower_bound", 1, ("down", "exceed")), ("upper_bound", -1, ("up", "be below")):
        edge, bound = (getattr(each, side, -sign * np.inf) for each in (support, constraint))
        if not constraint.event_dim and is_concrete(edge) and np.any(sign * edge < sign * bound):
            raise ValueError(
                f"The prior for {leaf.name} reaches {words[0]} to {edge}, but the parameter must {words[1]} "
                f"{bound}. Use a prior on that range, such as a truncated one."
            )


def _sample_parameter(leaf: Leaf, prior: Distribution) -> Array:
    """A draw from the prior, cut to the constraint if that ties the entries together."""
    support = base_constraint(prior.support)
    constraint = chosen_constraint(leaf.constraint, support, leaf.value.shape)
    if not constraint.event_dim or implies(support, constraint):
        return numpyro.sample(leaf.name, prior.to_event())
    within = constraints.independent(constraint, leaf.value.ndim - constraint.event_dim)
    value = numpyro.sample(leaf.name, ImproperUniform(within, (), leaf.value.shape))
    density = jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
    numpyro.factor(f"{leaf.name} prior", density.sum())
    return value


def _program(problem: FitProblem, trials: bool) -> Callable:
    model, priors = problem.free.model, problem.free.priors
    leaves = [leaf for leaf in named_leaves(model) if leaf.name in priors]
    for leaf in leaves:
        _check_prior(leaf, priors[leaf.name])
    solver = None if trials else solver_for(model, problem.series)
    problem.free.check_start()
    for name, transform in problem.free.transforms().items():
        if is_concrete(transform.held) and transform.held.any():
            raise ValueError(
                f"{name} starts at zero, where it would stay. Start it above, or give it no prior."
            )

    def program(t: Array, y: Array, x: Any, y_variance: Any = None) -> None:
        drawn = with_parameters(
            model, {leaf.name: _sample_parameter(leaf, priors[leaf.name]) for leaf in leaves}
        )
        series = Observations(t, y, x, y_variance)
        if trials:
            numpyro.sample("y", TrialsDistribution(problem.loss, drawn, series), obs=y)
        else:
            numpyro.sample(
                "y", SeriesDistribution(with_solver(drawn, solver), t, x, y_variance=y_variance), obs=y
            )

    return program


def _averaged(problem: FitProblem, samples: dict[str, Array]) -> Averaged | PerTrial:
    model, own = problem.free.model, problem.free.per_trial
    draws = {name: each.reshape(-1, *each.shape[2:]) for name, each in samples.items()}
    if is_noisy(model):
        draws = {name: each[:: -(-len(each) // _MOST_FILTERS)] for name, each in draws.items()}
    if not own:
        return Averaged(model, draws)
    draws = {name: each.swapaxes(0, 1) if name in own else each for name, each in draws.items()}
    names = [f"model.{name}" for name in own] + [f"draws.{name}" for name in own if name in draws]
    return PerTrial(Averaged(model, draws), tuple(names))


def _warn_of_trouble(run: MCMC, mixed: bool) -> None:
    faults, fields = ["an R-hat is above 1.1"] * (not mixed), run.get_extra_fields(group_by_chain=True)
    if isinstance(run.sampler, PMMH):
        accepted, remedy = float(fields["mean_accept_prob"][:, -1].min()), "more particles"
        faults += [f"a chain accepted only {accepted:.1%} of its proposals"] * (accepted < 0.02)
    else:
        divergences, remedy = int(fields["diverging"].sum()), "tighter priors"
        faults += [f"{divergences} transitions diverged"] * (divergences > 0)
    if faults:
        warnings.warn(
            f"{type(run.sampler).__name__} is in doubt: {' and '.join(faults)}. Run longer, or use {remedy}.",
            stacklevel=3,
        )


def infer(
    model: Model | PerTrial,
    t: Data,
    y: Data,
    x: Data = None,
    *,
    priors: Priors,
    key: PRNGKeyArray,
    y_variance: Data = None,
    method: Literal["nuts", "svi", "pmmh"] = "nuts",
    trials: bool = False,
    per_trial: Iterable[str] | str = (),
    num_samples: int = 500,
    num_warmup: int = 500,
    num_chains: int = 2,
    num_steps: int = 2000,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
) -> Posterior:
    """The posterior of the parameters named in `priors`. The others keep their values.

    Args:
        model: The model. Every method starts from its values.
        t: The times, in order.
        y: The observations, with NaN where one is missing.
        x: The inputs, if the model takes any.
        priors: NumPyro distributions over the natural values, by name as in `fit`.
        key: The randomness.
        y_variance: Known error bars, squared, as in `log_likelihood`.
        method: `"nuts"` is the No-U-Turn sampler, `"svi"` fits a normal guide, and `"pmmh"` is `PMMH`.
            NUTS needs an exact likelihood, so for a particle model PMMH takes its place.
        trials: Whether the first axis of `y` is independent series, as in `fit`.
        per_trial: The parameters that each series has for itself, each with the same prior.
        num_samples: The draws in each chain, or from the guide.
        num_warmup: The draws that each chain adapts on and then discards.
        num_chains: How many chains run, side by side.
        num_steps: SVI's optimiser steps.
        optimizer: SVI's optimiser. The default is Adam with a decaying rate.
        progress: Whether to show NumPyro's progress bar.

    Returns:
        The draws, their diagnostics, and a model that averages over them. A warning tells of chains that
            have not mixed.

    Example:
        ```python
        priors = {"noise_variance": dist.LogNormal(-2.0, 1.0)}
        posterior = sj.infer(model, t, y, priors=priors, key=jax.random.key(0))
        sj.predict(posterior.model, t, y, t_new)
        ```
    """
    if method not in ("nuts", "svi", "pmmh"):
        raise ValueError(f"method must be 'nuts', 'svi' or 'pmmh', got {method!r}.")
    if method == "svi" and is_noisy(model):
        raise ValueError("SVI needs an exact likelihood, which a particle model lacks. Use method='pmmh'.")
    one = model[0] if isinstance(model, PerTrial) else model
    if not priors:
        raise ValueError(f"priors must name at least one of: {', '.join(parameters(one))}.")
    for name, count in {"num_samples": num_samples, "num_chains": num_chains, "num_steps": num_steps}.items():
        check_whole(count, name, 1)
    problem = FitProblem.of(
        model, t, y, x, y_variance, priors=priors, trials=trials, per_trial=per_trial, pad=False
    )
    problem = problem._replace(free=problem.free.with_priors_only())
    program, values = _program(problem, trials), parameters(problem.free.model)
    start = init_to_value(values=values)
    correlated = sum(values[name].size for name in problem.free.priors) <= _MOST_CORRELATED

    if method == "svi":
        guide = (AutoMultivariateNormal if correlated else AutoNormal)(program, init_loc_fn=start)
        optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.05, num_steps))
        svi, (fit_key, draw_key) = (
            SVI(program, guide, optimizer, Trace_ELBO(num_particles=4)),
            jax.random.split(key),
        )
        result = svi.run(fit_key, num_steps, *problem.series, progress_bar=progress, stable_update=True)
        if not np.isfinite(result.losses[-20:]).any():
            warnings.warn(
                "SVI ended on a loss that is not finite. Use tighter priors or smaller steps.", stacklevel=2
            )
        draws = guide.sample_posterior(draw_key, result.params, sample_shape=(1, num_samples))
        return Posterior(_averaged(problem, draws), draws, None, None, result)

    exact = method == "nuts" and not is_noisy(model)
    run = MCMC(
        NUTS(program, init_strategy=start, dense_mass=correlated)
        if exact
        else PMMH(program, init_strategy=start),
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method="vectorized",
        progress_bar=progress,
    )
    run.run(key, *problem.series)
    samples = run.get_samples(group_by_chain=True)
    diagnostics = diagnose(samples)
    _warn_of_trouble(run, diagnostics.mixed)
    return Posterior(_averaged(problem, samples), samples, *diagnostics, run)
