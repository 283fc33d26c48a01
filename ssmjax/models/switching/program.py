"""The Markov switching model (the paper's equations 3 to 5) as a NumPyro program."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from ssmjax.core.arguments import Data, check_series
from ssmjax.core.linalg import outer
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.verbs import run_compiled
from ssmjax.models.switching.marginal import marginal_log_likelihood
from ssmjax.models.switching.regimes import RegimeRegression, RegimeVariances, check_definite

_LOG_DEVIATION = 2.0
_PRIOR_TRANSITIONS = 10.0


def switching_program(model: RegimeRegression, t: Data, y: Data, x: Data = None) -> None:
    """A NumPyro model, for SVI or NUTS, whose priors are centred on the values in `model`.

    It is equations 3 to 5 of Abélès, de Vilmarest and Wintenberger, with the regimes and the coefficients
    summed out by Kim's (1994) approximation. Its sites are `process_variances` (regimes by coefficients) and
    `noise_variances` (one for each regime), both log-normal with a standard deviation of 2 in the logarithm,
    and `transition`, whose rows are Dirichlet with the weight of ten transitions. The site
    `process_covariances` gives the variances the model's correlations.

    Args:
        model: a switching regression with positive definite `process_covariances`.
        t: the times.
        y: the values, with NaN for a gap.
        x: the inputs, times by columns.

    Example:
        ```python
        mcmc = MCMC(NUTS(sj.switching_program), num_warmup=300, num_samples=300)
        mcmc.run(jax.random.key(0), model, t, y, x)
        ```
    """
    check_definite(model, "switching_program")
    t, y, x = check_series(model, t, y, x)
    count, start = model.num_regimes, jnp.diagonal(model.process_covariances, axis1=1, axis2=2)
    variances = numpyro.sample(
        "process_variances", dist.LogNormal(jnp.log(start), _LOG_DEVIATION).to_event(2)
    )
    noise_prior = dist.LogNormal(jnp.log(model.noise_variance), _LOG_DEVIATION).expand([count])
    noise_variances = numpyro.sample("noise_variances", noise_prior.to_event(1))
    transition_prior = dist.Dirichlet(1 + _PRIOR_TRANSITIONS * model.transition_matrix(count))
    transition = numpyro.sample("transition", transition_prior.to_event(1))
    stretch = jnp.sqrt(variances / start)
    covariances = model.process_covariances * outer(stretch, stretch)
    numpyro.deterministic("process_covariances", covariances)
    regimes = RegimeVariances(covariances, noise_variances, transition)
    numpyro.factor("y", run_compiled(model, _log_likelihood, t, y, x, regimes))


def _log_likelihood(
    model: RegimeRegression, t: Times, y: Values, x: Inputs, regimes: RegimeVariances
) -> Array:
    return marginal_log_likelihood(regimes, model.rows(t, y, x))
