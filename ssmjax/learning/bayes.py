"""Models inside NumPyro: as a distribution over a series, and with priors on their parameters."""

import math
import warnings
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal

from ssmjax.core import verbs
from ssmjax.core.arguments import Data
from ssmjax.core.checks import check_whole
from ssmjax.core.model import Model
from ssmjax.core.parameters import named_leaves, parameters, with_parameters
from ssmjax.learning.averaged import Averaged
from ssmjax.learning.diagnostics import diagnose
from ssmjax.learning.patterns import Priors
from ssmjax.learning.unconstrained import FreeParameters


class _RealOrMissing(constraints.Constraint):
    def __call__(self, value: Array) -> Array:
        return ~jnp.isinf(value)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


class SeriesDistribution(Distribution):
    """The distribution of a whole series `y` at the times `t`, for `numpyro.sample("y", ..., obs=y)`.

    A NaN in `y` is a missing value, and is integrated out.
    """

    pytree_data_fields = ("model", "t", "x")

    def __init__(self, model: Model, t: Data, x: Data = None, *, validate_args: bool | None = None) -> None:
        self.model, self.t, self.x = model, t, x
        super().__init__(event_shape=(len(t), *model.output_shape), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_RealOrMissing(), self.event_dim)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        paths = verbs.sample(self.model, self.t, self.x, key=key, num_samples=math.prod(sample_shape))
        return paths.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if np.ndim(value) > self.event_dim:
            return jax.vmap(self.log_prob)(jnp.asarray(value))
        return verbs.log_likelihood(self.model, self.t, value, self.x)


class Posterior(NamedTuple):
    """The result of `infer`."""

    model: Averaged
    """Forecasts with the parameters' uncertainty under every verb. `model.each(f)` maps over its draws."""
    samples: dict[str, Float[Array, "chain draw ..."]]
    r_hat: dict[str, np.ndarray] | None
    """None for SVI, whose draws are independent and say nothing of convergence."""
    effective_sample_size: dict[str, np.ndarray] | None
    run: Any
    """NumPyro's own `MCMC`, which `arviz.from_numpyro` reads, or its `SVIRunResult` with the losses."""


def _check_supports(space: FreeParameters) -> None:
    for leaf in named_leaves(space.model):
        prior = space.priors.get(leaf.name)
        if prior is None or leaf.constraint is constraints.real:
            continue
        support = prior.support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        edge = getattr(support, "lower_bound", -np.inf)
        if np.any(edge < getattr(leaf.constraint, "lower_bound", -np.inf)):
            raise ValueError(
                f"The prior for {leaf.name} reaches down to {edge}, but the parameter must exceed "
                f"{leaf.constraint.lower_bound}. Use a prior on that range, such as a truncated one."
            )


def _warn_of_trouble(run: MCMC, mixed: bool) -> None:
    divergences = int(run.get_extra_fields()["diverging"].sum())
    faults = ["an R-hat is above 1.1"] * (not mixed) + [f"{divergences} transitions diverged"] * (
        divergences > 0
    )
    if faults:
        warnings.warn(
            f"NUTS is in doubt: {' and '.join(faults)}. Run longer, or use tighter priors.", stacklevel=3
        )


def infer(
    model: Model,
    t: Data,
    y: Data,
    x: Data = None,
    *,
    priors: Priors,
    key: PRNGKeyArray,
    method: Literal["nuts", "svi"] = "nuts",
    num_samples: int = 500,
    num_warmup: int = 500,
    num_chains: int = 2,
    num_steps: int = 2000,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
) -> Posterior:
    """The posterior of the parameters named in `priors`, as in `fit`. The others keep their values.

    NUTS draws `num_samples` in each of `num_chains` after `num_warmup`. SVI fits a full-rank normal guide for
    `num_steps` with `optimizer` (a decaying Adam by default), and draws `num_samples` from it. Both start
    from the model's values.
    """
    if method not in ("nuts", "svi"):
        raise ValueError(f"method must be 'nuts' or 'svi', got {method!r}.")
    if not priors:
        raise ValueError(f"priors must name at least one of: {', '.join(parameters(model))}.")
    for name, count in {"num_samples": num_samples, "num_chains": num_chains, "num_steps": num_steps}.items():
        check_whole(count, name, 1)
    t, y, x = verbs.check_series(model, t, y, x)
    space = FreeParameters.of(model, priors=priors)
    space = FreeParameters(model, space.priors, {name: space.held[name] for name in space.priors})
    _check_supports(space)
    space.check_start()

    def program(t: Array, y: Array, x: Array | None) -> None:
        values = {name: numpyro.sample(name, prior.to_event()) for name, prior in space.priors.items()}
        numpyro.sample("y", SeriesDistribution(with_parameters(model, values), t, x), obs=y)

    start = init_to_value(values=parameters(model))
    if method == "svi":
        guide, (fit_key, draw_key) = AutoMultivariateNormal(program, init_loc_fn=start), jax.random.split(key)
        optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.05, num_steps))
        svi = SVI(program, guide, optimizer, Trace_ELBO(num_particles=4))
        result = svi.run(fit_key, num_steps, t, y, x, progress_bar=progress, stable_update=True)
        if not np.isfinite(result.losses[-20:]).any():
            warnings.warn(
                "SVI ended on a loss that is not finite. Use tighter priors or smaller steps.", stacklevel=2
            )
        draws = guide.sample_posterior(draw_key, result.params, sample_shape=(num_samples,))
        return Posterior(
            Averaged(model, draws), {name: each[None] for name, each in draws.items()}, None, None, result
        )

    sampler = NUTS(program, init_strategy=start, dense_mass=True)
    run = MCMC(
        sampler,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method="vectorized",
        progress_bar=progress,
    )
    run.run(key, t, y, x)
    samples = run.get_samples(group_by_chain=True)
    diagnostics = diagnose(samples)
    _warn_of_trouble(run, diagnostics.mixed)
    return Posterior(Averaged(model, run.get_samples()), samples, *diagnostics, run)
