import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from tests.learning.test_standard_errors import LEVEL, NILE, YEARS
from tests.white_noise import WhiteNoise

START = WhiteNoise(0.0, 1.0)


def test_a_fit_prints_estimates_errors_and_status():
    heading, _, level, noise = str(sj.fit(LEVEL, YEARS, NILE)).splitlines()
    assert heading.startswith("GaussianProcess: CONVERGED")
    assert level.split() == ["kernel.variance", "1469.18", "1280"]
    assert noise.split() == ["noise_variance", "15098.5", "3146"]


def test_a_result_does_what_a_named_tuple_of_three_does():
    fitted = sj.fit(START, YEARS, NILE)
    model, losses, status = fitted
    assert (fitted[0], fitted[-1], fitted._asdict()["status"], len(fitted)) == (model, status, status, 3)
    assert fitted == (model, losses, status) == sj.FitResult._make(fitted) == fitted[:]
    assert len(("name",) + fitted + (1,)) == 5  # noqa: RUF005
    assert fitted._fields == fitted.__match_args__ == ("model", "losses", "status")
    assert fitted._replace(status=sj.Status.STALLED).converged is False
    assert "std. error" not in str(fitted._replace(model=LEVEL))
    match fitted:
        case (first, _, _):
            assert first is model
        case _:
            pytest.fail("It is no sequence.")


def test_a_result_keeps_all_that_it_knows_through_jit_and_pickle():
    def fit(y):
        priors = {"mean": dist.Normal(900.0, 10.0)}
        return sj.fit(START, YEARS[:50], y, priors=priors, trials=True, per_trial="variance")

    y = NILE.reshape(2, 50)
    plain, compiled = fit(y), jax.jit(fit)(y)
    assert "std. error" in str(plain)
    assert str(pickle.loads(pickle.dumps(plain))) == str(jax.jit(lambda result: result)(plain)) == str(plain)
    heading, *table = str(pickle.loads(pickle.dumps(compiled))).splitlines()
    assert table == str(plain).splitlines()[1:]
    assert abs(int(heading.split()[3]) - len(plain.losses)) < 5


def test_a_batch_of_results_has_a_batch_of_standard_errors():
    y = NILE.reshape(2, 50)
    fitted = jax.vmap(lambda y: sj.fit(START, YEARS[:50], y))(y)
    assert_allclose(fitted.standard_errors["mean"], y.std(1) / 50**0.5, rtol=1e-5)
    second = jax.tree.map(lambda leaf: leaf[1], fitted)
    assert_allclose(second.standard_errors["variance"], y[1].var() * (2 / 50) ** 0.5, rtol=1e-5)


def test_a_fit_by_minibatches_still_prints_its_loss_as_an_estimate_after_jit():
    y = np.random.default_rng(0).normal(size=(4, 50))
    fitted = jax.jit(lambda y: sj.fit(START, YEARS[:50], y, trials=True, batch_size=2, max_steps=9))(y)
    assert "after 9 steps, loss about" in str(fitted)
