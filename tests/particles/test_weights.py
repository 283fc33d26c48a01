import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ssmjax.particles.noise import to_normal, uniforms
from ssmjax.particles.weights import normalize, resample

normalize, resample = jax.jit(normalize), jax.jit(resample)


@given(st.lists(st.floats(-1e12, 1e12), min_size=5, max_size=5))
def test_weights_of_any_size_sum_to_one(log_weights):
    normalized, total = normalize(np.array(log_weights))
    assert np.exp(normalized).sum() == pytest.approx(1)
    assert total == pytest.approx(special.logsumexp(log_weights))


def test_impossible_particles_share_the_weight_and_report_it():
    normalized, total = normalize(np.full(5, -np.inf))
    np.testing.assert_allclose(np.exp(normalized), 0.2)
    assert total == -np.inf


@pytest.mark.parametrize("count", [7, 100])
def test_particles_are_picked_in_proportion_to_their_weights(count):
    weights = np.random.default_rng(0).dirichlet(np.ones(count))
    log_weights = np.where(np.arange(count) % 3 == 0, -np.inf, np.log(weights) - 1000)
    counts = np.bincount(resample(log_weights, (np.arange(5000) + 0.5) / 5000), minlength=count)
    np.testing.assert_allclose(counts, 5000 * special.softmax(log_weights), atol=1)
    assert not counts[::3].any()


def test_noise_has_its_distribution():
    def draw(key):
        first, second = uniforms(key, (20000,), (100, 200))
        return first, to_normal(second).ravel()

    uniform, normal = jax.jit(draw)(jax.random.key(0))
    assert stats.kstest(uniform, "uniform").pvalue > 0.01
    assert stats.kstest(normal, "norm").pvalue > 0.01
    assert abs(np.corrcoef(uniform, normal)[0, 1]) < 0.03
