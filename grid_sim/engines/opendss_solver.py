"""One OpenDSS context with the DERs in it, which solves one snapshot at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from typing import NamedTuple

import numpy as np

from feederflex_base.arrays import Complexes, Floats
from grid_model.network import OpenDssNetwork
from grid_model.network.controls import Control, Positions, Readings, Regulator
from grid_model.network.opendss_controls import put
from grid_model.opendss_net.elements import kind_of
from grid_model.opendss_net.session import Session
from grid_model.profiles.opendss_rows import injections_at
from grid_model.profiles.profile import Profile
from grid_sim.engines.opendss_meters import Meters

TOLERANCE_PU = 1e-9
MOST_ITERATIONS = 300
_CONSTANT_POWER, _IMPEDANCE = 1, 2
_REUSE_THE_PATTERN = 2
"""Of the matrix and its factors. Their values are computed anew: no bit depends on the past."""


class Case(NamedTuple):
    """All that a flow depends on."""

    packed: bytes
    """The DERs' p_mw, then their q_mvar, then their q_slope_mvar."""
    profile_row: int | None
    positions: Positions


@dataclass(slots=True, eq=False)
class Solved:
    """A failed flow holds NaN."""

    case: Case
    converged: bool
    volts: Complexes
    powers: tuple[float, float, float]
    """The losses in kW, and the kW and kvar that the sources feed in."""
    shares: Complexes
    """The currents of `Meters.changed`, as shares of their ratings."""
    readings: Readings


class Solver:
    """Each flow starts from the settled voltages, with the same matrix, whatever came before."""

    def __init__(
        self, network: OpenDssNetwork, der_buses: Sequence[int], profile: Profile | None
    ) -> None:
        self._network, self._profile = network, profile
        self._settled = settled = network.settled
        self._session = session = Session(settled.model.start())
        self._der_buses = der_buses
        counts = np.array([len(settled.connections.ports(bus)) for bus in der_buses], np.intp)
        self.owners = np.arange(len(counts)).repeat(counts)
        """For each port of a DER: which DER that is."""
        self.parts = 1 / counts[self.owners]
        self._generators = self._connect("der", _CONSTANT_POWER)
        self._connect("slope", _IMPEDANCE)

        is_varied = network.injection != settled.injection
        for series in profile.series if profile else ():
            is_varied[series.elements] = True
        self._varied = np.flatnonzero(is_varied)
        self._set_devices = session.take_over(settled.devices, self._varied.tolist())
        session.context.YMatrix.SolverOptions = _REUSE_THE_PATTERN
        self._build_matrix(np.zeros(len(counts)))
        self._order = session.nodes_of(settled.node_names)
        self._start = np.zeros(len(self._order), complex)
        self._start[self._order] = settled.volts
        session.aim_at(max(TOLERANCE_PU, 10 * settled.tolerance), MOST_ITERATIONS)
        self._positions: Positions = ()
        self.meters = Meters(settled, network.controls)

    def solve(self, case: Case) -> Solved:
        session, values = self._session, np.frombuffer(case.packed).reshape(3, -1)
        if not np.isfinite(values).all():
            return self._failed(case)
        p_mw, q_mvar, slopes_mvar = values
        if case.positions != self._positions:
            self._move(case.positions)
        if slopes_mvar.tobytes() != self._slopes.tobytes():
            self._build_matrix(slopes_mvar)
        self._set_profile_row(case.profile_row)
        mva: Complexes = (p_mw + 1j * q_mvar)[self.owners]
        session.set_generators(self._generators, mva * self.parts)
        if (solved := session.solve(self._start)) is None:
            return self._failed(case)
        volts, circuit = solved[self._order], session.circuit
        loss_w, (p_kw, q_kvar) = circuit.Losses[0], circuit.TotalPower.tolist()
        return Solved(case, True, volts, (loss_w / 1e3, -p_kw, -q_kvar), *self.meters.read(volts))

    def _failed(self, case: Case) -> Solved:
        volts = np.full(len(self._order), nan, complex)
        return Solved(case, False, volts, (nan, nan, nan), *self.meters.read(volts))

    def _move(self, positions: Positions) -> None:
        """Settled positions are written too, so that it makes no difference what came before."""
        controls, before = self._network.controls, self._positions
        moved = [k for k, at in enumerate(positions) if not before or at != before[k]]
        others = [k for k in moved if not self._set_tap(controls[k], positions[k])]
        for k in others:
            put(self._session, controls[k], positions[k])
        if others or not before:
            self._build_matrix(self._slopes)
        else:
            self._session.update_matrix()
        self._positions = positions
        self.meters.move(self._session.circuit, positions, moved)

    def _set_tap(self, control: Control, position: float) -> bool:
        """Where this works, OpenDSS need only replace one transformer's entries in the matrix."""
        if not isinstance(control, Regulator) or kind_of(control.element) != "transformer":
            return False
        unit, tap = self._session.circuit.Transformers, control.tap(position)
        unit.Name = control.element.partition(".")[2]
        unit.Wdg = control.index
        unit.Tap = tap
        return bool(unit.Tap == tap)  # It stops at the limits, and a file can leave a tap beyond.

    def _connect(self, purpose: str, model: int) -> list[int]:
        """A generator on each port of each DER, which keeps its law at any voltage."""
        settled = self._settled
        generators: list[int] = []
        for bus in self._der_buses:
            name = settled.connections.bus(bus).name
            for port in settled.connections.ports(bus):
                first, second = settled.wiring.numbers[[port.first, port.second]]
                settings = (
                    f'bus1="{name}.{first}.{second}" phases=1 kv={port.volts / 1e3!r} '
                    f"model={model} vminpu=0 vmaxpu=1e9"
                )
                own_name = f"feederflex_{purpose}{len(generators)}"
                generators.append(self._session.add_generator(own_name, settings))
        return generators

    def _build_matrix(self, slopes_mvar: Floats) -> None:
        """OpenDSS takes in each power as it stands, so all are put back to the same ones first.

        The slopes go into it, so that a steep curve does not upset the iteration.
        """
        session = self._session
        self._slopes = slopes_mvar
        self._row: int | None = None
        self._set_devices(self._network.injection[self._varied])
        session.set_generators(self._generators, np.zeros(len(self._generators), complex))
        for k, kvar in enumerate((1e3 * self.parts * slopes_mvar[self.owners]).tolist()):
            session.run(f"Edit Generator.feederflex_slope{k} kvar={kvar!r}")
        session.rebuild()

    def _set_profile_row(self, row: int | None) -> None:
        if row != self._row:
            rows = None if row is None else range(row, row + 1)
            self._set_devices(injections_at(self._network, self._profile, rows)[0, self._varied])
            self._row = row
