"""Running the chains, and checking whether they have mixed."""

import functools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import MCMC

from ssmjax.core.arguments import Data
from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.learning.bayes.diagnostics import diagnose
from ssmjax.learning.result import Status
from ssmjax.models.gpssm.sampler import ParticleGibbs, prepare
from ssmjax.models.gpssm.structure import Structure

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
    num_leapfrog_steps: int | None = None


def read_options(options: dict) -> Schedule:
    if unknown := sorted(set(options) - set(Schedule._fields)):
        raise ValueError(
            f"GPStateSpace is learned by MCMC, which has no option {unknown[0]!r}. "
            f"It takes key, start, {', '.join(Schedule._fields)}. Priors and known values go in the model."
        )
    return Schedule(**options)


class Chains(NamedTuple):
    """The samples for `GPStateSpace.with_draws`, and the quantities for diagnostics."""

    samples: dict[str, Array]
    monitors: dict[str, Float[Array, "chain draw ..."]]
    outside: Float[Array, ""]

    @property
    def losses(self) -> Float[Array, " draw"]:
        return self.monitors["one_step_error"].mean((0, 2))

    @property
    def mixed(self) -> bool:
        return diagnose(self.monitors).mixed

    def complaints(self) -> list[str]:
        """A sentence for each diagnostic that failed."""
        found = []
        if self.outside > _MOST_OUTSIDE:
            found.append(f"The states are outside the domain {self.outside:.1%} of the time.")
        if not self.mixed:
            r_hat, name = max((value.max(), name) for name, value in diagnose(self.monitors).r_hat.items())
            found.append(f"The chains have not mixed: R-hat is {r_hat:.2f} for the {name.replace('_', ' ')}.")
        return found

    def status(self) -> Any:
        """The status of the fit, after a warning for each failed diagnostic. Traced chains never converge."""
        if not is_concrete(self):
            return jnp.asarray(Status.MAX_STEPS)
        for complaint in self.complaints():
            remedy = "Raise num_warmup and num_samples." if "R-hat" in complaint else "Raise half_width."
            warnings.warn(f"{complaint} {remedy}", stacklevel=4)
        return Status.CONVERGED if self.mixed else Status.MAX_STEPS


def _run(model: Structure, schedule: Schedule, start: Array, key: PRNGKeyArray, *series: Data) -> Chains:
    mcmc = MCMC(
        ParticleGibbs(
            model,
            num_particles=schedule.num_particles,
            start=start,
            num_leapfrog_steps=schedule.num_leapfrog_steps,
        ),
        num_warmup=schedule.num_warmup,
        num_samples=schedule.num_samples,
        num_chains=schedule.num_chains,
        thinning=schedule.thinning,
        progress_bar=schedule.progress_bar,
        chain_method="sequential" if schedule.progress_bar else lambda f: functools.partial(jax.lax.map, f),
    )
    mcmc.run(key, *series, extra_fields=("~z.states", "monitors", "outside"))
    extra = mcmc.get_extra_fields(group_by_chain=True)
    return Chains(mcmc.get_samples(), extra["monitors"], extra["outside"].mean())


# MCMC compiles afresh for each run. Inside jit, it compiles once for all data of one shape.
_run_compiled = eqx.filter_jit(_run)


def run_chains(
    model: Structure, t: Data, y: Data, x: Data, key: PRNGKeyArray, start: Data, schedule: Schedule
) -> Chains:
    for name, minimum in zip(Schedule._fields, (0, 1, 1, 1, 2, 1), strict=False):
        check_whole(getattr(schedule, name), name, minimum)
    start = prepare(model, start, t, y, x)[2]
    series = (each if each is None else jnp.asarray(each, float) for each in (t, y, x))
    chains = (_run if schedule.progress_bar else _run_compiled)(model, schedule, start, key, *series)
    if is_concrete(chains) and not all(np.isfinite(leaf).all() for leaf in chains.samples.values()):
        raise ValueError(
            "The sampler's draws are not finite. Scale the data to about unit size, check that the "
            "observation function is finite everywhere, and use float64."
        )
    return chains
