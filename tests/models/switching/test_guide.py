"""The NumPyro model, its guide and their ELBO, against coordinate ascent and NumPyro's own estimate."""

import dataclasses

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Trace_ELBO

import ssmjax as sj
from tests.cases.switching import COVARIANCES
from tests.models.switching.test_variational import T, tiny_case
from tests.oracles.switching import Enumeration, simulate


def test_svi_reaches_the_elbo_and_the_posterior_of_coordinate_ascent():
    covariances, noise = COVARIANCES * np.array([0.1, 1])[:, None, None], np.array([0.5, 1.0])
    model, adam = sj.SwitchingRegression(covariances, switch_probability=0.02), optax.adam(0.1, b2=0.9)
    for seed in range(3):
        _, x, y = simulate(np.random.default_rng(seed), 150, covariances, noise, model.transition_matrix(2))
        y[[7, 80]] = np.nan
        ascent, svi = (
            sj.variational_bayes(
                model, np.arange(150), y, x, noise_variances=noise, num_iterations=500, optimizer=each
            )
            for each in (None, adam)
        )
        assert svi.elbo[0] < ascent.elbo[-1] - 1
        assert_allclose(svi.elbo[-1], ascent.elbo[-1], atol=0.02)
        assert_allclose(svi.probabilities, ascent.probabilities, atol=0.05)
        assert_allclose(svi.coefficients, ascent.coefficients, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*discrete latent")
def test_the_exact_elbo_is_numpyros_estimate_with_other_sites_too():
    covariances, noise_variances, transition, x, y = tiny_case(0)
    model = sj.VariationalSwitchingRegression(covariances, noise_variances, transition=transition)

    def joint():
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        sj.switching_joint(dataclasses.replace(model, noise_variance=scale * noise_variances), T, y, x)

    def guide():
        numpyro.sample("scale", dist.LogNormal(0.2, 0.1))
        sj.switching_guide(dataclasses.replace(model, transition=(transition + 1 / 3) / 2), T, y, x)

    names = ("regime_tilts", "blend_logits")
    values = dict(zip(names, np.random.default_rng(0).normal(size=(2, len(T), 3)), strict=True))
    exact, sampled = (
        jax.jit(lambda key, loss=loss: loss.loss(key, values, joint, guide))(jax.random.key(0))
        for loss in (sj.SwitchingELBO(50_000), Trace_ELBO(50_000))
    )
    assert_allclose(exact, sampled, atol=0.05)
    assert -exact < Enumeration(covariances, noise_variances, transition, x, y).log_evidence()


def test_another_program_is_refused_by_name():
    def other():
        numpyro.sample("level", dist.Normal())

    with pytest.raises(ValueError, match="needs a model that calls switching_joint"):
        SVI(other, other, optax.adam(0.1), sj.SwitchingELBO()).run(jax.random.key(0), 1, progress_bar=False)
