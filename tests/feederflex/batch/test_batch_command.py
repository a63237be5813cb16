"""`feederflex batch` on this machine."""

import json
import shutil
import signal
import sys
from dataclasses import replace

import pytest

from feederflex.batch import processes
from feederflex.batch.jobs import Job
from feederflex.scenario.grid_settings import GridSettings
from tests.batches import (
    FEEDER,
    has_ended,
    process_at_gate,
    statuses,
    summary,
    table_of,
    until,
    with_mishaps,
)
from tests.support import feederflex, started


def test_each_file_is_that_of_capacity_and_a_failure_costs_no_other(cli, tmp_path):
    table_of(tmp_path, "plain")
    (tmp_path / "unrated.dss").write_text(FEEDER.replace(" normamps={amps}", ""))
    (tmp_path / "day.csv").write_text("time_s,load\n0,0.5\n900,1.5\n")
    (table := tmp_path / "feeders.csv").write_text(
        "name,network,der,profile,v_max_pu\n"
        "warned,unrated.dss,end,,1.04\n"
        "lost,nowhere.dss,end,,\n"
        "=day,plain.dss,end,day.csv,\n"
        "slip,plain.dss,end,,high\n"
        "again,unrated.dss,end,,\n"
    )
    ran = cli("batch", table, "--out", out := tmp_path / "out", "--jobs", 1)
    assert ran.code == 1
    assert "no ranges for lost, slip" in ran.err
    assert "[5/5]" in ran.err

    for name, network, flags in [
        ("warned", "unrated.dss", ["--v-max", 1.04]),
        ("=day", "plain.dss", ["--profile", tmp_path / "day.csv"]),
    ]:
        alone = tmp_path / f"{name}.json"
        assert cli("capacity", tmp_path / network, "--der", "end", *flags, "--out", alone).code == 0
        assert (out / alone.name).read_bytes() == alone.read_bytes()

    rows = summary(out)
    assert list(rows) == ["warned", "lost", "'=day", "slip", "again"]
    assert "nowhere.dss: no such file" in rows["lost"]["reason"]
    assert "line 5: v_max_pu = 'high'" in rows["slip"]["reason"]
    assert [name for name in rows if "no rating" in rows[name]["warnings"]] == ["warned", "again"]
    assert "warning: again: " in ran.err
    day, intervals = rows["'=day"], json.loads((out / "=day.json").read_text())["intervals"]
    assert (day["verdict"], day["intervals"], day["certified_intervals"]) == ("certified", "2", "2")
    # The light load leaves the least to export, and the heavy one the least to import.
    assert float(day["p_max_mw"]) == intervals[0]["p_max_mw"] < intervals[1]["p_max_mw"]
    assert float(day["p_min_mw"]) == intervals[1]["p_min_mw"] > intervals[0]["p_min_mw"]


@pytest.mark.slow
def test_only_what_is_whole_and_unchanged_counts_and_nothing_is_lost(cli, tmp_path):
    names = "same", "setting", "included", "loads", "cut", "deleted", "broken"
    table, out = table_of(tmp_path, *names, "part"), tmp_path / "out"
    (tmp_path / "included.dss").write_text("Redirect part.dss\n")
    (tmp_path / "day.csv").write_text("time_s,load\n0,0.5\n900,1.5\n")
    rows = (f"{n},{n}.dss,end,{'day.csv' * (n == 'loads')},\n" for n in names)
    table.write_text("name,network,der,profile,v_min_pu\n" + "".join(rows))
    assert cli("batch", table, "--out", out, "--jobs", 1).code == 0
    first = summary(out)
    assert "Done before: 7" in cli("batch", table, "--out", out).out
    assert summary(out) == first

    table.write_text(table.read_text().replace("setting.dss,end,,", "setting.dss,end,,0.98"))
    (tmp_path / "part.dss").write_text(FEEDER.format(amps=90))
    (tmp_path / "day.csv").write_text("time_s,load\n0,0.6\n900,1.5\n")
    (tmp_path / "broken.dss").write_text("Redirect nowhere.dss\n")
    before = {path.stem: path.read_text() for path in out.glob("*.json")}
    (out / "cut.json").write_text(before["cut"][:50])
    (out / "deleted.json").unlink()
    (out / "summary.csv").write_text("my remarks")
    ran = cli("batch", table, "--out", out, "--jobs", 1)

    assert "changed: setting, included, loads, cut, broken." in ran.err
    assert "Done before: 1" in ran.out
    after = {path.stem: path.read_text() for path in out.glob("*.json")}
    assert {name for name in after if after[name] == before[name]} == {"same", "cut", "deleted"}
    assert (ran.code, before.keys() - after.keys()) == (1, {"broken"})
    assert {path.name: path.read_text() for path in (out / "earlier").iterdir()} == {
        **{f"{name}.1.json": before[name] for name in ("setting", "included", "loads", "broken")},
        "cut.1.json": before["cut"][:50],
        "summary.1.csv": "my remarks",
    }


