"""A day of signal on three-phase IEEE 123 as a whole process, against a bare OpenDSS loop."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.isolation import isolated
from benchmarks.runs import play
from benchmarks.table import Table, figure
from benchmarks.workloads import STEP_S, scenario, scratch
from feederflex.results.folder import DISPATCH, STEPS
from feederflex_base.arrays import Floats
from grid_model.network import OpenDssNetwork, load_network
from grid_model.opendss_net.session import Session
from grid_sim.engines.opendss_solver import MOST_ITERATIONS, TOLERANCE_PU

NETWORK = "ieee123-3ph"
V_MIN_PU, V_MAX_PU = 0.95, 1.06
DAY = 43_200
STRETCH, ONE_STRETCH_IN = 216, 5
"""The loop solves a fifth of the day, in stretches that are long against the regulators' delay."""


class Looped(NamedTuple):
    step_s: float
    violations: int
    violations_of_the_run: int
    """On the same steps."""


def run(toy: bool) -> Iterator[Table]:
    day = 100 if toy else DAY
    table = Table(
        f"{day:,} steps on {NETWORK}, both lanes",
        ["Taps", "Whole command", "Bare loop", "Command / loop", "Peak memory", "Violations"],
    )
    with scratch() as folder:
        for taps in "acting", "fixed":
            grid = {"network": NETWORK, "v_min_pu": V_MIN_PU, "v_max_pu": V_MAX_PU, "taps": taps}
            product = play(scenario(folder, grid, day), folder)
            loop = isolated(_bare_loop, product.folder, taps == "acting").result
            loop_s = loop.step_s * day
            table.add(
                taps,
                figure(product.wall_s, "s"),
                figure(loop_s, "s"),
                figure(product.wall_s / loop_s, "×"),
                figure(product.peak_mb(), "MB"),
                f"{loop.violations_of_the_run:,} and {loop.violations:,}",
            )
    table.notes.append(
        f"The loop is extrapolated from one stretch of {STRETCH} steps in {ONE_STRETCH_IN}, and "
        "its start is not counted. Violations are the command's and the loop's on those steps."
    )
    yield table


def _bare_loop(results: Path, acting: bool) -> Looped:
    logging.getLogger("grid_model").setLevel(logging.ERROR)
    network = load_network(NETWORK)
    assert isinstance(network, OpenDssNetwork)
    steps = pd.read_csv(results / STEPS, usecols=["step", "strategy", "admissible"])
    powers = pd.read_csv(results / DISPATCH, dtype={"bus": str})
    buses = powers.bus.unique().tolist()
    steps, powers = (t[t.step // STRETCH % ONE_STRETCH_IN == 0] for t in (steps, powers))
    time_s, violations = 0.0, 0
    for _, rows in powers.groupby("strategy"):
        lane = _Lane(network, buses, acting)
        kva = 1e3 * rows[["p_mw", "q_mvar"]].to_numpy().reshape(-1, len(buses), 2)
        started = time.perf_counter()
        violations += lane.violations(kva)
        time_s += time.perf_counter() - started
    return Looped(time_s / steps.step.nunique(), violations, int((~steps.admissible).sum()))


class _Lane:
    """As a practised user would write it, with the judge's tolerance and limit on iterations.

    Each flow starts from the one before, a move of a tap only updates the matrix, and only rated
    currents are read. Taps act in OpenDSS's own time mode. Nothing is written.
    """

    def __init__(self, network: OpenDssNetwork, buses: list[str], acting: bool) -> None:
        settled = network.settled
        self._session = session = Session(settled.model.start())
        self._ports: list[tuple[int, int, float]] = []
        """Each generator's number, its DER, and its share of that."""
        for der, bus in enumerate(buses):
            ports = settled.connections.ports(network.find_bus(bus))
            for port in ports:
                node = settled.wiring.numbers[port.first]
                settings = f"bus1={bus}.{node} phases=1 kv={port.volts / 1e3} vminpu=0 vmaxpu=1e9"
                number = session.add_generator(f"der{len(self._ports)}", settings)
                self._ports.append((number, der, 1 / len(ports)))
        session.context.YMatrix.SolverOptions = 2
        if acting:
            session.run(f"Set mode=time stepsize={STEP_S} number=1 controlmode=time")
        session.aim_at(TOLERANCE_PU, MOST_ITERATIONS)
        session.circuit.Solution.Solve()
        self._amps: dict[str, Floats] = {}
        for element, conductors, amps in settled.branches.meters:
            ratings = self._amps.setdefault(element.name, np.full(element.nodes.size, np.inf))
            ratings[conductors] = amps

    def violations(self, kva: Floats) -> int:
        circuit, at_rest = self._session.circuit, self._session.volts.copy()
        generators, solution, element = circuit.Generators, circuit.Solution, circuit.ActiveElement
        ratings, count = np.concatenate(list(self._amps.values())), 0
        for powers in kva.tolist():
            for number, der, share in self._ports:
                generators.idx = number
                generators.kW, generators.kvar = share * powers[der][0], share * powers[der][1]
            solution.Solve()
            voltages_pu = circuit.AllBusVmagPu
            if not solution.Converged or np.isnan(lowest := voltages_pu.min()):
                self._session.volts[:] = at_rest
                count += 1
                continue
            currents = []
            for name in self._amps:
                circuit.SetActiveElement(name)
                currents.append(element.Currents)
            overloaded = (np.abs(np.concatenate(currents).view(complex)) > ratings).any()
            count += bool(overloaded or lowest < V_MIN_PU or voltages_pu.max() > V_MAX_PU)
        return count
