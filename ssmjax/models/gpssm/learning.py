"""Running the chains, judging them, and keeping some of their draws."""

import functools
import warnings
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import MCMC

from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.verbs import Data
from ssmjax.learning.diagnostics import diagnose
from ssmjax.learning.fit import FitResult, Status
from ssmjax.models.gpssm.sampler import ParticleGibbs, prepare

if TYPE_CHECKING:
    from ssmjax.models.gpssm.model import GPStateSpace

_MOST_OUTSIDE = 0.002


class Schedule(NamedTuple):
    """The options of `ssmjax.fit` that set how long the chains run."""

    num_warmup: int = 500
    num_samples: int = 1000
    num_chains: int = 2
    thinning: int = 1
    num_particles: int = 20
    num_draws: int = 100
    progress_bar: bool = False


class Run(NamedTuple):
    """The model with its draws, and what the chains have to show for themselves."""

    model: "GPStateSpace"
    monitors: dict[str, Float[Array, "chain draw ..."]]
    outside: Float[Array, ""]

    @property
    def mixed(self) -> bool:
        return diagnose(self.monitors).mixed

    def complaints(self) -> list[str]:
        found = []
        if self.outside > _MOST_OUTSIDE:
            found.append(f"The states are outside the domain {self.outside:.1%} of the time.")
        if not self.mixed:
            r_hat, name = max((value.max(), name) for name, value in diagnose(self.monitors).r_hat.items())
            found.append(f"The chains have not mixed: R-hat is {r_hat:.2f} for the {name.replace('_', ' ')}.")
        return found


def _run(model: "GPStateSpace", schedule: Schedule, start: Array, key: PRNGKeyArray, *series: Data) -> Run:
    mcmc = MCMC(
        ParticleGibbs(model, num_particles=schedule.num_particles, start=start),
        num_warmup=schedule.num_warmup,
        num_samples=schedule.num_samples,
        num_chains=schedule.num_chains,
        thinning=schedule.thinning,
        progress_bar=schedule.progress_bar,
        chain_method="sequential" if schedule.progress_bar else lambda f: functools.partial(jax.lax.map, f),
    )
    mcmc.run(key, *series, extra_fields=("~z.states", "monitors", "outside"))
    extra = mcmc.get_extra_fields(group_by_chain=True)
    fitted = model.with_draws(mcmc.get_samples(), schedule.num_draws)
    return Run(fitted, extra["monitors"], extra["outside"].mean())


# MCMC compiles afresh for each run. Inside jit, it compiles once for all data of one shape.
_run_compiled = eqx.filter_jit(_run)


def run_chains(
    model: "GPStateSpace", t: Data, y: Data, x: Data, key: PRNGKeyArray, start: Data, schedule: Schedule
) -> Run:
    for name, minimum in zip(Schedule._fields, (0, 1, 1, 1, 2, 1), strict=False):
        check_whole(getattr(schedule, name), name, minimum)
    model = eqx.tree_at(lambda model: model.draws, model, None, is_leaf=lambda leaf: leaf is None)
    start = prepare(model, start, t, y, x)[2]
    series = (each if each is None else jnp.asarray(each, float) for each in (t, y, x))
    run = (_run if schedule.progress_bar else _run_compiled)(model, schedule, start, key, *series)
    if is_concrete(run) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run.model.draws)):
        raise ValueError(
            "The sampler's draws are not finite. Scale the data to about unit size, check that the "
            "observation function is finite everywhere, and use float64."
        )
    return run


def learn(
    model: "GPStateSpace",
    t: Times,
    y: Values,
    x: Inputs,
    key: PRNGKeyArray | None,
    start: Data,
    options: dict,
) -> FitResult:
    if unknown := sorted(set(options) - set(Schedule._fields)):
        raise ValueError(
            f"GPStateSpace is learned by MCMC, which has no option {unknown[0]!r}. "
            f"It takes key, start, {', '.join(Schedule._fields)}. Priors and known values go in the model."
        )
    if key is None:
        raise ValueError("GPStateSpace is learned by MCMC, which needs a key: pass key=jax.random.key(0).")
    run = run_chains(model, t, y, x, key, start, Schedule(**options))
    losses = run.monitors["one_step_error"].mean((0, 2))
    if not is_concrete(run):
        return FitResult(run.model, losses, jnp.asarray(Status.MAX_STEPS))
    for complaint in run.complaints():
        remedy = "Raise num_warmup and num_samples." if "R-hat" in complaint else "Raise half_width."
        warnings.warn(f"{complaint} {remedy}", stacklevel=4)
    return FitResult(run.model, losses, Status.CONVERGED if run.mixed else Status.MAX_STEPS)
