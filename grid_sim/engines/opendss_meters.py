"""The currents that depend on the controls' positions, and what the controls measure."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from feederflex_base.arrays import Complexes
from grid_model.network.controls import Control, Positions, Readings, Sensor, flow_sensors
from grid_model.opendss_net.branches import Meter, meter_rows
from grid_model.opendss_net.elements import Element, differences, read_elements
from grid_model.opendss_net.settled import Settled

_NOTHING: tuple[Complexes, Readings] = np.zeros(0, complex), {}


class Meters:
    """One sparse matrix gives them all from the volts. A move replaces one element's entries."""

    def __init__(self, settled: Settled, controls: Sequence[Control]) -> None:
        self._controls, self._size = controls, len(settled.volts)
        self._sensors = sensors = flow_sensors(controls)
        moving, rated = {control.element for control in controls}, settled.branches.meters
        self.changed = [k for k, meter in enumerate(rated) if meter.element.name in moving]
        """Among the branches' meters."""
        elements = {each.name: each for each in settled.elements}
        coils = [Meter(elements[s.element], [k], 1.0) for s in sensors for k in s.conductors]
        self._meters = [*(rated[k] for k in self.changed), *coils]
        pairs = [pair for sensor in sensors for pair in sensor.pairs]
        across = differences(pairs, np.ones(len(pairs)), self._size)
        self._rows = sparse.vstack([meter_rows(self._meters, self._size), across], format="csr")
        self._amps = _spans(len(self.changed), (len(sensor.conductors) for sensor in sensors))
        self._volts = _spans(len(self._meters), (len(sensor.pairs) for sensor in sensors))
        owners = np.array([meter.element.name for meter in self._meters], str)
        owners = owners.repeat(np.diff(self._rows.indptr)[: len(owners)])
        self._places = {name: np.flatnonzero(owners == name) for name in moving}
        self._entries: dict[tuple[str, Positions], Complexes] = {}

    def move(self, circuit: Any, positions: Positions, moved: Iterable[int]) -> None:
        """The circuit has its matrices at these positions, of which those `moved` are new."""
        for name in {self._controls[k].element for k in moved}:
            own = (at for at, c in zip(positions, self._controls, strict=True) if c.element == name)
            if (key := (name, tuple(own))) not in self._entries:
                self._entries[key] = self._entries_of(*read_elements(circuit, [name]))
            self._rows.data[self._places[name]] = self._entries[key]

    def read(self, volts: Complexes) -> tuple[Complexes, Readings]:
        """The currents of `changed` as shares of their ratings, and each sensor's reading."""
        if not self._controls:
            return _NOTHING
        phasors = self._rows @ volts
        values, places = phasors.tolist(), zip(self._sensors, self._volts, self._amps, strict=True)
        readings = {sensor: _read(sensor, values[v], values[i]) for sensor, v, i in places}
        return phasors[: len(self.changed)], readings

    def _entries_of(self, moved: Element) -> Complexes:
        own = [
            meter._replace(element=replace(meter.element, admittance=moved.admittance))
            for meter in self._meters
            if meter.element.name == moved.name
        ]
        return np.asarray(meter_rows(own, self._size).data)


def _spans(start: int, counts: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(counts, initial=start))]


def _read(sensor: Sensor, volts: list[complex], amps: list[complex]) -> float:
    if sensor.quantity == "voltage" and len(volts) == 1 and not sensor.ldc_z:
        # The usual sensor, for which arrays would cost half as much as the flow itself.
        return abs(volts[0] / sensor.ratio + (sensor.ldc and sensor.ldc * amps[0]))
    return float(sensor.read(np.array([volts]), np.array([amps]))[0])
