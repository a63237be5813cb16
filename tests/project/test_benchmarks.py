"""The benchmarks run, and compare like with like. Nothing here looks at a time."""

import subprocess
import sys

import pytest

from benchmarks.table import figure
from tests.support import ROOT, require_program


def tables(part):
    """Each table that the part prints at toy size, as a list of rows by heading."""
    command = [sys.executable, "-m", "benchmarks", "--toy", part]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    found = []
    for paragraph in process.stdout.split("\n\n"):
        if paragraph.startswith("|"):
            head, _, *rows = (line[2:-2].split(" | ") for line in paragraph.splitlines())
            found.append([dict(zip(head, row, strict=True)) for row in rows])
    return found


def column(table, heading):
    return [row[heading] for row in table]


@pytest.mark.parametrize(
    ("value", "text"), [(0.012345, "0.0123 s"), (2, "2.00 s"), (99.97, "100 s"), (4321, "4,321 s")]
)
def test_a_figure_has_three_digits_or_all_before_the_point(value, text):
    assert figure(value, "s") == text


@pytest.mark.slow
def test_a_command_gives_the_same_from_the_cache():
    ((row,),) = tables("commands")
    assert row["Same output"] == "yes"


@pytest.mark.slow
def test_capacities():
    assert all(tables("capacities") or [None])


@pytest.mark.slow
def test_three_phase():
    ((row,),) = tables("three_phase")
    assert 97 < float(row["Of the best"].removesuffix(" %")) < 100.1


@pytest.mark.slow
def test_replay():
    speeds, memory = tables("replay")
    assert ["extrapolated" in name for name in column(speeds, "")] == [False, True, True]
    assert column(memory, "Steps") == ["40", "400", "1,200"]


@pytest.mark.slow
@pytest.mark.alone
def test_realtime():
    require_program("mosquitto")
    latency, _ = tables("realtime")
    assert column(latency, "Connections") == ["1", "4", "1"]
    assert column(latency, "Violations") == ["0"] * 3


@pytest.mark.slow
def test_helics_gives_the_same_results_as_mqtt():
    require_program("mosquitto")
    pytest.importorskip("helics")
    (table,) = tables("cosimulators")
    assert column(table, "Same results") == ["yes"] * 2


@pytest.mark.slow
def test_shards_and_neighbours_on_the_broker_change_no_result():
    require_program("mosquitto")
    shards, feeders = tables("scaling")
    assert column(shards + feeders, "Same results") == ["yes"] * 4


@pytest.mark.slow
def test_workers_change_no_result():
    (table,) = tables("batch")
    assert column(table, "Same results") == ["yes"] * 4


@pytest.mark.slow
def test_a_bare_loop_finds_the_same_violations():
    (table,) = tables("opendss_day")
    counts = [cell.split(" and ") for cell in column(table, "Violations")]
    assert [ours == theirs != "0" for ours, theirs in counts] == [True, True]


@pytest.mark.slow
def test_every_polling_client_is_answered():
    (table,) = tables("csip")
    assert column(table, "Answered") == ["4 of 4"] * 2
