"""The one snapshot solve that defines a model's state."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from feederflex_base import InputError
from feederflex_base.errors import listed
from grid_model.opendss.engine import plain_words
from grid_model.opendss.library import engine_error

_ITERATIONS = 200
_CONTROL_ITERATIONS = 1000
_FINE_TOLERANCE = 1e-9
_CONTROLS_HUNT = 485  # The engine's error number

log = logging.getLogger(__name__)


def settle(engine: Any, name: str, base_commands: Sequence[str]) -> None:
    """Solve, or raise. `base_commands` are those by which the file set its voltage bases."""
    solution = engine.ActiveCircuit.Solution
    solution.MaxIterations = max(solution.MaxIterations, _ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, _CONTROL_ITERATIONS)
    # After AllocateLoads, the engine can keep admittances of the loads as they were.
    engine.Text.Command = "buildy"
    failure = _solve(engine)
    # A part with neither a source nor a ground makes the matrix singular, which spoils every
    # voltage, and with them the bases.
    if failure and (dead := _cut_off(engine.ActiveCircuit)):
        for element in dead:
            engine.ActiveCircuit.Disable(element)
        _warn_once(f"{name}: no source reaches these, and they are left out: {listed(dead, 5)}.")
        for command in (*base_commands, "init"):
            with suppress(engine_error()):  # It may name a bus that is gone now.
                engine.Text.Command = command
        failure = _solve(engine)
    if not failure:
        # The usual tolerance of 1e-4 pu shows in the losses' fourth digit.
        tolerance = solution.Tolerance
        solution.Tolerance = min(tolerance, _FINE_TOLERANCE)
        failure = _solve(engine)
        solution.Tolerance = tolerance
        failure = failure and _solve(engine)
    if failure:
        raise InputError(f"{name}: {failure}")


def _solve(engine: Any) -> str | None:
    """What went wrong, since the engine raises nothing where it does not converge."""
    solution = engine.ActiveCircuit.Solution
    try:
        engine.Text.Command = "solve"
    except engine_error() as error:
        if error.args[0] == _CONTROLS_HUNT:
            return (
                f"its controls do not settle in {solution.MaxControlIterations} rounds. Widen the "
                "band of the one that hunts, or end the file with Set ControlMode=Off."
            )
        return (
            f"OpenDSS cannot solve it: {plain_words(error.args[1])}. Look for an element with no "
            "impedance or no voltage."
        )
    if solution.Converged and abs(engine.ActiveCircuit.YNodeVarray).sum() < float("inf"):
        return None
    return (
        f"OpenDSS's load flow does not converge in {solution.MaxIterations} iterations. Check the "
        "loads' kW and kV, the lines' units, and that each part has a path to ground. It can also "
        "fail where a load has an open conductor."
    )


def _cut_off(circuit: Any) -> list[str]:
    """The elements in service that no closed path joins to a source."""
    buses_of: dict[str, list[str]] = {}
    neighbours: dict[str, list[str]] = defaultdict(list)
    waiting: list[str] = []
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        element = circuit.ActiveCktElement
        if not element.Enabled:
            continue
        buses_of[name] = [bus.partition(".")[0].lower() for bus in element.BusNames]
        closed = [
            bus
            for terminal, bus in enumerate(buses_of[name], 1)
            if not all(element.IsOpen(terminal, phase + 1) for phase in range(element.NumPhases))
        ]
        for bus in closed:
            neighbours[bus] += closed
        if name.lower().startswith("vsource."):
            waiting += closed
    live = set()
    while waiting:
        live.add(bus := waiting.pop())
        waiting += neighbours.pop(bus, [])
    # A control with no bus of its own has "" for one.
    return [name for name, buses in buses_of.items() if any(buses) and live.isdisjoint(buses)]


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
