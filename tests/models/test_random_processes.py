import pytest

from tests.models.random_processes import failures


@pytest.mark.parametrize(("seed", "x64"), [(0, True), (1, False)])
def test_every_verb_equals_the_dense_oracle_on_random_models(seed, x64):
    failed, judged = failures(seed, x64, draws=12)
    assert failed == []
    assert judged >= 4
