"""The keys that `Forecaster.sample` takes."""

import jax
import numpy as np
import pytest
from scipy import stats

from tests.forecasting.toys import given, panel, smoothed

TABLE = panel([5] * 12)


def draws(key, table=TABLE):
    paths = given().fit(table).sample(1, 500, key=key)
    return paths["y"][paths["unique_id"] == "s07"].to_numpy()


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_any_generator_draws_a_series_own_distribution(make, generator):
    alone, found = TABLE[TABLE["unique_id"] == "s07"], draws(make(1, impl=generator))
    assert stats.kstest(found, stats.norm(smoothed(alone["y"]), 2).cdf).pvalue > 1e-3
    np.testing.assert_allclose(draws(make(1, impl=generator), alone), found)
    assert not np.allclose(draws(make(2, impl=generator)), found)


def test_a_seed_is_its_threefry_key_whatever_the_default_generator():
    expected = draws(jax.random.key(3))
    with jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(draws(3), expected)


@pytest.mark.parametrize("make", [lambda: 0.5, lambda: None, lambda: jax.random.split(jax.random.key(0))])
def test_what_is_not_one_key_is_refused(make):
    with pytest.raises(TypeError, match="one JAX key"):
        draws(make())
