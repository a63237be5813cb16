"""Derive the bundled ieee13 and ieee123 from the three-phase OpenDSS models of the IEEE feeders.

    pip install opendssdirect.py
    python scripts/derive_ieee_feeders.py FOLDER

FOLDER holds 13Bus/, 123Bus/ and IEEELineCodes.DSS, as dss-extensions/electricdss-tst has them
under IEEETestCases. OpenDSS reads and solves each model; docs/bundled-feeders.md explains the
reduction. The solution is kept too, for the tests to compare the equivalents with.
"""

import argparse
import csv
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import opendssdirect as dss

ROOT = Path(__file__).resolve().parent.parent
BUNDLED = ROOT / "grid_model" / "bundled"
SOLUTIONS = ROOT / "tests" / "cases" / "ieee_opendss.json"
COLUMNS = [
    "bus",
    "parent",
    "vn_kv",
    "source_pu",
    "r_ohm",
    "x_ohm",
    "charging_us",
    "ratio",
    "rating_kva",
    "p_kw",
    "q_kvar",
    "capacitor_kvar",
    "map_x",
    "map_y",
]
DER_COUNT = 8
OMEGA = 2 * np.pi * 60
ABOUT = '''title = "IEEE {nodes} node test feeder, as a balanced equivalent at 4.16 kV"
credit = """
Derived from the OpenDSS model of the IEEE PES test feeder in dss-extensions/electricdss-tst \\
(BSD-style licence; Electric Power Research Institute and the DSS-Extensions contributors)."""
default_ders = {ders}
'''

Row = dict[str, Any]


@dataclass(frozen=True)
class Model:
    nodes: int
    master: str
    coordinates: str
    head: str
    """The output of the substation's regulator, which becomes the source."""


