import jax
import numpy as np
import pytest

from ssmjax.core.compiling import Runs
from ssmjax.learning.optimize import tiers


@pytest.fixture
def levels(monkeypatch):
    """The level of each run, with XLA's optimisations on as users have them."""
    found = []
    monkeypatch.setattr(tiers, "bind", lambda *_, runs: lambda: found.append(runs))
    jax.config.update("jax_disable_most_optimizations", False)
    yield found
    jax.config.update("jax_disable_most_optimizations", True)


def test_runs_add_up_across_fits_of_one_shape_until_full_compilation_repays(levels):
    for length in 3, 3, 4:
        program = tiers.bind_in_tiers(np.sum, np.zeros(length), work=1e5)
        for _ in range(150):
            program()
    assert levels == [Runs.ONCE] * 200 + [Runs.OFTEN] * 100 + [Runs.ONCE] * 150


def test_a_heavy_program_is_compiled_in_full_at_once(levels):
    tiers.bind_in_tiers(np.sum, np.zeros(5), work=1e6)()
    assert levels == [Runs.OFTEN]
