"""`feederflex batch` on a real scheduler and workers."""

import json
import socket
from importlib.util import find_spec

import psutil
import pytest

from benchmarks.dask_cluster import DaskCluster
from tests.batches import (
    has_ended,
    process_at_gate,
    statuses,
    summary,
    table_of,
    until,
    with_mishaps,
)
from tests.support import lacking, started

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _dask():
    if not find_spec("distributed"):
        lacking("distributed is not installed")


def test_a_killed_worker_and_a_deadly_feeder_cost_no_other_result(cli, tmp_path):
    table, out = table_of(tmp_path, "held", "a", "deadly", "b"), tmp_path / "out"
    (tmp_path / "held.gate").touch()
    with DaskCluster(tmp_path, with_mishaps(tmp_path)) as cluster:
        cluster.add_worker(), cluster.add_worker()
        sockets = [s for p in cluster.processes for s in psutil.Process(p.pid).net_connections()]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        with started("batch", table, "--out", out, "--scheduler", cluster.address) as batch:
            computing = process_at_gate(tmp_path, "held")
            computing.parent().kill()
            until(lambda: has_ended(computing))
            (tmp_path / "held.gate").unlink()
            _, err = batch.communicate(timeout=240)
        (alive,) = (each for each in cluster.processes[1:] if each.poll() is None)
        assert psutil.Process(alive.pid).children() == []

    assert (batch.returncode, "Traceback" in err) == (1, False)
    assert statuses(out) == {"held": "done", "a": "done", "deadly": "failed", "b": "done"}
    assert "died twice" in summary(out)["deadly"]["reason"]
    for name in "held", "a", "b":
        alone = cli("capacity", tmp_path / f"{name}.dss", "--der", "end", "--json")
        assert json.loads((out / f"{name}.json").read_text()) == alone.json


def test_of_the_feeders_that_dask_gives_up_only_the_guilty_one_fails(tmp_path):
    table, out = table_of(tmp_path, "kills_dask", "innocent"), tmp_path / "out"
    (tmp_path / "innocent.gate").touch()
    impatient = with_mishaps(tmp_path) | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with DaskCluster(tmp_path, impatient) as cluster:
        worker = cluster.add_worker(threads=2)
        flags = "--scheduler", cluster.address, "--timeout", 240
        with started("batch", table, "--out", out, *flags) as batch:
            worker.wait(240)
            (tmp_path / "innocent.gate").unlink()
            worker = cluster.add_worker()
            worker.wait(240)
            cluster.add_worker()
            assert batch.wait(240) == 1
    assert statuses(out) == {"kills_dask": "failed", "innocent": "done"}
    assert "each Dask worker that took it died" in summary(out)["kills_dask"]["reason"]


def test_a_cluster_that_cannot_work_says_why(cli, tmp_path):
    table, out = table_of(tmp_path, "a"), tmp_path / "out"
    command = "batch", table, "--out", out, "--timeout", 2, "--scheduler"

    def error(address):
        ran = cli(*command, address)
        assert ran.code != 0
        assert statuses(out) == {"a": "pending"}
        return ran.err

    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "no Dask scheduler answers at" in error(f"127.0.0.1:{deaf.getsockname()[1]}")
    assert "Give the address that `dask scheduler` prints" in error("tcp://127.0.0.1:port")

    with DaskCluster(tmp_path, with_mishaps(tmp_path)) as cluster:
        assert "has had no worker for 2 s" in error(cluster.address)

        (older := tmp_path / "feederflex-0.0.1.dist-info").mkdir()
        (older / "METADATA").write_text("Name: feederflex\nVersion: 0.0.1\n")
        worker = cluster.add_worker()
        assert "has 0.0.1. Install the same version" in error(cluster.address)
        worker.kill()

        with started(*command[:4], "--scheduler", cluster.address) as batch:
            assert "has no worker" in batch.stderr.readline()
            cluster.processes[0].kill()
            _, err = batch.communicate(timeout=240)
        assert (batch.returncode, "Traceback" in err) == (1, False)
        assert "the connection to the scheduler" in err
