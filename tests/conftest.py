import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from feederflex.cli.main import main
from feederflex_base import CACHE_DIR, NO_CACHE
from grid_model.opendss.library import load_library
from tests.support import feederflex

# Tests and their processes fill the cores already, and idle BLAS threads spin. Nothing has
# imported numpy by now.
for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS":
    os.environ.setdefault(variable, "1")
# With pandas and pandapower loaded, each full collection walks a great many living objects.
gc.set_threshold(50_000)


def pytest_configure(config):
    config.addinivalue_line("markers", "alone: a slow test in real time, which gets both cores")
    load_library()  # Some tests import dss themselves.


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """One for all workers."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def session_cache(shared_folder):
    """In place of the user's own."""
    os.environ.pop(NO_CACHE, None)
    os.environ[CACHE_DIR] = str(shared_folder / "cache")


@pytest.fixture
def monkeypatch(monkeypatch):
    """A patch must neither be bypassed by the cache, nor leave its results there."""
    monkeypatch.setenv(NO_CACHE, "1")
    return monkeypatch


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty cache that is in use, for this test alone."""
    monkeypatch.delenv(NO_CACHE)
    monkeypatch.setenv(CACHE_DIR, str(folder := tmp_path / "cache"))
    return folder


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, caplog):
    """Run the command line in this process, which saves importing pandapower again."""

    def run(*arguments):
        caplog.clear()
        code = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return Outcome(code, captured.out, captured.err + caplog.text)

    return run


@dataclass
class Demo:
    folder: Path
    out: str
    err: str


@pytest.fixture(scope="session")
def demo(tmp_path_factory, shared_folder):
    """`feederflex run`, once for all tests and workers. They must not change its folder."""
    done = shared_folder / "demo.json"
    if not done.exists():
        folder = tmp_path_factory.mktemp("demo")
        (folder / "numpy.py").write_text("raise SystemExit('imported from the working folder')")
        process = feederflex("run", cwd=folder)
        assert process.returncode == 0, process.stderr
        (results,) = (folder / "results").iterdir()
        (folder / done.name).write_text(json.dumps([str(results), process.stdout, process.stderr]))
        (folder / done.name).replace(done)
    results, out, err = json.loads(done.read_text())
    return Demo(Path(results), out, err)
