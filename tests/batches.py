"""Small feeders for a batch, and real mishaps for the processes that compute them."""

import csv
import os
import time

import psutil

FEEDER = """\
New Circuit.small basekv=12.47 bus1=source
New Line.main bus1=source bus2=end r1=2 x1=3 r0=4 x0=9 length=1 normamps={amps}
New Load.town bus1=end kv=12.47 kw=900 kvar=200
Set VoltageBases=[12.47]
CalcVoltageBases
"""

# Python runs this at the start of each process that has its folder on the path.
_MISHAPS = """\
import os, signal, sys, time
from pathlib import Path

def on_event(event, arguments):
    if event != "open" or not str(arguments[0]).endswith(".dss"):
        return
    path = Path(arguments[0])
    if path.stem == "deadly":
        os.write(2, b"the last words\\n")
        os.kill(os.getpid(), signal.SIGKILL)
    if path.stem == "kills_dask":
        os.kill(os.getppid(), signal.SIGKILL)
    if path.with_suffix(".gate").exists():
        path.with_suffix(".draft").write_text(str(os.getpid()))
        path.with_suffix(".draft").replace(path.with_suffix(".pid"))
        while path.with_suffix(".gate").exists():
            time.sleep(0.02)

if "feederflex.batch.worker" in sys.orig_argv:
    sys.addaudithook(on_event)
"""


def table_of(folder, *names):
    """Each feeder has another rating, so that no result can pass for another."""
    for number, name in enumerate(names):
        (folder / f"{name}.dss").write_text(FEEDER.format(amps=100 + 10 * number))
    path = folder / "feeders.csv"
    path.write_text("name,network,der\n" + "".join(f"{n},{n}.dss,end\n" for n in names))
    return path


def with_mishaps(folder):
    """An environment in which deadly.dss kills its process, and NAME.gate holds up NAME.dss."""
    (folder / "sitecustomize.py").write_text(_MISHAPS)
    return os.environ | {"PYTHONPATH": str(folder)}


def summary(out):
    with (out / "summary.csv").open(encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def statuses(out):
    return {name: row["status"] for name, row in summary(out).items()}


def until(condition):
    deadline = time.monotonic() + 240
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def process_at_gate(folder, name):
    path = folder / f"{name}.pid"
    until(path.exists)
    return psutil.Process(int(path.read_text()))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
