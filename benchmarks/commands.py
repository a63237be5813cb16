"""Whole commands, against the import of the libraries that they cannot do without."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from importlib.util import cache_from_source
from pathlib import Path
from statistics import median
from typing import NamedTuple

import feederflex_base
from benchmarks.table import Table, figure
from feederflex_base import CACHE_DIR, NO_CACHE

REPEATS = 5
NUMPY, PANDAPOWER = "import numpy, scipy.sparse", "import pandapower"
SIMBENCH = "simbench:1-MV-rural--0-sw --der leaves --v-min 0.9 --v-max 1.1"
COMMANDS = {
    "capacity ieee123": NUMPY,
    "capacity pandapower:mv_oberrhein --der leaves": NUMPY,
    f"capacity {SIMBENCH}": NUMPY,
    "capacity ieee13-3ph --taps fixed --no-worse": NUMPY,
    f"capacity {SIMBENCH} --profile simbench --duration 900": PANDAPOWER,
    "run --steps 10": PANDAPOWER,
}
TOY_COMMANDS = {"capacity ieee13": NUMPY}


class Timed(NamedTuple):
    seconds: float
    output: tuple[str, str]


def run(toy: bool) -> Iterator[Table]:
    repeats = 1 if toy else REPEATS
    times = "Baseline (s)", "First time (s)", "Later (s)"
    ratios = "First time (× baseline)", "Later (× baseline)"
    table = Table("Whole commands", ["Command", "Baseline", *times, *ratios, "Same output"])
    for command, baseline in (TOY_COMMANDS if toy else COMMANDS).items():
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            first, later, baselines = _feederflex(command, folder), [], []
            for _ in range(repeats):  # In turns, so that a slow spell strikes both.
                baselines.append(_python(["-c", baseline], folder).seconds)
                later.append(_feederflex(command, folder))
        baseline_s, later_s = median(baselines), median(each.seconds for each in later)
        table.add(
            f"`{command}`",
            f"`{baseline}`",
            *map(figure, (baseline_s, first.seconds, later_s)),
            *map(figure, (first.seconds / baseline_s, later_s / baseline_s)),
            "yes" if all(each.output == first.output for each in later) else "NO",
        )
    compiled = "compiled in each process" if _is_uncompiled() else "compiled beforehand"
    table.notes.append(
        "Wall time of a fresh process. The first time is one run with an empty cache; the other "
        f"times are medians of {repeats}. The source of feederflex is {compiled}."
    )
    yield table


def _feederflex(command: str, folder: Path) -> Timed:
    shutil.rmtree(folder / "out", ignore_errors=True)
    out = ["--out", "out"] if command.startswith("run") else []
    return _python(["-m", "feederflex", *command.split(), *out], folder)


def _python(arguments: Sequence[str], folder: Path) -> Timed:
    environment = os.environ | {CACHE_DIR: str(folder / "cache"), NO_CACHE: ""}
    command, started = [sys.executable, *arguments], time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed: {done.stderr}")
    return Timed(time.perf_counter() - started, (done.stdout, done.stderr))


def _is_uncompiled() -> bool:
    """pip compiles what it installs. A checkout under PYTHONDONTWRITEBYTECODE stays as it is."""
    return not Path(cache_from_source(feederflex_base.__file__)).exists()
