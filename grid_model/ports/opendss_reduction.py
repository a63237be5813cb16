"""Reduce an OpenDSS network to the port model, and check the one against the other."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feederflex_base import InputError
from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.limits import TOLERANCE, Limits
from grid_model.model import CurrentLimits, DivergedError
from grid_model.network.layout import Layout
from grid_model.network.opendss_network import OpenDssNetwork
from grid_model.opendss_net.elements import LINEAR, admittance_of, differences
from grid_model.opendss_net.settled import Settled
from grid_model.parents import parents_along
from grid_model.ports.circuit import Circuit, PortModel, Sparse
from grid_model.ports.flow import scaled, solve_flow
from grid_model.ports.opendss_controls import controls_of
from grid_model.ports.opendss_laws import laws_of
from grid_model.profiles.opendss_rows import injections_at
from grid_model.profiles.profile import Profile

AGREEMENT = 1e-7
"""In pu of voltage or as a share of a rating, beyond the rounding."""
_MOST_ROUNDING = 1e-2
_DEAD_PU = 0.1
_ROWS_AT_ONCE = 256


class OpenDssReduction:
    """Raises InputError wherever the two power flows differ."""

    def __init__(self, network: OpenDssNetwork, limits: Limits) -> None:
        notes = () if network.controls else network.require_fixed_controls()
        self.network = network
        settled, layout = network.settled, network.layout(limits)
        nodes = np.flatnonzero(settled.reached)
        self._to_volts = sparse.csr_array(
            (settled.bases[settled.wiring.bus_of[nodes]], (nodes, np.arange(len(nodes)))),
            shape=(len(settled.volts), len(nodes)),
        )
        self._is_load = np.array([device.kind == "load" for device in settled.devices], bool)
        names = tuple(branch.label for branch in settled.branches.all for _ in branch.meters)
        model = PortModel(
            names=layout.bus_labels,
            v_scale=np.ones(len(layout.buses)),
            v_min=layout.v_min_pu**2,
            v_max=layout.v_max_pu**2,
            ratings=CurrentLimits(np.ones(len(names)), names),
            injection=network.injection,
            spread=np.zeros_like(network.injection),
            circuit=self._circuit(settled, nodes, _parents(layout)),
            notes=notes,
        )
        self._refuse_cut_offs(model.circuit)
        model = self._compared(model)
        if not limits.thermal:
            circuit = replace(model.circuit, currents=model.circuit.currents[:0])
            model = replace(model, ratings=CurrentLimits(np.empty(0), ()), circuit=circuit)
        self._base = model

    def feeder(
        self,
        load_margin: float = 0.0,
        profile: Profile | None = None,
        start_s: float = 0.0,
        end_s: float = 0.0,
    ) -> PortModel:
        """The model for all the profile's rows in [start_s, end_s), with the margin on top."""
        margin = load_margin * self._is_load[:, None]
        chunks: list[range | None] = [None]
        if profile is not None:
            rows = profile.rows_between(start_s, end_s)
            chunks = [rows[k : k + _ROWS_AT_ONCE] for k in range(0, len(rows), _ROWS_AT_ONCE)]
        low = np.full((len(margin), 2), np.inf)
        high = -low
        for chunk in chunks:
            injections = injections_at(self.network, profile, chunk)
            parts = np.stack([injections.real, injections.imag], axis=-1)
            low = np.minimum(low, (parts - margin * np.abs(parts)).min(axis=0))
            high = np.maximum(high, (parts + margin * np.abs(parts)).max(axis=0))
        middle, half = (((high + sign * low) / 2) @ np.array([1, 1j]) for sign in (1, -1))
        return replace(self._base, injection=middle, spread=half)

    def on(self, network: OpenDssNetwork) -> Self:
        """For the same network with other loads."""
        other = copy(self)
        other.network, other._base = network, replace(self._base, injection=network.injection)
        return other

    def extra_load(self, injection: Complexes) -> dict[int, complex]:
        extra = self._base.injection - injection
        changed = np.flatnonzero(extra).tolist()
        return {self.network.device_index(k): complex(extra[k]) for k in changed}

    def _circuit(self, settled: Settled, nodes: Indices, parents: Indices) -> Circuit:
        """Loads add nothing to the matrix: OpenDSS's iteration takes back all that they add."""
        to_volts, devices, size = self._to_volts, settled.devices, len(settled.volts)
        linear = [element for element in settled.elements if element.kind in LINEAR]
        admittance = to_volts.T @ admittance_of(linear, size) @ to_volts / 1e6
        owner = np.array([k for k, d in enumerate(devices) for _ in d.ports], np.intp)
        pairs = np.array([port for d in devices for port in d.ports], np.intp).reshape(-1, 2)
        share = np.array([1 / len(devices[k].ports) for k in owner])
        rows = differences(pairs, [devices[k].volts for k in owner], size)

        # A port on a dead conductor stays an impedance, and its voltage may be exactly zero.
        dead = ~settled.wiring.is_phase[pairs].any(axis=1) & (abs(rows @ settled.volts) < _DEAD_PU)
        dead |= pairs[:, 0] == pairs[:, 1]
        rows = rows @ to_volts
        slope = laws_of([devices[k] for k in owner[dead]]).linear[:, 0]
        drawn = -np.conj(scaled(self.network.injection[owner[dead]] * share[dead], slope))
        admittance += rows[dead].T @ sparse.diags_array(drawn) @ rows[dead]
        return Circuit(
            admittance=sparse.csr_array(admittance),
            source=to_volts.T @ settled.source_amps / 1e6,
            start=settled.volts[nodes] / to_volts.data,
            ports=rows[~dead],
            laws=laws_of([devices[k] for k in owner[~dead]]),
            owner=owner[~dead],
            share=share[~dead],
            power=(self.network.injection[owner] * share)[~dead],
            voltages=settled.voltage_rows @ to_volts,
            currents=settled.branches.rows @ to_volts,
            parents=parents,
            der_ports=partial(_der_ports, settled, to_volts),
        )

    def _refuse_cut_offs(self, circuit: Circuit) -> None:
        settled = self.network.settled
        too_low = np.abs(circuit.ports @ circuit.start) ** 2 <= circuit.laws.floor
        if too_low.any():
            port = int(too_low.argmax())
            raise InputError(
                f"{settled.name}: {settled.devices[circuit.owner[port]].name} is under "
                f"{np.sqrt(circuit.laws.floor[port]):.3g} pu of its own kV, where it cuts off or "
                "limits its current, and the proof does not cover that. Check its kV, or lower "
                "its cut-off or its vminpu."
            )

    def _compared(self, model: PortModel) -> PortModel:
        """Where the rounding nears the judge's tolerance, the limits give way by as much."""
        settled, circuit = self.network.settled, model.circuit
        in_voltage, in_loadings = _rounding(model)
        if not in_loadings.max(initial=in_voltage) < _MOST_ROUNDING:
            volts = abs(settled.volts)
            stiffest = max(
                settled.elements, key=lambda e: abs(e.admittance).max() * volts[e.nodes].max() ** 2
            )
            raise InputError(
                f"{settled.name}: {stiffest.name} has so little impedance that rounding spoils "
                "the load flow, in OpenDSS too. Give it a micro-ohm or more."
            )
        try:
            V = solve_flow(model)
        except DivergedError:
            raise InputError(
                f"{settled.name}: the DSO's power flow finds no solution where OpenDSS has one, so "
                "nothing can be certified. Look for a part that floats, or is near collapse."
            ) from None
        voltages = abs(circuit.voltages @ V), abs(settled.voltage_rows @ settled.volts)
        loadings = abs(circuit.currents @ V), settled.meter_shares
        self._agree("the voltage at", model.names, *voltages, AGREEMENT + in_voltage)
        room = AGREEMENT * np.maximum(1.0, loadings[1]) + in_loadings
        self._agree("the loading of", model.ratings.names, *loadings, room)
        step = max(0.0, in_voltage - TOLERANCE / 2)
        l_max = (1 - np.maximum(0.0, in_loadings - TOLERANCE / 2)) ** 2
        acting = self.network.controls
        return replace(
            model,
            controls=controls_of(settled, acting, self._to_volts, in_voltage) if acting else None,
            v_min=np.where(model.v_min > 0, (np.sqrt(model.v_min) + step) ** 2, 0.0),
            v_max=(np.sqrt(model.v_max) - step) ** 2,
            ratings=replace(model.ratings, l_max=l_max),
        )

    def _agree(self, what: str, names: tuple[str, ...], ours: Any, theirs: Any, room: Any) -> None:
        excess = np.abs(ours - theirs) / room
        if not np.all(excess <= 1):
            worst = int(np.argmax(excess))
            raise InputError(
                f"{self.network.name}: the DSO's model and OpenDSS differ, so nothing can be "
                f"certified: {what} {names[worst]} is {ours[worst]:.9g} in the model and "
                f"{theirs[worst]:.9g} in OpenDSS. Look for unusual data there, and report the "
                "network if there is none."
            )


def _rounding(model: PortModel) -> tuple[float, Floats]:
    """How far two exact solvers may differ: in any voltage, and in each loading.

    Beside a switch's huge admittance, the last digit of the matrix is a small load of its own.
    """
    circuit, digit = model.circuit, 2 * np.finfo(float).eps
    sizes = sparse.diags_array(abs(model.injection[circuit.owner]) * circuit.share)
    loaded = circuit.admittance + circuit.ports.T @ sizes @ circuit.ports
    stray = digit * abs(circuit.admittance).sum(axis=1) * circuit.start
    moved = splu(sparse.csc_array(loaded)).solve(stray)
    in_voltage = float(abs(circuit.voltages @ moved).max())
    in_loadings = abs(circuit.currents @ moved) + 8 * digit * abs(circuit.currents).sum(axis=1)
    return in_voltage, in_loadings


def _der_ports(settled: Settled, to_volts: Sparse, connection: int) -> Sparse:
    return settled.port_rows([connection]) @ to_volts


def _parents(layout: Layout) -> Indices:
    ends, sources = layout.branch_ends[~layout.opened], np.flatnonzero(layout.is_source)
    return parents_along(ends, sources, len(layout.buses))
