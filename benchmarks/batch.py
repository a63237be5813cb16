"""`feederflex batch` as a whole command: one and two workers, and memory at ten times the size."""

import os
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.dask_cluster import DaskCluster
from benchmarks.isolation import peak_mb
from benchmarks.table import Table, figure
from feederflex_base import NO_CACHE

BUSES = 6
DERS = "b3,b5"


@dataclass(frozen=True)
class _Run:
    wall_s: float
    command_mb: float
    worker_mb: float
    results: dict[str, str]


def run(toy: bool) -> Iterator[Table]:
    few, many = (2, 4) if toy else (100, 1000)
    table = Table(
        f"A batch of OpenDSS feeders of {BUSES} buses and 2 DERs, whole command, no cache",
        [
            *("Feeders", "Workers", "Time", "Feeders a second", "Against one"),
            *("Peak, command", "Peak, a worker", "Same results"),
        ],
    )
    runs: list[_Run] = []

    def add(count: int, workers: str, measured: _Run) -> None:
        runs.append(measured)
        table.add(
            f"{count:,}",
            workers,
            figure(measured.wall_s, "s"),
            figure(count / measured.wall_s),
            figure(count / measured.wall_s / (few / runs[0].wall_s), "×"),
            figure(measured.command_mb, "MB"),
            figure(measured.worker_mb, "MB"),
            "yes" if runs[0].results.items() <= measured.results.items() else "NO",
        )

    with TemporaryDirectory(prefix="feederflex-benchmark-") as name:
        folder = Path(name)
        for number in range(many):
            (folder / f"{number}.dss").write_text(_feeder(number))
        add(few, "1", _batch(folder, "one", few, "--jobs", "1"))
        add(few, "2", _batch(folder, "two", few, "--jobs", "2"))
        with DaskCluster(folder, _environment()) as cluster:
            workers = tuple(cluster.add_worker().pid for _ in range(2))
            flags = "--scheduler", cluster.address
            add(few, "2, on Dask", _batch(folder, "dask", few, *flags, parents=workers))
        add(many, "2", _batch(folder, "many", many, "--jobs", "2"))
        again = _batch(folder, "many", many, "--jobs", "2")
    table.notes.append(f"Finding all {many:,} done takes {figure(again.wall_s, 's')}.")
    yield table


def _environment() -> dict[str, str]:
    """With the cache, each run would find the networks that the one before has read."""
    return os.environ | {NO_CACHE: "1"}


def _feeder(seed: int) -> str:
    draw = random.Random(seed)
    lines = ["New Circuit.feeder basekv=11 bus1=b0"]
    for bus in range(1, BUSES):
        parent, ohm = draw.randrange(max(0, bus - 3), bus), draw.uniform(0.3, 1.0)
        impedance = f"r1={ohm:.3f} x1={ohm:.3f} r0={3 * ohm:.3f} x0={3 * ohm:.3f}"
        lines.append(f"New Line.l{bus} bus1=b{parent} bus2=b{bus} {impedance} normamps=300")
        lines.append(f"New Load.d{bus} bus1=b{bus} kv=11 kw={draw.uniform(50, 300):.1f}")
    return "\n".join([*lines, "Set VoltageBases=[11]", "CalcVoltageBases", ""])


def _batch(folder: Path, out: str, count: int, *flags: str, parents: tuple[int, ...] = ()) -> _Run:
    """A worker is a child of the command, or of one of `parents`."""
    rows = (f'{number},{number}.dss,"{DERS}"\n' for number in range(count))
    (folder / "feeders.csv").write_text("name,network,der\n" + "".join(rows))
    command = [sys.executable, "-P", "-m", "feederflex", "batch", "feeders.csv", "--out", out]
    peaks: dict[int, float] = {}
    began = time.perf_counter()
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [*command, *flags], cwd=folder, env=_environment(), stdout=log, stderr=log
        )
    while process.returncode is None:
        with suppress(psutil.Error):
            children = [
                c.pid for p in parents or [process.pid] for c in psutil.Process(p).children()
            ]
            peaks |= {pid: mb for pid in (process.pid, *children) if (mb := peak_mb(pid))}
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.25)
    wall_s = time.perf_counter() - began
    if process.returncode:
        raise RuntimeError((folder / "log").read_text()[-2000:])
    results = {p.name: sha256(p.read_bytes()).hexdigest() for p in (folder / out).glob("*.json")}
    return _Run(wall_s, peaks.pop(process.pid, 0.0), max(peaks.values(), default=0.0), results)
