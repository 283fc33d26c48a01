"""The paper's variational Bayes for NumPyro's SVI: the joint model, its guide, and their ELBO."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.infer import ELBO

from ssmjax.core.arguments import Data, check_series
from ssmjax.models.switching.factors import MarkovChain, RandomWalk, observations
from ssmjax.models.switching.marginal import regime_probabilities
from ssmjax.models.switching.meanfield import RowVariances, expected_log_ratios, smooth_path
from ssmjax.models.switching.regimes import RegimeRegression, RegimeVariances, RegressionRows, check_definite

_SITES = ("regimes", "coefficients", "y")
_LEAST_START = 1e-4
"""The least initial probability of a regime. Nearer zero, its gradient would be too small to move it."""


def switching_joint(model: RegimeRegression, t: Data, y: Data, x: Data = None) -> None:
    """The switching model as a NumPyro model, with its regimes and coefficients as sites.

    It is equations 3 to 5 of Abélès, de Vilmarest and Wintenberger. Its sites are `regimes` (one for each
    row), `coefficients` (rows by coefficients) and `y`. To learn the variances or the transitions too, draw
    them in a NumPyro model of your own, and call this from it.

    Args:
        model: a switching regression with positive definite `process_covariances`.
        t: the times.
        y: the values, with NaN for a gap.
        x: the inputs, times by columns.
    """
    check_definite(model, "switching_joint")
    joint(model.regimes(), model.rows(*check_series(model, t, y, x)))


def switching_guide(model: RegimeRegression, t: Data, y: Data, x: Data = None) -> None:
    """The structured mean-field family of the paper's appendix, as the guide of `switching_joint`.

    The regimes are a Markov chain, tilted at each row by the parameter `regime_tilts`. The coefficients are
    independent of them: a random walk given `y`, whose variances blend those of the regimes by the softmax
    of `blend_logits`. The best such pair is in this family (Propositions 4 and 6). Both start as in the
    first iteration of `variational_bayes`. The deterministic sites `probabilities`, `coefficient_means` and
    `coefficient_covariances` hold the moments.

    Args:
        model: a switching regression with positive definite `process_covariances`.
        t: the times.
        y: the values, with NaN for a gap.
        x: the inputs, times by columns.

    Example:
        ```python
        svi = SVI(sj.switching_joint, sj.switching_guide, optax.adam(0.1), sj.SwitchingELBO())
        result = svi.run(jax.random.key(0), 500, model, t, y, x)
        ```
    """
    check_definite(model, "switching_guide")
    guide(model.regimes(), model.rows(*check_series(model, t, y, x)))


def joint(regimes: RegimeVariances, rows: RegressionRows) -> None:
    untilted = jnp.zeros((len(rows.y), len(regimes.transition)))
    path = numpyro.sample("regimes", MarkovChain(rows.log_weights, regimes.transition, untilted))
    variances = RowVariances.of(regimes, jax.nn.one_hot(path, len(regimes.transition), dtype=float))
    coefficients = numpyro.sample("coefficients", RandomWalk(rows._replace(y=rows.y * jnp.nan), variances))
    # The ELBO sums over the regimes, so it needs the variances of those that were not drawn.
    distribution = observations(rows, coefficients, variances.noise_variances)
    numpyro.sample("y", distribution, obs=jnp.nan_to_num(rows.y), infer={"regimes": regimes})


def guide(regimes: RegimeVariances, rows: RegressionRows, start: Array | None = None) -> None:
    @functools.cache
    def initial() -> tuple[Array, Array]:
        probabilities = regime_probabilities(regimes, rows) if start is None else start
        variances = RowVariances.of(regimes, probabilities)
        tilts = expected_log_ratios(regimes, rows, variances, smooth_path(rows, variances))
        return tilts, jnp.log(jnp.maximum(probabilities, _LEAST_START))

    tilts = numpyro.param("regime_tilts", lambda _: initial()[0])
    chain = MarkovChain(rows.log_weights, regimes.transition, tilts)
    weights = jax.nn.softmax(numpyro.param("blend_logits", lambda _: initial()[1]))
    variances = RowVariances.of(regimes, weights)
    numpyro.sample("regimes", chain)
    numpyro.sample("coefficients", RandomWalk(rows, variances))
    path = smooth_path(rows, variances)
    numpyro.deterministic("probabilities", chain.probabilities_and_divergence(chain)[0])
    numpyro.deterministic("coefficient_means", path.mean)
    numpyro.deterministic("coefficient_covariances", path.covariance)


class SwitchingELBO(ELBO):
    """The loss for `switching_joint` and `switching_guide`: the negative evidence lower bound.

    The expectation over the regimes and the coefficients is exact, so its gradient has no noise from them.
    `Trace_ELBO` estimates the same value, but has no gradient through the regimes. Any other sites are
    sampled, as `Trace_ELBO` samples them, and must be reparameterised. The model and the guide must be given
    the same series and the same initial mean and covariance.

    Args:
        num_particles: how many draws of those other sites are averaged.
        vectorize_particles: whether they are drawn under `vmap`.
    """

    can_infer_discrete = True

    def loss(
        self,
        rng_key: PRNGKeyArray,
        param_map: dict,
        model: Callable,
        guide: Callable,
        *args: Any,
        **kwargs: Any,
    ) -> Array:
        def run(program: Callable, key: PRNGKeyArray) -> dict:
            seeded = handlers.substitute(handlers.seed(program, key), param_map)
            return handlers.trace(seeded).get_trace(*args, **kwargs)

        def one(key: PRNGKeyArray) -> Array:
            model_key, guide_key = jax.random.split(key)
            guided = run(guide, guide_key)
            modelled = run(handlers.replay(model, guided), model_key)
            return _exact_part(modelled, guided) + _sampled_part(modelled) - _sampled_part(guided)

        return -self.vectorize_particles_fn(one, jax.random.split(rng_key, self.num_particles)).mean()


def _sampled_part(trace: dict) -> Array | int:
    """The log density of the trace's sites other than those of the switching model."""
    sites = [site for name, site in trace.items() if site["type"] == "sample" and name not in _SITES]
    return sum(
        ((1 if site["scale"] is None else site["scale"]) * site["fn"].log_prob(site["value"])).sum()
        for site in sites
    )


def _exact_part(modelled: dict, guided: dict) -> Array:
    """The ELBO's terms for the regimes, the coefficients and `y`, in closed form."""
    walk = guided.get("coefficients", {}).get("fn")
    regimes = modelled.get("y", {}).get("infer", {}).get("regimes")
    if not isinstance(walk, RandomWalk) or regimes is None:
        raise ValueError(
            "SwitchingELBO needs a model that calls switching_joint, and a guide that calls switching_guide. "
            "For switching_program, use Trace_ELBO."
        )
    probabilities, divergence = guided["regimes"]["fn"].probabilities_and_divergence(
        modelled["regimes"]["fn"]
    )
    path = smooth_path(walk.rows, walk.variances)
    log_ratios = expected_log_ratios(regimes, walk.rows, walk.variances, path)
    return path.log_likelihood + (probabilities * log_ratios).sum() - divergence
