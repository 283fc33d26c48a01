import jax
import numpy as np
import optax
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoNormal

from ssmjax.models.switching import SwitchingRegression, switching_program
from ssmjax.models.switching.marginal import marginal_log_likelihood
from ssmjax.models.switching.regimes import RegimeVariances
from tests.models.switching.test_variational import T, tiny_case
from tests.oracles.switching import Enumeration, simulate


def test_the_merged_likelihood_is_exact_on_two_rows_and_close_on_five():
    likelihood = jax.jit(marginal_log_likelihood)
    for seed in range(5):
        covariances, noise_variances, transition, x, y = tiny_case(seed)
        for length, tolerance in ((2, 1e-10), (5, 0.15)):
            given = np.where(length > T, y, np.nan)
            exact = Enumeration(covariances, noise_variances, transition, x, given).log_evidence()
            rows = SwitchingRegression(covariances).rows(T * 1.0, given, x)
            ours = likelihood(RegimeVariances(covariances, noise_variances, transition), rows)
            assert_allclose(ours, exact, atol=tolerance)


def test_svi_recovers_the_variances_and_the_transition_matrix():
    variances, noise_variances = np.array([0.01, 1.0]), np.array([0.2, 0.6])
    transition = np.array([[0.98, 0.02], [0.06, 0.94]])
    _, x, y = simulate(np.random.default_rng(0), 3000, variances[:, None, None], noise_variances, transition)
    start = SwitchingRegression([[[0.05]], [[0.2]]], 1.5, switch_probability=0.2)
    guide = AutoNormal(switching_program, init_loc_fn=init_to_median)
    svi = SVI(switching_program, guide, optax.adam(optax.cosine_decay_schedule(0.15, 200)), Trace_ELBO())

    @jax.jit
    def medians(key):
        return guide.median(svi.run(key, 200, start, np.arange(len(y)), y, x, progress_bar=False).params)

    found = jax.device_get(medians(jax.random.key(0)))
    # The likelihood does not tell the regimes' labels apart.
    slow, fast = np.argsort(found["process_variances"][:, 0])
    assert_allclose(found["process_variances"][[slow, fast], 0], variances, rtol=0.3)
    assert_allclose(found["noise_variances"][[slow, fast]], noise_variances, rtol=0.3)
    assert_allclose(found["transition"][[slow, fast], [fast, slow]], [0.02, 0.06], rtol=0.4)
