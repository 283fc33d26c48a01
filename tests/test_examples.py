"""The docs, the notebooks and the benchmarks' quick mode all run. `make examples` selects these."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from benchmarks.data.suite_sources import SOURCES
from benchmarks.downloads import UnavailableError, fetch
from benchmarks.papers.__main__ import PAPERS

pytestmark = pytest.mark.example
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(arguments, folder, **environment):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    shutil.copy(next((ROOT / "ssmjax").rglob("*co2*.csv")), tmp_path / "co2.csv")
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_python_blocks_run(page, folder):
    (folder / "page.py").write_text("\n".join(blocks(page, "python")))
    run(["page.py"], folder, JAX_ENABLE_X64="1")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.stem
)
def test_commands_run(page, folder):
    commands = re.findall(r"^\$ ssmjax (.*)$", "".join(blocks(page, "console")), re.MULTILINE)
    assert commands
    for command in commands:
        run(["-m", "ssmjax", *shlex.split(command, comments=True)], folder)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_cited_tests_exist(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    cited = re.findall(r"(tests/[\w/]+\.py)::(\w+)", text)
    assert [name for path, name in cited if f"def {name}(" not in (ROOT / path).read_text()] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    for source in (each for each in SOURCES.values() if each.sha256 in path.read_text()):
        try:
            fetch(source)
        except UnavailableError as error:
            pytest.skip(str(error))
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("paper", PAPERS)
def test_quick_benchmarks_run_without_data(paper, tmp_path):
    arguments = ["-m", "benchmarks.papers", paper, "--quick", "--output", str(tmp_path)]
    assert "paper or peer" in run(arguments, ROOT, SSMJAX_OFFLINE="1", SSMJAX_DATA=str(tmp_path))


def test_the_speed_benchmark_runs():
    assert run(["-m", "benchmarks.speed", "--quick"], ROOT).count("|---|\n") == 6


def test_the_precision_benchmark_runs():
    assert "| 4 | 2 |" in run(["-m", "benchmarks.precision", "--quick"], ROOT)


def test_the_toolkit_agrees_with_its_peers():
    assert "Airline ARIMA" in run(["-m", "benchmarks.toolkit", "--quick"], ROOT)


def test_the_first_answer_compiles_three_programs_and_the_second_none():
    lines = run(["-m", "benchmarks.first_answer", "--quick"], ROOT).splitlines()
    assert [line.split()[-2] for line in lines if re.search("forecast`|again", line)] == ["3", "0", "0"]
    assert lines[-1].endswith("compiles 3 programs.")


def test_no_random_series_gets_an_absurd_forecast():
    assert "0 over 10 times" in run(["-m", "benchmarks.troubles", "--quick"], ROOT)
