"""Turn the tables of a MATPOWER case into a pandapower net, with MATPOWER's own meaning."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.create import create_gens

from feederflex_base import InputError
from feederflex_base.arrays import Complexes, Floats, Indices
from feederflex_base.errors import listed
from grid_model.pandapower_net.checks import check_bus_count
from grid_model.readers.assemble import Branches, Buses, assemble
from grid_model.readers.reading import Reading

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
}
_UNSUPPORTED = {
    "dcline": "DC lines",
    "bus3p": "three-phase buses, and the model is balanced",
    # pandapower's `to_mpc` adds these fields, and `branch_g`.
    **dict.fromkeys(("svc", "ssc", "tcsc", "vsc"), "devices that control a voltage or a flow"),
    **{f"branch_{part}_asym": "branches that differ by direction" for part in "rxgb"},
}
FIELDS = "baseMVA", *COLUMNS, "branch_g", *_UNSUPPORTED

_MAY_BE_INFINITE = "BUS_AREA ZONE VMAX VMIN QMAX QMIN MBASE RATE_A RATE_B RATE_C"
_NO_PART_IN_A_FLOW = "version gencost areas bus_name gentype genfuel success et iterations order"
_ONLY_PANDAPOWER_WRITES = {"internal", "bus_dc", "branch_g", "tcsc"}
_PLACEHOLDERS_MVA = 100, 250
_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_STAND_IN_KV = 100.0


def read_case(fields: Mapping[str, Any], source: str) -> Reading:
    case = _Case(fields, source)
    net = assemble(case.buses(), case.branches(), case.base_mva)
    case.add_generators(net)
    net.bus["in_service"] = (case.bus.BUS_TYPE != _ISOLATED).to_numpy()
    return Reading(net, source, tuple(case.notes()), by_index=False)


class _Case:
    def __init__(self, fields: Mapping[str, Any], source: str) -> None:
        self.fields, self.source = fields, source
        for field, what in _UNSUPPORTED.items():
            if np.size(fields.get(field, ())):
                raise InputError(
                    f"{source}: mpc.{field} is not supported: it holds {what}. Remove it."
                )
        self.bus, self.gen, self.branch = map(self._table, COLUMNS)
        check_bus_count(len(self.bus), source)
        base = self._matrix("baseMVA")
        if base.size != 1 or not 0 < base.item() < np.inf:
            raise InputError(f"{source}: mpc.baseMVA must be one number above zero. Correct it.")
        self.base_mva = float(base.item())

        numbers, kinds = self.bus.BUS_I, self.bus.BUS_TYPE
        self._refuse("bus", numbers.duplicated(), "an earlier row has this bus number")
        self._refuse("bus", numbers % 1 != 0, "the bus number is not whole")
        self._refuse(
            "bus", ~kinds.between(_PQ, _ISOLATED) | (kinds % 1 != 0), "the type is not 1 to 4"
        )
        self.names = [str(int(number)) for number in numbers]
        self.vn_kv: Floats = self.bus.BASE_KV.where(self.bus.BASE_KV > 0, _STAND_IN_KV).to_numpy()
        running = self.gen.GEN_STATUS.to_numpy() > 0
        self.gen_bus, self.gen = self._rows("gen", self.gen.GEN_BUS)[running], self.gen[running]
        self.has_gen = np.isin(np.arange(len(numbers)), self.gen_bus)

    def buses(self) -> Buses:
        bus, kinds = self.bus, self.bus.BUS_TYPE.to_numpy()
        generation = np.zeros(len(bus), dtype=np.complex128)
        np.add.at(generation, self.gen_bus, _complex(self.gen.PG, self.gen.QG))
        return Buses(
            names=self.names,
            vn_kv=self.vn_kv,
            source_pu=self._source_voltages(),
            load_mva=_complex(bus.PD, bus.QD),
            generation_mva=np.where(kinds == _PQ, generation, 0),
            shunt_mva=_complex(bus.GS, -bus.BS),
            v_min_pu=bus.VMIN.to_numpy(),
            v_max_pu=bus.VMAX.to_numpy(),
        )

    def add_generators(self, net: Any) -> None:
        """Those that hold a voltage. As in MATPOWER, the last one at a bus sets it."""
        controls = self.bus.BUS_TYPE.to_numpy()[self.gen_bus] == _PV
        gen, buses = self.gen[controls], self.gen_bus[controls]
        if len(gen):
            create_gens(
                net,
                buses,
                p_mw=gen.PG.to_numpy(),
                vm_pu=gen.VG.groupby(buses).transform("last").to_numpy(),
                min_q_mvar=gen.QMIN.to_numpy(),
                max_q_mvar=gen.QMAX.to_numpy(),
                index=gen.index + 1,
            )

    def branches(self) -> Branches:
        branch = self.branch
        start, end = self._rows("branch", branch.F_BUS), self._rows("branch", branch.T_BUS)
        self._refuse("branch", branch.TAP < 0, "the ratio is negative")
        self._refuse("branch", ~(branch.RATE_A >= 0), "rateA is not a number from 0 up")
        base_ohm = self.vn_kv[end] ** 2 / self.base_mva
        rating_mva = branch.RATE_A.where(branch.RATE_A.between(0, np.inf, inclusive="neither"))
        connected = (self.bus.BUS_TYPE != _ISOLATED).to_numpy()
        return Branches(
            from_bus=start,
            to_bus=end,
            z_ohm=_complex(branch.BR_R, branch.BR_X) * base_ohm,
            y_siemens=self._conductances() / base_ohm + 1j * (branch.BR_B.to_numpy() / base_ohm),
            rating_ka=rating_mva.to_numpy() / np.sqrt(3) / self.vn_kv[end],
            ratio=branch.TAP.where(branch.TAP != 0, 1.0).to_numpy(),
            shift_degree=branch.SHIFT.to_numpy(),
            in_service=(branch.BR_STATUS != 0).to_numpy() & connected[start] & connected[end],
        )

    def notes(self) -> Iterator[str]:
        idle = (self.bus.BUS_TYPE == _REFERENCE) & ~self.has_gen
        for row in np.flatnonzero(idle):
            reading = "a load bus" if self._any_fed_reference() else "a source at its Vm"
            yield f"reference bus {self.names[row]} has no generator in service, and is {reading}."
        if len(unstated := np.flatnonzero(self.bus.BASE_KV <= 0)):
            yield (
                f"baseKV is taken as {_STAND_IN_KV:g}, which changes no per-unit result, where it "
                f"is 0: bus {listed([self.names[row] for row in unstated], most=5)}."
            )
        yield from self._notes_on_branches()
        known = {*FIELDS, "internal", *_NO_PART_IN_A_FLOW.split()}
        if unread := [f for f, value in self.fields.items() if f not in known and np.size(value)]:
            yield f"these fields are not read: {listed(unread)}."

    def _notes_on_branches(self) -> Iterator[str]:
        branch = self.branch
        start, end = self._rows("branch", branch.F_BUS), self._rows("branch", branch.T_BUS)
        is_transformer = ~branch.TAP.isin([0, 1]) | (branch.SHIFT != 0)
        is_transformer |= self.vn_kv[start] != self.vn_kv[end]

        def named(rows: Any) -> str:
            words = np.where(is_transformer, "transformer", "line")
            picked = np.flatnonzero(rows)
            return listed(
                [f"{words[k]} {self.names[start[k]]}-{self.names[end[k]]}" for k in picked]
            )

        doubtful = branch.RATE_A.isin(_PLACEHOLDERS_MVA)
        # A case that was saved again has lost the fields that tell who wrote it.
        if doubtful.any() and (_ONLY_PANDAPOWER_WRITES & self.fields.keys() or doubtful.all()):
            yield (
                f"rateA = {branch.RATE_A[doubtful].iloc[0]:g} is the placeholder that pandapower's "
                "to_mpc writes, so the true ratings are likely missing, and are not held: "
                f"{named(doubtful)}. Set rateA, or give the pandapower net itself."
            )
        if (other := (branch.RATE_A == 0) & ((branch.RATE_B > 0) | (branch.RATE_C > 0))).any():
            yield f"only rateA is read, and is 0, so no current limit holds for {named(other)}."

    def _conductances(self) -> Floats:
        if not np.size(self.fields.get("branch_g", ())):
            return np.zeros(len(self.branch))
        conductances = self._matrix("branch_g").ravel()
        if len(conductances) != len(self.branch):
            raise InputError(
                f"{self.source}: mpc.branch_g has {len(conductances)} conductances for "
                f"{len(self.branch)} branches. Give one for each row of mpc.branch."
            )
        self._refuse("branch_g", ~np.isfinite(conductances), "this is not a finite number")
        return conductances

    def _any_fed_reference(self) -> bool:
        return bool(((self.bus.BUS_TYPE == _REFERENCE) & self.has_gen).any())

    def _source_voltages(self) -> Floats:
        """As in MATPOWER, a generator's Vg overrules its bus's Vm."""
        is_source = (self.bus.BUS_TYPE == _REFERENCE).to_numpy()
        if not is_source.any():
            raise InputError(f"{self.source} has no source. Set the substation's bus type to 3.")
        if self._any_fed_reference():
            is_source = is_source & self.has_gen
        voltage_pu = self.bus.VM.to_numpy().copy()
        voltage_pu[self.gen_bus] = self.gen.VG.to_numpy()
        self._refuse("bus", is_source & (voltage_pu <= 0), "the source's voltage is not above zero")
        return np.where(is_source, voltage_pu, np.nan)

    def _matrix(self, field: str) -> Floats:
        if field not in self.fields:
            raise InputError(
                f"{self.source} does not set mpc.{field}. A MATPOWER case needs baseMVA, bus, gen "
                "and branch."
            )
        value = self.fields[field]
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub" or value.ndim != 2:
            raise InputError(f"{self.source}: mpc.{field} must hold real numbers. Correct it.")
        return value.astype(np.float64)

    def _table(self, field: str) -> Any:
        matrix, names = self._matrix(field), COLUMNS[field].split()
        if matrix.size and matrix.shape[1] < len(names):
            raise InputError(
                f"{self.source}: mpc.{field} has {matrix.shape[1]} columns, and needs "
                f"{len(names)} or more: {', '.join(names)}."
            )
        table = pd.DataFrame(matrix[:, : len(names)].reshape(-1, len(names)), columns=names)
        for name in names:
            if name not in _MAY_BE_INFINITE.split():
                self._refuse(field, ~np.isfinite(table[name]), f"{name} is not a finite number")
        return table

    def _rows(self, field: str, numbers: Any) -> Indices:
        rows: Indices = pd.Index(self.bus.BUS_I).get_indexer(numbers)
        if (rows < 0).any():
            self._refuse(field, rows < 0, f"there is no bus {numbers[rows < 0].iloc[0]:g}")
        return rows

    def _refuse(self, field: str, bad: Any, problem: str) -> None:
        if bad.any():
            row = int(np.argmax(bad)) + 1
            raise InputError(f"{self.source}, row {row} of mpc.{field}: {problem}. Correct it.")


def _complex(real: Any, imaginary: Any) -> Complexes:
    return np.asarray(real + 1j * imaginary, dtype=np.complex128)
