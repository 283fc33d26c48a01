import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import ssmjax  # noqa: F401  (sets XLA's flags before the backend starts)

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=HealthCheck,
)
settings.load_profile("seeded")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
