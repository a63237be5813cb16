"""`feederflex capacity` on three-phase feeders, in OpenDSS load flows of the same run."""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.isolation import isolated
from benchmarks.table import Table, figure
from feederflex_base import NO_CACHE

MODELS_VARIABLE = "OPENDSS_MODELS"
CASES = Path(__file__).parent.parent / "tests" / "cases" / "three_phase.json"
BUNDLED = {"IEEE 13": "ieee13-3ph", "IEEE 123": "ieee123-3ph", "IEEE 123, wide": "ieee123-3ph"}
AT_EVERY_LOAD = "EPRI ckt5", "IEEE 8500"
FLOWS = 200
# The command as `python -m feederflex` runs it, and then its peak memory in MB.
_COMMAND = """
import sys
from benchmarks.isolation import measured
from feederflex.cli.main import main
print(measured(main, sys.argv[1:]).peak_mb, file=sys.stderr)
"""


def run(toy: bool) -> Iterator[Table]:
    of_box = "Case", "DERs", "Mean end", "Of the best"
    headings = *of_box, "Command", "A flow", "In flows", "Peak memory"
    table, folder = Table("Three phases", headings), os.environ.get(MODELS_VARIABLE)
    cases = json.loads(CASES.read_text(encoding="utf-8"))[: 1 if toy else None]
    at_loads = [case | {"der": "loads"} for case in cases if case["name"] in AT_EVERY_LOAD]
    for case in cases + at_loads:
        network = str(Path(folder, case["master"])) if folder else BUNDLED.get(case["name"])
        if network:
            flow_s = isolated(_flow_s, network).result
            nodes, wall_s, peak_mb = _capacity(network, case)
            sizes = np.abs([[node["p_min_mw"], node["p_max_mw"]] for node in nodes])
            mean_mw = np.exp(np.log(sizes).mean())
            name, share = case["name"], f"{100 * mean_mw / case['best_geomean_mw']:.2f} %"
            if case["der"] == "loads":
                name, share = f"{name}, a DER at every load", "not known"
            size = f"{len(nodes):,}", figure(1e3 * mean_mw, "kW"), share
            times = figure(wall_s, "s"), figure(1e3 * flow_s, "ms"), figure(wall_s / flow_s)
            table.add(name, *size, *times, figure(peak_mb, "MB"))
    table.notes.append(
        "The command is a fresh process with no cache. A flow is the mean wall time of "
        f"{FLOWS} solves by OpenDSS alone, in a circuit that is already loaded: controls off, the "
        "file's tolerance, each from the last solution, with all loads scaled by a new factor of "
        "0.8 to 1."
    )
    if not folder:
        table.notes.append(
            f"Set {MODELS_VARIABLE} to the folder of the public models for all cases."
        )
    yield table


def _capacity(network: str, case: dict[str, Any]) -> tuple[list[dict[str, Any]], float, float]:
    limits = "--v-min", str(case["v_min"]), "--v-max", str(case["v_max"]), "--no-thermal"
    arguments = "capacity", network, "--der", case["der"], *limits, "--taps", "fixed", "--json"
    started = time.perf_counter()
    command = [sys.executable, "-c", _COMMAND, *arguments]
    environment = os.environ | {NO_CACHE: "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    wall_s, answer = time.perf_counter() - started, json.loads(done.stdout)
    if not answer["certified"]:
        raise RuntimeError(f"{case['name']} is not certified")
    return answer["nodes"], wall_s, float(done.stderr.split()[-1])


def _flow_s(network: str) -> float:
    """OpenDSS alone, at its own tolerance, with the loads moved before each flow."""
    from grid_model.opendss.loading import DssModel
    from grid_model.readers import read_network

    logging.disable(logging.WARNING)
    model = read_network(network)
    assert isinstance(model, DssModel)
    context = model.start()
    context.Text.Command = "set controlmode=off"
    solution = context.ActiveCircuit.Solution
    factors = solution.LoadMult * np.random.default_rng(0).uniform(0.8, 1.0, FLOWS)
    started = time.perf_counter()
    for factor in factors:
        solution.LoadMult = factor
        solution.Solve()
    return (time.perf_counter() - started) / FLOWS
