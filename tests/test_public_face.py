from itertools import takewhile
from pathlib import Path

import jax.numpy as jnp
import pytest

import ssmjax as sj
from ssmjax.particles.model import Adaptation
from tests.public_face import listing

LINES = Path(__file__).with_name("public_face.txt").read_text().splitlines()
RENAMED = {f"ssmjax.ParticleModel.{name}": {"priors": "predicted"} for name in ("move", "weigh_before")}
"""Arguments that two releases named differently. A signature shows one name, so a test calls by both."""


def positional(arguments):
    return [each.partition("=")[0] for each in takewhile("*".__ne__, arguments)]


def still_takes(old, new):
    """Whether every call that fitted the `old` arguments means the same with the `new`."""
    names = [each.partition("=")[0] for each in new]
    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(each in new or each in names or each == "*" for each in old)
        and all("=" in each or each in old or each == "*" for each in new)
    )


def test_all_that_any_release_offered_is_still_there():
    today, broken = listing(), {}
    for name, *arguments in (line.split(" | ") for line in LINES):
        old = [RENAMED.get(name, {}).get(each, each) for each in arguments]
        if name not in today or not still_takes(old, today[name]):
            broken[name] = old, today.get(name)
    assert broken == {}


@pytest.mark.parametrize("name", ["priors", "predicted"])
def test_a_renamed_argument_has_both_names(name):
    adaptation = Adaptation(lambda means, y: means[0] * y, lambda means, y, noise: means + y * noise)
    model = sj.ParticleModel(1, None, None, jnp.add, None, None, adaptation)
    given = {name: jnp.array([[1.0, 2.0]]), "y": jnp.array(3.0)}
    assert model.move(**given, noise=jnp.ones((1, 2))).tolist() == [[4, 5]]
    assert model.weigh_before(**given).tolist() == [3, 6]
    with pytest.raises(TypeError, match="predicted"):
        model.weigh_before(**given | {"priors": 0, "predicted": 0})


def test_what_counts_as_a_break():
    old = ["a", "b=1", "*", "c=2"]
    assert still_takes(old, ["a=0", "b=1", "d=3", "*", "e=4", "c=2"])
    for new in (["a", "b=2", "*", "c=2"], ["a", "d=0", "b=1", "*", "c=2"], ["a", "b=1"], [*old, "d"]):
        assert not still_takes(old, new)
