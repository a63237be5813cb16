"""The installed package, without extras, runs the demo far from the checkout."""

import json
import os
import subprocess
import sys

import pytest

from feederflex_base import CACHE_DIR
from tests.support import ROOT, require_program

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


def run(*command, cwd):
    """With nothing in the environment that leads back to the checkout, or changes the demo."""
    own = "PYTHON", "FEEDERFLEX_"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    environment[CACHE_DIR] = os.environ[CACHE_DIR]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
    return done.stdout


def wheel(folder):
    """`build` makes it from the source distribution, which is so tested too."""
    run(sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT, cwd=folder)
    (built,) = (folder / "dist").glob("*.whl")
    return built


def repository(folder):
    """pip clones it, so this covers the last commit, and shows a file that was never added."""
    require_program("git")
    if not (ROOT / ".git").exists():
        pytest.skip("the source is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, repository])
def test_a_new_installation_runs_the_demo_from_an_empty_folder(source, tmp_path):
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    programs = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin")
    install = programs / "pip", "install", "--quiet", "--no-compile"
    run(*install, "--constraint", ROOT / "constraints.txt", source(tmp_path), cwd=tmp_path)
    empty = tmp_path / "empty"
    empty.mkdir()

    lanes = json.loads(run(programs / "feederflex", "run", "--json", cwd=empty))["strategies"]
    assert lanes["grid-aware"]["violations"] == 0 < lanes["grid-agnostic"]["violations"]
    (report,) = empty.glob("results/*/report.html")
    assert "grid-agnostic" in report.read_text(encoding="utf-8")
    run(programs / "feederflex", "init", cwd=empty)
    assert "[grid]" in (empty / "scenario.toml").read_text(encoding="utf-8")
