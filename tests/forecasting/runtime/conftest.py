import pytest

from ssmjax.core import compiling


@pytest.fixture
def traces(monkeypatch):
    """The name of each program of `compiling.bind` that is traced from now on."""
    names, call = [], compiling.call

    def counting(static, *arguments):
        function, _, others = static
        names.append(next((each for each in others if callable(each)), function).__name__)
        return call(static, *arguments)

    monkeypatch.setattr(compiling, "call", counting)
    compiling.jitted.cache_clear()
    yield names
    compiling.jitted.cache_clear()
