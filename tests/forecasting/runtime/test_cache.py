import io
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal
from scipy import stats

import ssmjax as sj
from ssmjax.core.compiling import Runs, bind
from ssmjax.forecasting.runtime import cache, fingerprint, folder
from ssmjax.forecasting.runtime.description import UnknownCodeError, describe, rebuild
from tests.forecasting.toys import given, panel

X = np.array([0.5, 2.0])


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    """An empty cache that is turned on."""
    monkeypatch.delenv("SSMJAX_NO_CACHE")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("SSMJAX_CACHE_DIR", str(tmp_path))
    jaxs_own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", jaxs_own)
    cache.reset_cache()
    cache._program.cache_clear()


@pytest.fixture
def run(traces):
    """A function's result, and whether it was traced, in a process that remembers only what is on disk."""

    def run(function=jnp.power, arguments=(X, 2)):
        cache._program.cache_clear()
        cache.compiling.jitted(Runs.ONCE).clear_cache()
        traces.clear()
        with cache.caching():
            return bind(function, *arguments, runs=Runs.ONCE)(), bool(traces)

    return run


def is_square(outcome, traced):
    return outcome[0].tolist() == [0.25, 4.0] and outcome[1] == traced


def test_a_program_is_traced_once_for_all_values(run):
    assert is_square(run(), traced=True)
    assert is_square(run(), traced=False)
    result, traced = run(arguments=(X + 1, 2))
    assert (result.tolist(), traced) == ([2.25, 9.0], False)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (jnp.multiply, (X, 2)),
        (jnp.power, (X, 3)),
        (jnp.power, (X, 2.0)),
        (jnp.power, (X[:1], 2)),
        (jnp.power, (X.astype(np.float32), 2)),
    ],
)
def test_other_arguments_get_their_own_program(run, function, arguments):
    run()
    (result, traced), expected = run(function, arguments), function(*arguments)
    assert traced
    assert (result.dtype, result.tolist()) == (expected.dtype, expected.tolist())


def test_another_precision_gets_its_own_program(run):
    assert run(jnp.ones, (2,))[0].dtype == np.float64
    with jax.enable_x64(False):
        assert run(jnp.ones, (2,))[0].dtype == np.float32


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (fingerprint, "SOURCE", "of another version"),
        (fingerprint, "_processor", lambda: ["another"]),
        (sys.modules["jax"], "__version__", "0.0.1"),
        (sys.modules["jaxlib"], "__version__", "0.0.1"),
    ],
)
def test_another_installation_gets_its_own_program(run, monkeypatch, owner, name, value):
    run()
    monkeypatch.setattr(owner, name, value)
    assert is_square(run(), traced=True)


def test_the_source_is_known_by_its_text_unless_it_changed_since_the_import(tmp_path, monkeypatch):
    (module := tmp_path / "package" / "inner" / "module.py").parent.mkdir(parents=True)
    monkeypatch.setattr(sj, "__file__", str(tmp_path / "package" / "__init__.py"))
    digests = []
    for text in "a = 1", "a = 2", "a = 1":
        module.write_text(text)
        with monkeypatch.context() as later:
            later.setattr(sj, "_IMPORTED_AT", module.stat().st_ctime + 1)
            digests.append(fingerprint.source_digest())
    assert digests[0] == digests[2] != digests[1]
    assert fingerprint.source_digest() is None


def test_nothing_is_kept_once_the_source_has_changed(run, place, monkeypatch):
    monkeypatch.setattr(fingerprint, "source_digest", lambda: None)
    assert is_square(run(), traced=True)
    assert not any(place.iterdir())


def test_a_users_own_code_is_never_kept(run, place):
    assert is_square(run(lambda x: x**2, (X,)), traced=True)
    given().fit(panel()).predict(1)
    assert not any(place.iterdir())


def test_a_program_serves_a_process_that_flattens_distributions_in_another_order(run, monkeypatch):
    def log_prob(distribution, value):
        return distribution.log_prob(value)

    # The package's own functions are the ones that are kept.
    log_prob.__module__ = cache.__name__
    monkeypatch.setattr(cache, "log_prob", log_prob, raising=False)
    for order, is_first in (("loc", "scale"), True), (("scale", "loc"), False):
        monkeypatch.setattr(Normal, "gather_pytree_data_fields", classmethod(lambda _, order=order: order))
        result, traced = run(log_prob, (Normal(X, X + 1), np.ones(2)))
        np.testing.assert_allclose(result, stats.norm.logpdf(1, X, X + 1))
        assert traced == is_first
    with pytest.raises(UnknownCodeError):
        describe(Normal(0.0, 1.0))


def test_a_description_imports_nothing_and_finds_only_the_libraries():
    structure = jax.tree.structure({"a": (sj.Gaussian(X, X), None)})
    assert rebuild(describe(structure)) == structure
    assert rebuild(describe((frozenset("ab"), None))) == (frozenset("ab"), None)
    with pytest.raises(UnknownCodeError):
        rebuild({"name": ["os", "getcwd"]})


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:],
    ],
)
def test_a_damaged_entry_is_compiled_again(run, place, damage):
    run()
    (path,) = place.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert is_square(run(), traced=True)
    assert is_square(run(), traced=False)


def test_an_entry_under_anothers_name_or_that_jax_refuses_is_compiled_again(run, place, caplog):
    run()
    (square,) = place.iterdir()
    run(arguments=(X, 3))
    (cube,) = set(place.iterdir()) - {square}
    shutil.copy(cube, square)
    assert is_square(run(), traced=True)
    assert not caplog.messages
    folder.write(place, square.stem, b"no program")
    assert is_square(run(), traced=True)
    (message,) = caplog.messages
    assert "compilation cache failed" in message
    assert [run()[1], run()[1]] == [True, False]


