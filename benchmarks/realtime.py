"""Large fleets on a 2 s signal in real time: how long a broadcast takes to become setpoints."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.mosquitto import Mosquitto
from benchmarks.runs import Watched, play
from benchmarks.table import Table, figure
from benchmarks.workloads import STEP_S, large_grid, scenario, scratch
from feederflex.launch.supervision import raise_file_limit
from feederflex.results.folder import STEPS

INTERVAL_S = 10.0
"""Far shorter than the usual 900 s, so that the traffic of new ranges is in the figures."""
STEPS_FOR_P99 = 100
LATENCIES = "p50", "Slowest", "p99", "p99 / step"
ROLES = {"der": "CPU, agents", "broker": "CPU, Mosquitto", "grid": "CPU, grid"}


def run(toy: bool) -> Iterator[Table]:
    few, many, speed = (4, 30, 4) if toy else (1000, 10_000, 1)
    fleets = [(few, False, 10), (few, True, STEPS_FOR_P99), (many, False, 10)]
    latency = Table(
        f"Real time, a step every {STEP_S / speed:g} s",
        ["Agents", "Connections", "Steps on time", *LATENCIES, "Violations"],
    )
    cost = Table(
        "CPU time for one step in those runs, and their memory",
        ["Agents", "Connections", *ROLES.values(), "Peak, agents", "Peak, Mosquitto", "Peak, all"],
    )
    raise_file_limit()
    for agents, per_node, full_steps in fleets:
        steps = 4 if toy else full_steps
        with scratch() as folder, Mosquitto(folder) as mosquitto:
            grid = large_grid(folder, agents, toy) | {"interval_s": INTERVAL_S}
            given = scenario(folder, grid, steps, {"per_node": per_node}, speed=speed)
            played = play(given, folder, mosquitto)
            fleet = f"{agents:,}", f"{agents if per_node else 1:,}"
            latency.add(*fleet, *_latencies(played, STEP_S / speed))
            cpu_s = played.stepping_cpu_s()
            cost.add(
                *fleet,
                *(figure(1e3 * cpu_s[role] / steps, "ms") for role in ROLES),
                *(figure(played.peak_mb(role), "MB") for role in ("der", "broker", None)),
            )
    yield latency
    yield cost


def _latencies(played: Watched, step_s: float) -> list[str]:
    summary, measured = played.summary, played.traffic["latency"]
    cells = ["none"] * len(LATENCIES)
    if measured:
        cells = [figure(1e3 * measured[name], "ms") for name in ("p50_s", "max_s", "p99_s")]
        cells.append(figure(measured["p99_s"] / step_s, "×"))
    if summary["steps"] < STEPS_FOR_P99:
        cells[2:] = "too few steps", ""
    on_time = min(_steps_followed(played.folder), measured["steps"] if measured else 0)
    violations = summary["strategies"]["grid-aware"]["violations"]
    return [f"{on_time} of {summary['steps']}", *cells, f"{violations}"]


def _steps_followed(results: Path) -> int:
    """An agent that lacks a step's command answers from the one before, which shows in the sum."""
    rows = pd.read_csv(results / STEPS).query("strategy == 'grid-aware' and p_max_mw > p_min_mw")
    wanted_mw = rows.p_ref_mw.clip(rows.p_min_mw, rows.p_max_mw)
    return int(np.isclose(rows.p_total_mw, wanted_mw, rtol=0, atol=1e-9).sum())
