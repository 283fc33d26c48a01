import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ssmjax.models.gpssm import HilbertBasis, LinearBasis
from ssmjax.models.gpssm.basis import evaluate
from tests.oracles.gpssm import eigenfunctions, kernel, squared_exponential_spectrum

POINTS = np.random.default_rng(0).uniform(-1, 1, (12, 2))
LENGTHSCALE = np.array([0.7, 1.3])
BASES = HilbertBasis([2, 3, 4], [3, 4, 5], center=[1, 0, -1]), LinearBasis(2, columns=[1])
WEIGHTS = np.random.default_rng(1).normal(size=(2, 62))


@eqx.filter_jit
def covariance(basis):
    features = basis.features(list(POINTS.T))
    return features.T * basis.weight_variances({"variance": 2.0, "lengthscale": LENGTHSCALE}) @ features


@pytest.mark.parametrize(("order", "tolerance"), [(None, 1e-9), (0, 0.12), (1, 2e-3), (2, 1e-4)])
def test_the_basis_converges_to_the_exact_kernel(order, tolerance):
    exact = 2 * kernel(cdist(POINTS / LENGTHSCALE, POINTS / LENGTHSCALE), order)
    fine = np.abs(covariance(HilbertBasis([5, 9], 100, order=order)) - exact).max()
    assert fine < tolerance
    if order is None:
        assert np.abs(covariance(HilbertBasis([5, 9], 8)) - exact).max() > 0.01


def test_eq_2_holds_with_the_spectrum_at_the_root_of_the_eigenvalue_and_not_as_printed():
    features, roots = eigenfunctions(POINTS[:, :1], [6], [60]), np.pi * np.arange(1, 61) / 12
    exact = kernel(cdist(POINTS[:, :1], POINTS[:, :1]), None)
    right, printed = (
        features * squared_exponential_spectrum(w, 1, 1) @ features.T for w in (roots, roots**2)
    )
    np.testing.assert_allclose(right, exact, atol=1e-9)
    assert np.abs(printed - exact).max() > 0.05


@jax.jit
def both_ways(point):
    return evaluate(BASES, WEIGHTS, list(point.T)), [basis.features(list(point.T)) for basis in BASES]


@given(st.lists(st.floats(-8, 8), min_size=3, max_size=3))
def test_features_follow_eq_23_and_keep_their_edge_value_outside(point):
    inside = np.clip(np.array([point]) - [1, 0, -1], [-2, -3, -4], [2, 3, 4])
    expected = np.r_[eigenfunctions(inside, [2, 3, 4], [3, 4, 5])[0], 1, np.clip(point[1] / 2, -1, 1)]
    value, features = both_ways(np.array([point]))
    np.testing.assert_allclose(np.concatenate(features)[:, 0], expected, atol=1e-14)
    np.testing.assert_allclose(value[:, 0], WEIGHTS @ expected, atol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"half_width": -1}, "half_width must be positive"),
        ({"size": 0}, "size must be a whole number"),
        ({"size": [3, 3]}, "size must be one number, or one for each of 1"),
        ({"order": 1.5}, "order must be a whole number"),
        ({"lengthscale": [1, 2]}, "lengthscale must be one number"),
        ({"columns": [0, 0]}, "different positions"),
        ({"center": np.nan}, "center must be finite"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        HilbertBasis(**{"half_width": 1, "size": 4, **options})
