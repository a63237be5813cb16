"""The product's grid simulator as a HELICS federate, and the federation as a whole."""

import json
import logging
import multiprocessing
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.helics_fleet import Script, brokered, joined, serve_agents, serve_aggregator
from benchmarks.isolation import measured
from benchmarks.mosquitto import LOOPBACK
from feederflex.launch.startup import tune_process
from feederflex.results.folder import CAPACITIES
from feederflex.scenario.settings import Scenario
from feederflex.scenario.setups.fleet import load_signals
from feederflex.scenario.setups.grid import folder_recorder, grid_setup
from feederflex.scenario.study import Study
from grid_sim.collector import Frame
from grid_sim.recording.simulation import Simulation
from grid_sim.service import GridSetup
from protocol.messages import Capacities

PORTS = 40
FIRST_PORTS = range(24_000, 25_000, PORTS)
"""HELICS takes ports above its broker's unchecked, so they lie below those of outgoing sockets."""


@contextmanager
def federation(
    scenario: Scenario, model: Path
) -> Iterator[Callable[[Path, bool], tuple[float, float]]]:
    """Gives a function that repeats the run in `model`, with its ranges, in three processes.

    It takes a folder and `Script.overlapped`. It returns the seconds that the steps took, and the
    sum of the processes' peaks so far. They stay warm from one call to the next.
    """
    setup = _setup(scenario)
    intervals = json.loads((model / CAPACITIES).read_text())["intervals"]
    capacities = [Capacities(slot=0, **interval) for interval in intervals]
    common = Script(scenario, setup.plan, setup.timing, capacities)

    def repeat(folder: Path, overlapped: bool) -> tuple[float, float]:
        script = replace(common, port=_free_ports(), overlapped=overlapped)
        with brokered(script):
            jobs = [
                grid.apply_async(measured, (_serve_grid, script, folder)),
                aggregator.apply_async(measured, (serve_aggregator, script)),
                agents.apply_async(measured, (serve_agents, script)),
            ]
            done = [job.get(scenario.run.timeout_s) for job in jobs]
        return float(done[0].result), sum(each.peak_mb for each in done)

    # Unlike an executor, a pool ends a federate that waits in vain for one that has failed.
    process = partial(multiprocessing.get_context("spawn").Pool, 1, tune_process)
    with process() as aggregator, process() as agents, process() as grid:
        grid.apply(_warm_up, (scenario,))
        yield repeat


def _warm_up(scenario: Scenario) -> None:
    """The imports would disturb a measurement, and can outlast the patience of HELICS."""
    _setup(scenario)


def _setup(scenario: Scenario) -> GridSetup:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    return grid_setup(scenario, Study(scenario.grid_settings), load_signals(scenario))


def _free_ports() -> int:
    for first in FIRST_PORTS:
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + PORTS):
                stack.enter_context(socket.create_server((LOOPBACK, port)))
            return first
    raise RuntimeError(f"HELICS needs {PORTS} free ports in a row from {FIRST_PORTS.start} on")


def _serve_grid(script: Script, folder: Path) -> float:
    setup = _setup(script.scenario)
    recorder = folder_recorder(folder, script.scenario, setup, "helics")
    timing, lanes, nodes = setup.timing, len(setup.lanes), len(setup.plan.nodes)
    simulation = Simulation(setup.judge, setup.plan, setup.lanes, timing)
    (aggregator,) = setup.signals_mw
    unused = np.zeros(0, dtype=np.bool_)
    writing: Future[None] | None = None
    with joined(script, "grid", ["aggregator", "agents"]) as grid, ThreadPoolExecutor(1) as thread:
        recorder.start()
        started = time.monotonic()
        for steps in grid.turns(script):
            p_ref_mw = grid.read("aggregator")[: len(steps)].tolist()
            injections = np.zeros((len(steps), lanes, 3, nodes))
            answers = grid.read("agents").reshape(lanes, 2, len(steps), nodes)
            injections[:, :, :2] = answers.transpose(2, 0, 1, 3)
            valid = script.capacities[timing.interval_of(steps.start)]
            frames = [
                Frame(step, injected, unused, p_ref_mw={aggregator: p_mw}, capacities=valid)
                for step, injected, p_mw in zip(steps, injections, p_ref_mw, strict=True)
            ]
            outcomes = simulation.advance(frames)
            grid.publish([outcome.p_total_mw for outcome in outcomes])
            if not script.overlapped:
                recorder.add_outcomes(outcomes)
            elif timing.window_steps == 1:
                grid.meanwhile = partial(recorder.add_outcomes, outcomes)
            else:
                if writing:
                    writing.result()
                writing = thread.submit(recorder.add_outcomes, outcomes)
        if writing:
            writing.result()
        return time.monotonic() - started
