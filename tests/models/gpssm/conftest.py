import jax
import pytest


@pytest.fixture
def quick_compilation():
    """For tests that compile much and compute little."""
    name = "jax_disable_most_optimizations"
    before = jax.config.values[name]
    jax.config.update(name, True)
    yield
    jax.config.update(name, before)
