import numpy as np
import pytest

from tests.models import random_closures
from tests.models.random_closures import Setting
from tests.models.random_processes import draw_structure, failures


@pytest.mark.parametrize(
    ("seed", "x64", "parallel", "proper"),
    [(0, True, False, False), (1, False, False, False), (3, True, True, True)],
)
@pytest.mark.slow
def test_every_verb_equals_the_dense_oracle_on_random_models(seed, x64, parallel, proper):
    priors, *_, is_parallel = draw_structure(np.random.default_rng(seed))
    assert (is_parallel, priors["level"]) == (parallel, proper)
    failed, judged = failures(seed, x64, draws=12)
    assert failed == []
    assert judged >= (9 if x64 else 4)


@pytest.mark.parametrize(
    "setting",
    [
        Setting("trend", "settled", forward=False, x64=True, in_numpyro=True),
        Setting("kernel", "settled", forward=True, x64=False, in_numpyro=False),
        Setting("likelihood", "sequential", forward=False, x64=False, in_numpyro=True),
        Setting("transition", "parallel", forward=False, x64=True, in_numpyro=False),
        Setting("loss", "sequential", forward=True, x64=True, in_numpyro=False),
    ],
    ids=lambda setting: setting.place,
)
def test_derivatives_in_what_a_function_closes_over(setting):
    assert random_closures.error(setting) < random_closures.TOLERANCES[setting.x64]