@pytest.mark.parametrize("file", ["a.json", "summary.csv"])
def test_a_file_of_the_users_is_not_touched(cli, tmp_path, file):
    (tmp_path / file).write_text("mine")
    ran = cli("batch", table_of(tmp_path, "a"), "--out", tmp_path)
    assert (ran.code, (tmp_path / file).read_text()) == (2, "mine")
    assert f"holds {file}, which no batch wrote" in ran.err


def test_a_cluster_needs_the_extra(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    ran = cli("batch", table_of(tmp_path, "a"), "--out", tmp_path, "--scheduler", "127.0.0.1:1")
    assert ran.code == 2
    assert "pip install 'feederflex[dask]'" in ran.err


@pytest.mark.slow
def test_a_worker_answers_only_for_the_same_files_and_version(tmp_path):
    table_of(tmp_path, "a")
    job = Job.of(GridSettings(network=str(path := tmp_path / "a.dss"), der="end"))

    def reason(job):
        outcome, text = processes.compute(str(tmp_path), job)
        assert (outcome.status, text) == ("failed", None)
        return outcome.reason

    try:
        assert "and the command 0.0.1. Install the same" in reason(replace(job, version="0.0.1"))
        path.write_text(FEEDER.format(amps=50))
        assert f"sees other content than the command in {path}" in reason(job)
        shutil.move(path, tmp_path / "b.dss")
        assert f"cannot see {path}" in reason(job)
    finally:
        processes.stop(str(tmp_path))


@pytest.mark.slow
def test_a_feeder_that_kills_its_process_fails_alone(tmp_path):
    table, out = table_of(tmp_path, "a", "deadly", "b", "c"), tmp_path / "out"
    ran = feederflex("batch", table, "--out", out, "--jobs", 2, env=with_mishaps(tmp_path))
    assert ran.returncode == 1
    assert statuses(out) == {"a": "done", "deadly": "failed", "b": "done", "c": "done"}
    reason = summary(out)["deadly"]["reason"]
    assert "died twice: signal 9" in reason
    assert reason.endswith("the last words")


@pytest.mark.slow
def test_it_goes_on_after_ctrl_c_and_after_kill(cli, tmp_path):
    table, out = table_of(tmp_path, "a", "b", "c"), tmp_path / "out"
    command = "batch", table, "--out", out, "--jobs", 1
    for done, held, number, code in ("a", "b", signal.SIGINT, 130), ("b", "c", signal.SIGKILL, -9):
        (tmp_path / f"{held}.gate").touch()
        with started(*command, env=with_mishaps(tmp_path)) as batch:
            worker = process_at_gate(tmp_path, held)
            next(line for line in batch.stderr if f"] {done}: certified" in line)
            assert "another batch is writing" in cli(*command).err
            batch.send_signal(number)
            assert batch.wait(60) == code
            assert "Traceback" not in batch.stderr.read()
        until(lambda worker=worker: has_ended(worker))
        (tmp_path / f"{held}.gate").unlink()
        assert (statuses(out)["a"], statuses(out)["c"]) == ("done", "pending")

    ran = cli(*command)
    assert ran.code == 0
    assert "Feeders: 3 certified. Done before: 2." in ran.out
    assert not (out / "earlier").exists()
