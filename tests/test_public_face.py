from itertools import takewhile
from pathlib import Path

from tests.public_face import listing

LINES = Path(__file__).with_name("public_face.txt").read_text().splitlines()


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


def test_all_that_the_last_release_offered_is_still_there():
    today = listing()
    released = {name: arguments for name, *arguments in (line.split(" | ") for line in LINES)}
    broken = [
        name for name, old in released.items() if name not in today or not still_takes(old, today[name])
    ]
    assert {name: (released[name], today.get(name)) for name in broken} == {}


def test_what_counts_as_a_break():
    old = ["a", "b=1", "*", "c=2"]
    assert still_takes(old, ["a=0", "b=1", "d=3", "*", "e=4", "c=2"])
    for new in (["a", "b=2", "*", "c=2"], ["a", "d=0", "b=1", "*", "c=2"], ["a", "b=1"], [*old, "d"]):
        assert not still_takes(old, new)
