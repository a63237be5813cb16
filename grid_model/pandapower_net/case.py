"""pandapower's own bus-branch case of a network, with its power flow solution.

Starting from it gives every tap changer, switch and shunt the meaning that it has in `runpp`.
The stand-ins that the flow needed are taken out again, so each impedance is the one stated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.pypower import idx_brch, idx_bus
from pandapower.run import runpp

from feederflex_base import InputError
from feederflex_base.arrays import Complexes, Floats, Indices, Mask
from grid_model.pandapower_net.elements import BRANCH_ENDS
from grid_model.pandapower_net.solvable import Solvable, pandapower_errors
from grid_model.pandapower_net.stand_ins import stated_impedances
from grid_model.pandapower_net.starting_point import no_load_start

_MAX_ITERATIONS = 50
_TIGHT_MVA = 1e-10
_COLLAPSED_PU = 0.6


@dataclass(frozen=True)
class Branches:
    """The branches that carry voltage, in per unit on 1 MVA. Pairs of columns are (from, to).

    from ──( ratio : 1 )──┬──[ series ]──┬── to
                        shunt          shunt
    """

    ends: Indices
    series: Complexes
    shunt: Complexes
    ratio: Complexes
    is_reciprocal: Mask
    labels: list[str]


@dataclass(frozen=True)
class Terminals:
    """The ends of branches whose current has a rating: the branch's own, or that of a switch."""

    branch: Indices
    side: Indices
    rating: Floats
    current: Floats
    """In pandapower's solution."""
    labels: list[str]


class Case:
    """Its buses are the supplied ones: fused buses as one, and the inner points of elements."""

    def __init__(self, solvable: Solvable) -> None:
        """The solvable net receives the results."""
        self.solvable, self.elements = solvable, solvable.elements
        self.net = net = solvable.net
        self.converged = solvable.generators.settle(lambda: _solve(net, solvable.source))
        self._all_buses, lookup = net._ppc["bus"].real, net._pd2ppc_lookups["bus"]
        detours = solvable.stand_ins.far_of_middle
        middles, far = lookup[list(detours)], lookup[list(detours.values())]
        kept = self._all_buses[:, idx_bus.BUS_TYPE] != idx_bus.NONE
        kept[middles] = False
        self._row = np.where(kept, np.cumsum(kept) - 1, -1)
        self._row[middles] = self._row[far]
        self._bus = bus = self._all_buses[kept]
        for column in idx_bus.GS, idx_bus.BS:
            np.add.at(bus[:, column], self._row[middles], self._all_buses[middles, column])
        self.size = len(bus)
        self.buses: Indices = np.array([*solvable.buses, *solvable.homes], dtype=np.int64)
        """The indices of the user's buses in service, then of those added for loads."""
        self.homes: Indices = np.array([*solvable.buses, *solvable.homes.values()], dtype=np.int64)
        """The user's bus for each of `buses`."""
        self.row_of_bus: Indices = self._row[lookup[self.buses]]
        if len(dead := self.homes[self.row_of_bus < 0]):
            raise InputError(
                f"{solvable.source}: pandapower finds no supply for bus "
                f"{self.elements.bus(dead[0])}, though branches in service lead to it. Check the "
                "switches and sources near it."
            )
        self.sources: Indices = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)
        self.voltage_pu: Floats = bus[:, idx_bus.VM]
        self.voltage: Complexes = self.voltage_pu * np.exp(1j * np.radians(bus[:, idx_bus.VA]))
        self.injection = -self._pair(idx_bus.PD, idx_bus.QD)
        """Without the generators that control a voltage."""
        if (generators := solvable.generators).count:
            self.generator_rows: Indices = self._row[lookup[generators.buses]]
            self.injection[self.generator_rows] -= generators.power * (generators.side != 0)
        self.shunt = -np.conj(self._pair(idx_bus.GS, idx_bus.BS))
        self.current_share = self._pair(idx_bus.CID_P, idx_bus.CID_Q)
        self.impedance_share = self._pair(idx_bus.CZD_P, idx_bus.CZD_Q)

        self._all_branches = branch = net._ppc["branch"].real
        self._all_ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.intp)
        live = (branch[:, idx_brch.BR_STATUS] > 0) & (self._row[self._all_ends] >= 0).all(axis=1)
        self.smallest_impedance = float(
            np.hypot(*branch[live][:, [idx_brch.BR_R, idx_brch.BR_X]].T).min(initial=net.sn_mva)
            / net.sn_mva
        )
        """Of those that pandapower computed with."""
        taking_back = net.impedance.index[net.impedance.from_bus.isin(detours)]
        live[solvable.case_rows("impedance")[taking_back]] = False
        self._live = live

    @cached_property
    def branches(self) -> Branches:
        branch = self._all_branches[self._live]

        def pair(real: int, imaginary: int) -> Complexes:
            return np.asarray(branch[:, real] + 1j * branch[:, imaginary])

        base_mva = float(self.net.sn_mva)
        undone = np.ones(len(self._live), dtype=np.complex128)
        for table, factors in self.solvable.stand_ins.factors.items():
            rows = self.solvable.case_rows(table).reindex(factors.index).dropna()
            undone[rows.to_numpy(np.intp)] = factors[rows.index]
        shunt_from = pair(idx_brch.BR_G, idx_brch.BR_B)
        shunt_to = shunt_from + pair(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM)
        tap = np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP])
        elements = compress(self._elements(), self._live)
        return Branches(
            ends=self._row[self._all_ends[self._live]],
            series=base_mva / pair(idx_brch.BR_R, idx_brch.BR_X) * undone[self._live],
            shunt=base_mva / 2 * np.column_stack([shunt_from, shunt_to]),
            ratio=tap * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT])),
            is_reciprocal=pair(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM) == 0,
            labels=[self._labels[table].get(index, "a load's link") for table, index in elements],
        )

    @cached_property
    def terminals(self) -> Terminals:
        found = self.solvable.terminals()
        found = found[self._live[found.row]]
        row, side = found.row.to_numpy(), found.side.to_numpy()
        bus = self._all_buses[self._all_ends[row, side]]
        p, q = (
            self._all_branches[row, np.array(columns)[side]]
            for columns in ((idx_brch.PF, idx_brch.PT), (idx_brch.QF, idx_brch.QT))
        )
        owners = zip(found.table, found.element, strict=True)
        return Terminals(
            branch=(np.cumsum(self._live) - 1)[row],
            side=side,
            rating=found.rating_ka.to_numpy() * np.sqrt(3) * bus[:, idx_bus.BASE_KV],
            current=np.hypot(p, q) / bus[:, idx_bus.VM],
            labels=[self._labels[table][index] for table, index in owners],
        )

    @cached_property
    def labels(self) -> list[str]:
        """Fused buses go by the first of them, and an inner point by its element."""
        labels = [""] * self.size
        for bus, row in zip(self.homes.tolist(), self.row_of_bus.tolist(), strict=True):
            labels[row] = labels[row] or self.elements.bus(bus)
        for label, ends in zip(self.branches.labels, self.branches.ends.tolist(), strict=True):
            for row in ends:
                labels[row] = labels[row] or f"the open end or star point of {label}"
        return labels

    @cached_property
    def _labels(self) -> dict[str, dict[int, str]]:
        return {table: self.elements.labels(table) for table in BRANCH_ENDS}

    def _pair(self, real: int, imaginary: int) -> Complexes:
        return np.asarray(self._bus[:, real] + 1j * self._bus[:, imaginary])

    def _elements(self) -> Iterator[tuple[str, int]]:
        """For each of pandapower's branches. A three-winding transformer has three blocks."""
        for table in self.net._pd2ppc_lookups["branch"]:
            indices = self.solvable.case_rows(table).index.tolist()
            yield from ((table, index) for index in indices * (3 if table == "trafo3w" else 1))


