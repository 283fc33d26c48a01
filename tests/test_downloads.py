import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from benchmarks.downloads import Source, UnavailableError, fetch
from benchmarks.papers import Settings
from benchmarks.papers.__main__ import report

CONTENT = b"t,y\n0,1\n"


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A file on a server of our own, on loopback."""
    monkeypatch.setenv("SSMJAX_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("SSMJAX_OFFLINE", raising=False)
    (tmp_path / "served.csv").write_bytes(CONTENT)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield Source(
            f"http://127.0.0.1:{server.server_port}/served.csv", hashlib.sha256(CONTENT).hexdigest(), "a.csv"
        )
        server.shutdown()


def test_a_file_is_downloaded_once(source, tmp_path):
    assert fetch(source).read_bytes() == CONTENT
    (tmp_path / "served.csv").unlink()
    assert fetch(source).read_bytes() == CONTENT


def test_a_changed_file_is_refused_and_not_kept(source, tmp_path):
    (tmp_path / "served.csv").write_bytes(b"something else")
    with pytest.raises(UnavailableError, match="sha256 differs"):
        fetch(source)
    assert list((tmp_path / "cache").iterdir()) == []


def test_an_experiment_without_its_file_is_skipped_with_directions(source, tmp_path, capsys):
    def experiment(settings):
        yield fetch(source)

    (tmp_path / "served.csv").unlink()
    report("paper", experiment, Settings(quick=False, output=tmp_path))
    assert f"skipped, could not get the data (HTTPError). Save {source.url} as" in capsys.readouterr().out
