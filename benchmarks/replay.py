"""A day of signal on ieee37 as a whole process, against a bare loop over `pandapower.runpp`."""

import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from benchmarks.isolation import isolated
from benchmarks.runs import play
from benchmarks.table import Table, figure
from benchmarks.workloads import scenario, scratch
from feederflex.results.folder import DISPATCH, STEPS
from grid_model.network import PandapowerNetwork, load_network

NETWORK = "ieee37"
DAY = 43_200
SAMPLE = 400


def run(toy: bool) -> Iterator[Table]:
    day, sample = (400, 10) if toy else (DAY, SAMPLE)
    with scratch() as folder:
        runs = {
            steps: play(scenario(folder, {"network": NETWORK}, steps), folder)
            for steps in (day // 10, day, 3 * day)
        }
        product, lanes = runs[day], runs[day].summary["strategies"]
        flows = day * len(lanes)
        table = Table(
            f"{day:,} steps on {NETWORK}, both lanes",
            ["", "Time", "A flow", "Speed against the faster loop", "Peak memory"],
        )

        names = {"`runpp` loop with `recycle`": True, "`runpp` loop": False}
        loops = {
            name: isolated(_bare_loop, product.folder, sample, recycle)
            for name, recycle in names.items()
        }
        flow_times_s, mismatches_pu = zip(*(loop.result for loop in loops.values()), strict=True)
        fastest_s = min(flow_times_s) * flows

        def add(name: str, time_s: float, peak_mb: float) -> None:
            times = figure(time_s, "s"), figure(1e3 * time_s / flows, "ms")
            table.add(name, *times, figure(fastest_s / time_s, "×"), figure(peak_mb, "MB"))

        add("`feederflex run`, over MQTT, whole command", product.wall_s, product.peak_mb())
        for name, loop in loops.items():
            add(f"{name}, extrapolated", loop.result[0] * flows, loop.peak_mb)
        violations = " and ".join(f"{v['violations']:,} for {name}" for name, v in lanes.items())
        table.notes.append(
            f"The loops solve {sample} of the run's {flows:,} flows, evenly spaced. Their lowest "
            f"voltages are within {max(mismatches_pu):.0e} pu of the run's. Steps with a "
            f"violation: {violations}."
        )
        yield table

        memory = Table(
            "Peak memory against the number of steps",
            ["Steps", "Whole command", "Steps a second", "Grid", "Aggregator", "All six processes"],
        )
        for steps, each in runs.items():
            times = figure(each.wall_s, "s"), figure(steps / each.stepping_s)
            peaks = (figure(each.peak_mb(role), "MB") for role in ("grid", "aggregator", None))
            memory.add(f"{steps:,}", *times, *peaks)
        yield memory


def _bare_loop(results: Path, sample: int, recycle: bool) -> tuple[float, float]:
    """Seconds for a flow, and how far its lowest voltage is from the run's at the most."""
    network, steps = load_network(NETWORK), pd.read_csv(results / STEPS, usecols=["v_min_pu"])
    chosen = np.linspace(0, len(steps) - 1, sample).astype(int)
    buses, p_mw = _dispatches(results / DISPATCH, set(chosen.tolist()), len(network.default_ders))
    assert isinstance(network, PandapowerNetwork)
    net = network.net
    ders = pp.create_sgens(net, [network.find_bus(bus) for bus in buses], p_mw=0.0)
    options: dict[str, object] = {"numba": find_spec("numba") is not None}
    pp.runpp(net, **options)  # what is compiled or cached once is not counted
    if recycle:
        options["recycle"] = {"bus_pq": True, "trafo": False, "gen": False}

    v_min_pu, started = [], time.perf_counter()
    for row in p_mw:
        net.sgen.loc[ders, "p_mw"] = row
        pp.runpp(net, **options)
        v_min_pu.append(net.res_bus.vm_pu.min())
    flow_s = (time.perf_counter() - started) / sample
    return flow_s, float(np.abs(steps.v_min_pu.to_numpy()[chosen] - v_min_pu).max())


def _dispatches(path: Path, flows: set[int], nodes: int) -> tuple[list[str], list[list[float]]]:
    """Only the chosen flows are read, so that the loop's peak memory is its own."""
    rows = pd.read_csv(
        path, dtype={"bus": str}, skiprows=lambda line: line and (line - 1) // nodes not in flows
    )
    return rows.bus[:nodes].tolist(), rows.p_mw.to_numpy().reshape(-1, nodes).tolist()