def _solve(net: Any, source: str) -> bool:
    """Solve as tightly as rounding allows, which depends on the smallest impedance."""
    with pandapower_errors(source):
        tolerance_mva = max(_TIGHT_MVA, 8 * np.finfo(float).eps * _largest_admittance_mva(net))
        # pandapower compares its `tolerance_mva` with a mismatch in per unit.
        tolerance_pu = tolerance_mva / net.sn_mva
        if _converges(net, tolerance_pu) and net.res_bus.vm_pu.min() > _COLLAPSED_PU:
            return True
        start = no_load_start(net)
        return any(_converges(net, slack * tolerance_pu, **start) for slack in (1, 100))


def _largest_admittance_mva(net: Any) -> float:
    """The largest sum over the branches at one bus."""
    sums = np.zeros(len(net.bus))
    for table in "line", "trafo", "impedance", "switch":
        if len(frame := net[table]):
            z = stated_impedances(net, table).abs()
            z = z[(z > 0) & frame.get("in_service", frame.get("closed"))[z.index]]
            for end in BRANCH_ENDS[table]:
                np.add.at(sums, net.bus.index.get_indexer(frame[end][z.index]), 1 / z.to_numpy())
    return float(sums.max())


def _converges(net: Any, tolerance_pu: float, **start: Any) -> bool:
    try:
        runpp(
            net,
            tolerance_mva=tolerance_pu,
            max_iteration=_MAX_ITERATIONS,
            numba=False,
            lightsim2grid=False,
            **start,
        )
    except LoadflowNotConverged:
        return False
    return True
