import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ssmjax.models.switching import SwitchingRegression, variational_bayes
from tests.cases.switching import COVARIANCES
from tests.oracles.switching import Enumeration, simulate

LENGTH = 5
T, EQUAL = np.arange(LENGTH), np.full((LENGTH, 3), 1 / 3)


def tiny_case(seed):
    """Three regimes with full covariances, their own noise and an asymmetric chain, and one gap."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(3, 2, 2))
    parameters = roots @ roots.mT + 0.05 * np.eye(2), rng.uniform(0.2, 2, 3), rng.dirichlet(np.ones(3), 3)
    _, x, y = simulate(rng, LENGTH, *parameters)
    y[rng.integers(LENGTH)] = np.nan
    return (*parameters, x, y)


def ascend(covariances, noise_variances, transition, x, y, t=T):
    model = SwitchingRegression(covariances, transition=transition)
    return variational_bayes(model, t, y, x, noise_variances=noise_variances, initial_probabilities=EQUAL)


@given(st.integers(0, 2**32))
def test_every_iteration_matches_the_enumeration_of_all_paths(seed):
    case = tiny_case(seed)
    exact, ours = Enumeration(*case), ascend(*case)
    probabilities, mean, covariance, elbo = exact.variational_bayes(20)
    assert_allclose(ours.probabilities, probabilities, atol=1e-9)
    assert_allclose(ours.coefficients.ravel(), mean, atol=1e-9)
    assert_allclose(
        ours.coefficient_covariances, covariance.reshape(LENGTH, 2, LENGTH, 2)[T, :, T], atol=1e-9
    )
    assert_allclose(ours.elbo, elbo, atol=1e-9)
    assert (np.diff(ours.elbo) > -1e-10).all()
    assert ours.elbo[-1] < exact.log_evidence()


@pytest.mark.parametrize("misprint", ["transposed-transition", "no-trace-term"])
def test_the_appendix_as_printed_gives_other_probabilities(misprint):
    case = tiny_case(0)
    covariances, noise_variances, transition, x, y = case
    printed = Enumeration(
        covariances, noise_variances, transition.T if "transposed" in misprint else transition, x, y
    )
    probabilities = printed.variational_bayes(20, trace_term=misprint != "no-trace-term")[0]
    assert np.abs(ascend(*case).probabilities - probabilities).max() > 0.02


def test_with_like_regimes_the_elbo_is_the_likelihood_at_any_times():
    covariances, _, transition, x, y = tiny_case(1)
    t, seen = np.array([0, 0.5, 0.5, 4, 5]), ~np.isnan(y)
    ours = ascend(np.array([covariances[0]] * 3), np.full(3, 0.7), transition, x, y, t)
    dense = (x @ x.T + np.minimum.outer(t, t) * (x @ covariances[0] @ x.T) + 0.7 * np.eye(LENGTH))[seen][
        :, seen
    ]
    expected = -0.5 * (np.linalg.slogdet(2 * np.pi * dense)[1] + y[seen] @ np.linalg.solve(dense, y[seen]))
    assert_allclose(ours.elbo, expected)


def test_it_finds_the_regimes_of_a_long_series_and_the_elbo_never_falls():
    covariances = COVARIANCES * np.array([0.1, 1])[:, None, None]
    transition = np.array([[0.99, 0.01], [0.02, 0.98]])
    regimes, x, y = simulate(np.random.default_rng(0), 1000, covariances, 0.5, transition)
    ours = variational_bayes(
        SwitchingRegression(covariances, 0.5, transition=transition), np.arange(1000), y, x
    )
    assert np.mean(ours.probabilities.argmax(1) == regimes) > 0.9
    assert (np.diff(ours.elbo) > -1e-8).all()


@pytest.mark.parametrize(
    ("covariances", "options", "message"),
    [
        ([np.eye(2), np.ones((2, 2))], {}, r"process_covariances\[1\] is singular"),
        (COVARIANCES, {"noise_variances": [1, -1]}, "noise_variances must be 2 positive numbers"),
        (COVARIANCES, {"initial_probabilities": np.ones((LENGTH, 2))}, "rows that sum to one"),
        (COVARIANCES, {"num_iterations": 0}, "num_iterations must be"),
    ],
)
def test_bad_input_is_named(covariances, options, message):
    *_, x, y = tiny_case(0)
    with pytest.raises(ValueError, match=message):
        variational_bayes(SwitchingRegression(covariances), T, y, x, **options)
