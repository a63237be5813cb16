"""One OpenDSS context with its controls held still, for tight load flows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feederflex_base.arrays import Complexes, Indices
from grid_model.opendss.library import engine_error
from grid_model.opendss_net.devices import Device

MOST_ITERATIONS = 1000
TOLERANCES = 1e-11, 1e-10, 1e-9, 1e-8
"""Rounding keeps a network with tiny impedances, or without a ground, from the first ones."""

_WHOLE_MATRIX = 2
_CONTROLS_OFF = -1


class Session:
    def __init__(self, context: Any) -> None:
        self.context, self.circuit = context, context.ActiveCircuit
        self._solution = self.circuit.Solution
        self.controls_were_off = self._solution.ControlMode == _CONTROLS_OFF
        self.run("Set controlmode=off algorithm=normal miniterations=2")

    def run(self, command: str) -> None:
        self.context.Text.Command = command

    def rebuild(self) -> None:
        """Compute every primitive matrix anew, which OpenDSS does only for a new frequency."""
        frequency = self._solution.Frequency
        self._solution.Frequency = 2 * frequency
        self._solution.Frequency = frequency
        self.update_matrix()

    def update_matrix(self) -> None:
        self._solution.BuildYMatrix(_WHOLE_MATRIX, 0)

    @property
    def volts(self) -> Complexes:
        """The engine's own array of the nodes' voltages. Adding an element moves it."""
        matrix = self.context.YMatrix
        size = 16 * (self.circuit.NumNodes + 1)
        return np.frombuffer(matrix._api_util.ffi.buffer(matrix.GetVPointer(), size), complex)

    def settle(self) -> float | None:
        """Solve as tightly as the network allows, and return that tolerance, if there is one."""
        reached = None
        for tolerance in reversed(TOLERANCES):
            before = self.volts.copy()
            self.aim_at(tolerance, MOST_ITERATIONS if reached is None else 100)
            if self.solve(before) is None:
                self.volts[:] = before
                break
            reached = tolerance
        return reached

    def aim_at(self, tolerance: float, iterations: int = MOST_ITERATIONS) -> None:
        self._solution.Tolerance, self._solution.MaxIterations = tolerance, iterations

    def solve(self, start: Complexes) -> Complexes | None:
        """The engine's `volts`, or None. OpenDSS takes NaN for convergence, and we do not."""
        volts = self.volts
        volts[:] = start
        self.context.YMatrix.SolutionInitialized = True
        try:
            self._solution.SolveSnap()
        except engine_error():
            return None
        return volts if self._solution.Converged and np.isfinite(volts).all() else None

    def source_amps(self) -> Complexes:
        """What the voltage and current sources drive into each node when it is grounded."""
        matrix = self.context.YMatrix
        matrix.ZeroInjCurr()
        matrix.GetSourceInjCurrents()
        return np.array(matrix.getI()).view(complex)

    def nodes_of(self, names: Sequence[str]) -> Indices:
        """This context's numbers for the ground and for these nodes, such as "675.1"."""
        numbers = {name: node for node, name in enumerate(self.circuit.YNodeOrder, start=1)}
        return np.array([0, *(numbers[name] for name in names)], np.intp)

    def add_generator(self, name: str, settings: str, mva: complex = 0j) -> int:
        """Returns its number for `set_generators`. Only this power of it goes into the matrix."""
        power = f"kw={1e3 * mva.real!r} kvar={1e3 * mva.imag!r}"
        self.run(f"New Generator.{name} status=fixed {settings} {power}")
        return int(self.circuit.Generators.Count)

    def set_generators(self, numbers: Sequence[int], mva: Complexes) -> None:
        library = self.context._api_util.lib  # The properties around it take twice as long.
        for number, kva in zip(numbers, (1e3 * mva).tolist(), strict=True):
            library.Generators_Set_idx(number)
            library.Generators_Set_kW(kva.real)
            library.Generators_Set_kvar(kva.imag)
        self.context._check_for_error()

    def take_over(
        self, devices: Sequence[Device], chosen: Sequence[int]
    ) -> Callable[[Complexes], None]:
        """Returns what sets the MW and Mvar of the chosen ones at 1 pu. Each keeps its law."""
        is_load = np.array([devices[k].kind == "load" for k in chosen], bool)
        if is_load.any() and (self._solution.LoadMult != 1 or self._solution.Year):
            # Each load takes the multiplier and the growth into its own kW. Generators and
            # storage may be dispatched by those two, so they give way to stand-ins.
            for k in sorted(set(range(len(devices))).difference(chosen)):
                if devices[k].kind != "load":
                    self._stand_in(devices[k])
            every = [device for device in devices if device.kind == "load"]
            self.run("Set loadmult=1 year=0")
            self._set_loads(every, np.array([load.injection for load in every]))
        loads = [devices[k] for k in chosen if devices[k].kind == "load"]
        others = [devices[k] for k in chosen if devices[k].kind != "load"]
        stand_ins = [self._stand_in(device) for device in others]

        def set_powers(mva: Complexes) -> None:
            self._set_loads(loads, mva[is_load])
            self.set_generators(stand_ins, mva[~is_load])
            for device, kva in zip(others, (1e3 * mva[~is_load]).tolist(), strict=True):
                if device.has_fixed_q:  # Only a command reaches that.
                    self.run(f"Edit Generator.{_stand_in_name(device)} kvar={kva.imag!r}")
                    self.context.YMatrix.SystemYChanged = False  # The old one serves as well.

        return set_powers

    def advance(self, hour: float, solving: bool) -> None:
        """In a time series: go on to this hour, which is one step later."""
        if solving:
            self._solution.Solve()
        else:
            self._solution.dblHour = hour
            self.context.YMatrix.LoadsNeedUpdating = True
            self.context.YMatrix.GetPCInjCurr()

    def _set_loads(self, devices: Sequence[Device], mva: Complexes) -> None:
        loads = self.circuit.Loads
        for device, kva in zip(devices, (-1e3 * mva).tolist(), strict=True):
            loads.Name = device.short_name
            loads.kW, loads.kvar = kva.real, kva.imag

    def _stand_in(self, device: Device) -> int:
        """A generator of the same law, without the curves and limits that precede the power."""
        self.circuit.SetActiveElement(device.name)
        active = self.circuit.ActiveCktElement
        kept = "phases", "bus1", "conn", "kv", "vminpu", "vmaxpu"
        settings = " ".join(f'{key}="{active.Properties(key).Val}"' for key in kept)
        active.Enabled = False
        settings += f" model={device.model}"
        return self.add_generator(_stand_in_name(device), settings, device.injection)


def _stand_in_name(device: Device) -> str:
    return f"feederflex_{device.kind}_{device.short_name}"
