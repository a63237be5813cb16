"""Reduce a pandapower net of any shape to the port model."""

from dataclasses import replace
from itertools import compress

import numpy as np

from feederflex_base.arrays import Complexes, Indices
from feederflex_base.errors import listed
from grid_model.balanced.agreement import compare_flows, near_collapse
from grid_model.balanced.nodal_power import powered_buses
from grid_model.balanced.reduction import BalancedReduction
from grid_model.model import CurrentLimits, DivergedError
from grid_model.pandapower_net.case import Case
from grid_model.pandapower_net.topology import fused_groups
from grid_model.parents import parents_along
from grid_model.ports.balanced_grid import BalancedGrid, picking
from grid_model.ports.balanced_model import BalancedModel, NodePorts
from grid_model.ports.circuit import Circuit
from grid_model.ports.flow import solve_flow
from grid_model.ports.laws import Laws
from grid_model.ports.pandapower_controls import controls_of
from grid_model.ports.voltage_control import VoltageControl, with_voltage_control
from grid_model.profiles.profile import Profile

_ROUNDING = 1e-12
_ON_LIMIT = 2e-3
"""In squared voltage. The proof takes long to tell so little from its own slack."""


class PandapowerReduction(BalancedReduction[BalancedModel]):
    def feeder(
        self,
        load_margin: float = 0.0,
        profile: Profile | None = None,
        start_s: float = 0.0,
        end_s: float = 0.0,
    ) -> BalancedModel:
        model, case = super().feeder(load_margin, profile, start_s, end_s), self.network.solved
        if profile is None or not case.solvable.generators.count:
            return model
        # Under other loads a setpoint may be out of reach, and is then not today's value.
        (v_min, v_max), v = self._band(case), case.voltage_pu**2
        return replace(
            model,
            v_min=np.where(v < v_min - _ROUNDING, v_min, model.v_min),
            v_max=np.where(v > v_max + _ROUNDING, v_max, model.v_max),
        )

    def _reduce(self, case: Case, source: str) -> tuple[BalancedModel, Indices]:
        grid, terminals = BalancedGrid(case), case.terminals
        own = np.array([case.current_share, case.impedance_share])
        model = self._model(case, grid, own, source)
        V = model.circuit.start
        voltages = np.abs(grid.voltages @ V[: grid.size]), case.voltage_pu
        shares = np.abs(grid.currents @ V[: grid.size]), terminals.current
        rated = replace(model, ratings=_ratings(case))
        loadings = shares[0] / terminals.rating, shares[1] / terminals.rating
        compare_flows(rated, case, voltages, loadings, source)
        if (pooled := self._pooled_shares(case)) is not None:
            model = replace(model, pooled=self._model(case, grid, pooled, source).circuit)
        if self.network.is_pandapowers and (plain := own if pooled is None else pooled).any():
            # `runpp` scales an sgen along with the loads at its bus, and so a DER that is one.
            model = replace(model, pooled=replace(model.pooled or model.circuit, der_shares=plain))
        return model, np.arange(case.size)

    def _with_controls(self, model: BalancedModel) -> BalancedModel:
        if not self.network.controls:
            return super()._with_controls(model)
        return replace(model, controls=controls_of(self.network, len(model.circuit.start)))

    def _model(
        self, case: Case, grid: BalancedGrid, shares: Complexes, source: str
    ) -> BalancedModel:
        """`shares` holds those of constant current, then those of constant impedance."""
        powered = case.row_of_bus[np.isin(case.buses, powered_buses(case.net))]
        owner = np.union1d(powered, np.flatnonzero(case.injection))
        current, impedance = (np.array([each.real, each.imag]) for each in shares[:, owner])
        thermal = self._limits.thermal
        circuit = Circuit(
            admittance=grid.admittance,
            source=grid.source,
            start=np.append(case.voltage, np.zeros(grid.size - case.size)),
            ports=picking(owner, grid.size),
            laws=Laws.polynomial(1 - current - impedance, current, impedance),
            owner=owner,
            share=np.ones(len(owner)),
            power=case.injection[owner],
            voltages=grid.voltages,
            currents=grid.currents if thermal else grid.currents[:0],
            parents=parents_along(case.branches.ends, case.sources, case.size),
            der_ports=NodePorts(grid.size),
        )
        v_min, v_max = self._band(case)
        buses, rows = case.solvable.buses.tolist(), case.row_of_bus.tolist()
        model = BalancedModel(
            names=tuple(case.labels),
            v_scale=np.ones(case.size),
            v_min=v_min,
            v_max=v_max,
            ratings=_ratings(case) if thermal else CurrentLimits(np.empty(0), ()),
            injection=case.injection,
            spread=np.zeros_like(case.injection),
            circuit=circuit,
            node_of_bus=dict(zip(buses, rows, strict=False)),
            advice=self.network.advice,
        )
        if case.solvable.generators.count:
            model = self._controlled(model, case, grid)
        try:
            return replace(model, circuit=replace(model.circuit, start=solve_flow(model)))
        except DivergedError:
            raise near_collapse(case, source) from None

    def _controlled(self, model: BalancedModel, case: Case, grid: BalancedGrid) -> BalancedModel:
        """Where a setpoint is on a voltage limit, or held beyond it, a guard takes its place."""
        generators, rows, net = case.solvable.generators, case.generator_rows, case.solvable.stated
        v_set, place = generators.vm_pu**2, fused_groups(net)[net.bus.index.get_indexer(case.homes)]
        room = np.array([model.v_max[rows] - v_set, v_set - model.v_min[rows]])
        kept = (room >= 0) & np.array([generators.side >= 0, generators.side <= 0])
        held = (room < 0) & (generators.side == 0) & self._limits.no_worse
        guarded = (kept & (room < _ON_LIMIT)) | held
        v_max, v_min = model.v_max.copy(), model.v_min.copy()
        for limit, none, chosen in (v_max, np.inf, guarded[0]), (v_min, 0.0, guarded[1]):
            places = place[np.isin(case.row_of_bus, rows[chosen])]
            limit[case.row_of_bus[np.isin(place, places)]] = none
        control = VoltageControl(
            names=tuple(generators.labels),
            ports=picking(rows, grid.size),
            power=generators.power,
            v_set=v_set,
            q_min=generators.q_min_mvar,
            q_max=generators.q_max_mvar,
            guarded=guarded.ravel(),
        )
        found = {
            "on a reactive limit, and so off the setpoint, at the saved loads": generators.side,
            "a setpoint beyond the voltage limits is held at today's value": held.any(axis=0),
        }
        notes = tuple(
            f"{what}: {listed(list(compress(generators.labels, chosen)), most=5)}."
            for what, chosen in found.items()
            if chosen.any()
        )
        return with_voltage_control(replace(model, v_max=v_max, v_min=v_min, notes=notes), control)


def _ratings(case: Case) -> CurrentLimits:
    return CurrentLimits(case.terminals.rating**2, tuple(case.terminals.labels))