def test_a_later_run_compiles_nothing_and_leaves_the_settings_of_jax(run):
    events, settings = [], dict(jax.config.values)

    def record(event, **_):
        events.append(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(record)
    try:
        run(), run()
    finally:
        jax.monitoring.unregister_event_listener(record)
    assert [event for event in events if event.startswith("cache_")] == ["cache_misses", "cache_hits"]
    assert jax.config.values == settings


def test_a_fault_of_the_program_is_not_blamed_on_the_cache(run, caplog):
    with pytest.raises(TypeError, match="shapes"):
        run(jnp.add, (X, np.ones(3)))
    assert not caplog.messages


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_what_others_could_have_written_is_not_run(run, place, caplog):
    run()
    assert not any(path.stat().st_mode & 0o077 for path in [place, *place.iterdir()])
    next(place.iterdir()).chmod(0o666)
    assert is_square(run(), traced=True)
    place.chmod(0o777)
    assert is_square(run(), traced=True)
    assert "another user owns or can write" in caplog.text


def refuse(error):
    def raising(*_):
        raise error

    return raising


def test_a_read_only_cache_is_still_read(run, monkeypatch):
    run()
    # Permissions would not stop root, as whom the tests may run.
    monkeypatch.setattr(folder.tempfile, "mkstemp", refuse(PermissionError()))
    monkeypatch.setattr(folder.os, "utime", refuse(PermissionError()))
    assert is_square(run(), traced=False)
    assert run(arguments=(X, 3))[0].tolist() == [0.125, 8.0]


def test_it_is_found_in_the_home_folder_and_done_without_where_there_is_none(run, tmp_path, monkeypatch):
    for name in "SSMJAX_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA":
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "file").touch()
    for home in refuse(RuntimeError()), lambda: tmp_path / "file", lambda: tmp_path:
        monkeypatch.setattr(Path, "home", home)
        assert is_square(run(), traced=True)
    assert len(list((tmp_path / ".cache" / "ssmjax" / "compiled").iterdir())) == 1
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    assert folder.find_folder() == tmp_path / "caches" / "ssmjax" / "compiled"


def test_it_can_be_turned_off(run, place, monkeypatch):
    monkeypatch.setenv("SSMJAX_NO_CACHE", "1")
    assert is_square(run(), traced=True)
    assert not place.exists()


def test_the_entries_used_last_are_kept_and_nothing_else_is_touched(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("cba"):
        folder.write(tmp_path, key, bytes(1000))
        os.utime(next(tmp_path.glob(f"{key}.*")), (100 - age, 100 - age))
    folder.read(tmp_path, "a")
    folder.write(tmp_path, "d", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_writers_at_once_leave_only_whole_entries(tmp_path):
    contents = [bytes([i]) * 100_000 * (i + 1) for i in range(4)]

    def write_and_read(content):
        folder.write(tmp_path, "key", content)
        return folder.read(tmp_path, "key")

    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(write_and_read, contents * 20)) <= set(contents)
    assert len(list(tmp_path.iterdir())) == 1


def start(*arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(sj.__file__).parents[1])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **pipes)


def printed(process):
    output, errors = process.communicate(timeout=600)
    assert (process.returncode, errors) == (0, "")
    return output


FACTOR = """
import jax, numpy as np
from ssmjax.core.compiling import Runs, bind
from ssmjax.forecasting.runtime.cache import caching

with jax.enable_x64(True), caching():
    print(bind(jax.numpy.linalg.cholesky, np.array([[4.0, 2], [2, 10]]), runs=Runs.ONCE)().tolist())
"""

LATER = """
import sys
import jax
import ssmjax as sj
from ssmjax.core import compiling

compiling.jitted = compiling.call = None  # So nothing can be traced.
settings = jax.config.values
for path, horizon in zip(sys.argv[1:], (2, 5, 30)):
    forecast = sj.Forecaster().fit(path).predict(horizon, [80, 95])
    print(forecast.to_csv(index=False, header=horizon == 2), end="")
assert jax.config.values == settings
"""


def test_two_processes_at_once_leave_a_third_a_program_that_calls_lapack(place):
    together = [start("-c", FACTOR) for _ in range(2)]
    assert list(map(printed, together)) == ["[[2.0, 0.0], [1.0, 3.0]]\n"] * 2
    (entry,) = place.iterdir()
    written = entry.stat().st_ino
    assert printed(start("-c", FACTOR)) == "[[2.0, 0.0], [1.0, 3.0]]\n"
    assert entry.stat().st_ino == written


def test_one_command_fills_the_cache_for_monthly_series_of_any_length(tmp_path, place):
    tables = panel([60]), panel([4500], start="1650-01-01", unit="s"), panel(range(12, 200, 17))
    paths = [tmp_path / f"{i}.csv" for i in range(3)]
    for table, path in zip(tables, paths, strict=True):
        table.assign(y=table["y"] + 500).to_csv(path, index=False)
    first = printed(start("-m", "ssmjax", "forecast", paths[0], "--horizon", 2, "--quiet"))
    assert len(list(place.iterdir())) == 3

    later = pd.read_csv(io.StringIO(printed(start("-c", LATER, *paths))))
    pd.testing.assert_frame_equal(later[:2], pd.read_csv(io.StringIO(first)), check_exact=True)
    assert len(later) == 2 + 5 + 30 * 12
    # A random walk's next value is near its last.
    assert later["forecast"][2] == pytest.approx(500 + tables[1]["y"].iloc[-1], abs=1)
