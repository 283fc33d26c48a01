"""The Markov switching model (the paper's equations 3 to 5) as a NumPyro program."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ssmjax.core.linalg import outer
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.parameters import with_parameters
from ssmjax.core.verbs import Data, check_series, nan_unless_ordered
from ssmjax.kalman.step import Belief
from ssmjax.learning.aggregation import equal_log_weights
from ssmjax.models.switching.regimes import (
    RegimeRegression,
    check_definite,
    copies,
    drift_and_update_each,
)

_LOG_SPREAD = 2.0
_PRIOR_TRANSITIONS = 10.0


def _merge(beliefs: Belief, weights: Float[Array, "regime"]) -> Belief:
    """The normal distribution with the moments of a mixture."""
    mean = (weights[:, None] * beliefs.mean).sum(0)
    spread = beliefs.covariance + outer(beliefs.mean - mean, beliefs.mean - mean)
    return Belief(mean, (weights[:, None, None] * spread).sum(0))


@jax.jit
def marginal_log_likelihood(
    model: RegimeRegression,
    noise_variances: Float[Array, "regime"],
    transition: Float[Array, "regime regime"],
    t: Times,
    y: Values,
    x: Inputs,
) -> Float[Array, ""]:
    """The likelihood with the regimes and coefficients summed out, by Kim's (1994) approximation.

    It keeps one normal belief for each regime, merging the paths that end in it.
    """
    count = model.num_regimes
    log_transition = jnp.log(jnp.maximum(transition, jnp.finfo(t.dtype).tiny))

    def step(carry: tuple[Belief, Array], row: tuple) -> tuple[tuple[Belief, Array], Array]:
        (beliefs, log_weights), (elapsed, first, regressors, y) = carry, row
        covariances = elapsed * model.process_covariances

        def arrive(log_chances: Array, noise_variance: Array) -> tuple[Belief, Array]:
            updated, predictions = drift_and_update_each(beliefs, covariances, regressors, y, noise_variance)
            joint = log_weights + jnp.where(first, log_weights, log_chances) + predictions.log_prob(y)
            return _merge(updated, jax.nn.softmax(joint)), logsumexp(joint)

        beliefs, joint = jax.vmap(arrive)(log_transition.T, noise_variances)
        return (beliefs, jax.nn.log_softmax(joint)), logsumexp(joint)

    rows = (jnp.diff(t, prepend=t[0]), jnp.arange(len(t)) == 0, model.regressors(t, x), y)
    _, densities = jax.lax.scan(step, (copies(model.prior(), count), equal_log_weights(count)), rows)
    return nan_unless_ordered(densities.sum(), t)


def switching_program(model: RegimeRegression, t: Data, y: Data, x: Data = None) -> None:
    """A NumPyro model, for SVI or NUTS, whose priors are centred on the values in `model`.

    Its sites are `process_variances` (regimes by coefficients) and `noise_variances` (one for each regime),
    both log-normal with a spread of 2 in the logarithm, and `transition`, whose rows are Dirichlet with the
    weight of ten transitions. The site `process_covariances` gives the variances the model's correlations.
    """
    check_definite(model, "switching_program")
    t, y, x = check_series(model, t, y, x)
    count, start = model.num_regimes, jnp.diagonal(model.process_covariances, axis1=1, axis2=2)
    variances = numpyro.sample("process_variances", dist.LogNormal(jnp.log(start), _LOG_SPREAD).to_event(2))
    noise_prior = dist.LogNormal(jnp.log(model.noise_variance), _LOG_SPREAD).expand([count])
    noise_variances = numpyro.sample("noise_variances", noise_prior.to_event(1))
    transition_prior = dist.Dirichlet(1 + _PRIOR_TRANSITIONS * model.transition_matrix(count))
    transition = numpyro.sample("transition", transition_prior.to_event(1))
    stretch = jnp.sqrt(variances / start)
    covariances = model.process_covariances * outer(stretch, stretch)
    numpyro.deterministic("process_covariances", covariances)
    drawn = with_parameters(model, {"process_covariances": covariances})
    numpyro.factor("y", marginal_log_likelihood(drawn, noise_variances, transition, t, y, x))