MODELS = (
    Model(13, "13Bus/IEEE13Nodeckt.dss", "13Bus/IEEE13Node_BusXY.csv", "rg60"),
    Model(123, "123Bus/IEEE123Master.dss", "123Bus/BusCoords.dat", "150r"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    solutions = {}
    for model in MODELS:
        _solve(folder, model)
        name, rows = f"ieee{model.nodes}", _equivalent(model)
        _write_table(BUNDLED / f"{name}.csv", rows)
        about = ABOUT.format(nodes=model.nodes, ders=json.dumps(_default_ders(rows)))
        (BUNDLED / f"{name}.toml").write_text(about, encoding="utf-8")
        solutions[name] = _solution(rows)
    SOLUTIONS.write_text(json.dumps(solutions, indent=1) + "\n", encoding="utf-8")


def _solve(folder: Path, model: Model) -> None:
    """The regulators' controls settle their taps, which then stay fixed."""
    dss.Text.Command(f'redirect "{folder / model.master}"')
    dss.Text.Command(f'buscoords "{folder / model.coordinates}"')
    dss.Solution.Solve()
    if not dss.Solution.Converged():
        raise SystemExit(f"OpenDSS did not converge on {model.master}")


def _equivalent(model: Model) -> list[Row]:
    """One row a bus, depth first from the source."""
    branches = [*_lines(), *_transformers()]
    regulators = {row["bus"]: row for row in branches if "ratio" in row}
    tap = regulators.pop(model.head)["ratio"]
    branches = [row for row in branches if row["bus"] not in regulators]
    for row in branches:
        # As in the IEEE's own data, a regulator is part of the line that it feeds.
        if regulator := regulators.get(row["parent"]):
            row |= {"parent": regulator["parent"], "ratio": regulator["ratio"]}
    source: Row = {"bus": model.head, "vn_kv": 4.16, "source_pu": tap}
    rows = [source, *_below(model.head, branches)]
    by_bus = {row["bus"]: row for row in rows}
    for load in dss.Loads:
        _add(by_bus[_buses()[0]], p_kw=load.kW(), q_kvar=load.kvar())
    for capacitor in dss.Capacitors:
        _add(by_bus[_buses()[0]], capacitor_kvar=capacitor.kvar())
    for row in rows:
        dss.Circuit.SetActiveBus(row["bus"])
        row |= {"map_x": dss.Bus.X(), "map_y": dss.Bus.Y()}
    return rows


def _lines() -> Iterator[Row]:
    for line in dss.Lines:
        parent, bus = _buses()
        if bus.endswith("_open"):
            continue  # how the model draws a tie switch that is open
        row: Row = {"bus": bus, "parent": parent, "r_ohm": 0.0, "x_ohm": 0.0}
        if not line.IsSwitch():
            phases = dss.CktElement.NodeOrder()[: line.Phases()]
            # n phases share the power that the three phases of the equivalent carry.
            series = 3 / len(phases) ** 2 * line.Length()
            row["r_ohm"] = series * _positive_sequence_sum(line.RMatrix(), phases)
            row["x_ohm"] = series * _positive_sequence_sum(line.XMatrix(), phases)
            nanofarad = line.Length() * _positive_sequence_sum(line.CMatrix(), phases) / 3
            row["charging_us"] = OMEGA * nanofarad / 1000
        yield row


def _positive_sequence_sum(matrix: list[float], phases: list[int]) -> float:
    """aᴴ M a, where a holds a unit phasor for each phase that is present, 120° apart."""
    a = np.exp(-2j * np.pi / 3 * np.array(phases))
    return float((a.conj() @ np.reshape(matrix, (len(a), len(a))) @ a).real)


def _transformers() -> Iterator[Row]:
    """A bank of regulators is ideal, at the mean of its taps. The others have three phases."""
    regulators = {control.Transformer() for control in dss.RegControls}
    taps = defaultdict(list)
    for unit in dss.Transformers:
        parent, bus = _buses()
        unit.Wdg(1)
        primary_percent = unit.R()
        unit.Wdg(2)
        if unit.Name() in regulators:
            taps[parent, bus].append(unit.Tap())
            continue
        ohm_per_percent = 10 * unit.kV() ** 2 / unit.kVA()
        yield {
            "bus": bus,
            "parent": parent,
            "vn_kv": unit.kV(),
            "r_ohm": (primary_percent + unit.R()) * ohm_per_percent,
            "x_ohm": unit.Xhl() * ohm_per_percent,
            "rating_kva": unit.kVA(),
        }
    for (parent, bus), bank in taps.items():
        yield {"bus": bus, "parent": parent, "ratio": fmean(bank)}


def _buses() -> tuple[str, ...]:
    """Those of the element that OpenDSS has active, without their phases."""
    return tuple(name.split(".")[0].lower() for name in dss.CktElement.BusNames())


def _below(bus: str, branches: list[Row]) -> Iterator[Row]:
    for branch in branches:
        if branch["parent"] == bus:
            yield branch
            yield from _below(branch["bus"], branches)


def _add(row: Row, **amounts: float) -> None:
    for column, amount in amounts.items():
        row[column] = row.get(column, 0.0) + amount


def _default_ders(rows: list[Row]) -> list[str]:
    """The loaded leaves with the largest demand. A tie goes to the electrically farther one."""
    distance_ohm = {rows[0]["bus"]: 0.0}
    for row in rows[1:]:
        distance_ohm[row["bus"]] = distance_ohm[row["parent"]] + hypot(row["r_ohm"], row["x_ohm"])
    parents = {row.get("parent") for row in rows}
    leaves = [row for row in rows if row["bus"] not in parents and "p_kw" in row]
    leaves.sort(key=lambda row: (row["p_kw"], distance_ohm[row["bus"]]), reverse=True)
    return sorted((row["bus"] for row in leaves[:DER_COUNT]), key=int)


def _write_table(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: v if isinstance(v, str) else f"{v:.6g}" for k, v in row.items()})


def _solution(rows: list[Row]) -> dict[str, object]:
    """What OpenDSS finds on all three phases. A bus's voltage is the mean over its phases."""
    voltages = {}
    for row in rows:
        dss.Circuit.SetActiveBus(row["bus"])
        if dss.Bus.NumNodes() == 3:
            voltages[row["bus"]] = round(fmean(dss.Bus.puVmagAngle()[::2]), 5)
    p_kw, q_kvar = dss.Circuit.TotalPower()
    return {
        "head_p_mw": round(-p_kw / 1e3, 4),
        "head_q_mvar": round(-q_kvar / 1e3, 4),
        "loss_mw": round(dss.Circuit.Losses()[0] / 1e6, 4),
        "three_phase_voltages_pu": voltages,
    }


if __name__ == "__main__":
    main()
