import gc
import os
from unittest import mock

# Test processes share the cores, and BLAS threads that wait for each other make that far slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nothing that the tests compile, in this process or another, belongs in the user's cache.
os.environ["SSMJAX_NO_CACHE"] = "1"

import jax
import pytest
from hypothesis import HealthCheck, settings

import ssmjax  # noqa: F401  (sets XLA's flags before the backend starts)

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
# The tests spend their time compiling, not running. `make examples` runs with XLA as users have it.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__[:2] == (0, 10):
    # The older code generator halves that time. XLA reads its flags once, so no subprocess gets this.
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    with mock.patch.dict(os.environ, XLA_FLAGS=flags):
        jax.jit(lambda: 0)()

# Tracing makes millions of lasting objects, which the default thresholds would scan again and again.
gc.set_threshold(100_000, 50, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=HealthCheck,
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in a hook of the same name.
def pytest_collection_modifyitems(items):
    """Send the tests of a file to one worker, so that the programs they share are compiled once."""
    for item in items:
        if not any(map(item.get_closest_marker, ("xdist_group", "example"))):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
