"""Generators that hold the voltage of their bus, as far as their reactive limits let them.

A generator stays on a limit only while its voltage is on the side that asks for more. pandapower's
`enforce_q_lims` never takes one off a limit again, and also clips each sgen, so it is not used.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.create import create_sgens

from feederflex_base import InputError
from feederflex_base.arrays import Complexes, Floats, Indices
from feederflex_base.errors import listed
from grid_model.pandapower_net import topology
from grid_model.pandapower_net.elements import Elements

_ROUNDING_PU = 1e-10
_MOST_FLOWS = 40


class Generators:
    """Those at one bus, or at fused buses, act as one. On a limit, an sgen takes their place."""

    def __init__(self, net: Any, elements: Elements) -> None:
        self._net, gen = net, net.gen
        self.count = 0
        if gen.empty:
            return
        self._group: Indices = pd.factorize(_places(net))[0]
        first = gen.iloc[np.unique(self._group, return_index=True)[1]]
        self.count = len(first)
        self.labels = elements.described("gen", first.index)
        self.buses: Indices = first.bus.to_numpy(np.intp)
        self.vm_pu: Floats = first.vm_pu.to_numpy(float)
        self.p_mw = self._summed(gen.p_mw * gen.scaling)
        self.q_min_mvar, self.q_max_mvar = map(self._summed, _reactive_limits(gen))
        self.side: Indices = np.zeros(self.count, np.intp)
        """In the last flow: 1 on the upper limit, -1 on the lower one, and 0 between them."""
        self._sgens = create_sgens(net, self.buses, p_mw=self.p_mw, in_service=False)

    @property
    def power(self) -> Complexes:
        """What each injects in the last flow."""
        free = self._summed(self._net.res_gen.q_mvar.reindex(self._net.gen.index).fillna(0.0))
        return self.p_mw + 1j * np.where(self.side == 0, free, self._limit(self.side))

    def settle(self, flow: Callable[[], bool]) -> bool:
        """Repeat a flow, which says whether it converged, until each is on its right side."""
        if not self.count:
            return flow()
        # Holding a voltage can have no solution where a limit has one.
        starts = (np.where(np.isfinite(self._limit(side)), side, 0) for side in (0, 1, -1))
        return any(self._settle_from(np.array(s), flow) for s in dict.fromkeys(map(tuple, starts)))

    def _settle_from(self, side: Indices, flow: Callable[[], bool]) -> bool:
        net, tried = self._net, set()
        for _ in range(_MOST_FLOWS):
            self.side = side
            net.gen["in_service"] = side[self._group] == 0
            net.sgen.loc[self._sgens, "in_service"] = side != 0
            net.sgen.loc[self._sgens, "q_mvar"] = self._limit(side)
            if not flow():
                return False
            q_mvar, above_pu = self.power.imag, net.res_bus.vm_pu[self.buses] - self.vm_pu
            passed = 1 * (q_mvar > self.q_max_mvar) - 1 * (q_mvar < self.q_min_mvar)
            wanted = np.where(side * above_pu > _ROUNDING_PU, 0, side + passed)
            if not len(changed := np.flatnonzero(wanted != side)):
                return True
            tried.add(tuple(side))
            if tuple(wanted) in tried:  # One at a time breaks a circle.
                wanted[changed[1:]] = side[changed[1:]]
            side = wanted
        return False

    def _limit(self, side: Indices | int) -> Floats:
        return np.where(side > 0, self.q_max_mvar, np.where(side < 0, self.q_min_mvar, 0.0))

    def _summed(self, values: Any) -> Floats:
        return np.asarray(np.bincount(self._group, values.to_numpy(float)), np.float64)


def read_generators(net: Any, elements: Elements, source: str) -> Iterator[str]:
    """Leave in `net.gen` only those that hold a voltage, and give notes on them."""
    gen = net.gen = net.gen[net.gen.in_service & net.bus.in_service[net.gen.bus].to_numpy()].copy()
    if gen.empty:
        return

    def refuse(bad: Any, problem: str) -> None:
        if bad.any():
            names = listed(elements.described("gen", bad.index[bad]))
            raise InputError(f"{source}: {names} {problem}.")

    for column in "p_mw", "scaling":
        refuse(~np.isfinite(gen[column]), f"has no {column}. Set it to a number")
    at_source = topology.at_source(net)[net.bus.index.get_indexer(gen.bus)]
    if len(idle := gen[at_source]):
        names = listed(elements.described("gen", idle.index))
        create_sgens(net, idle.bus.to_numpy(), (idle.p_mw * idle.scaling).to_numpy())
        yield f"a source holds the voltage there, so only the active power counts of {names}."
    gen = net.gen = gen[~at_source].copy()
    if gen.empty:
        return

    low, high = _reactive_limits(gen)
    refuse(
        ~(low <= high) | np.isposinf(low) | np.isneginf(high),
        "has a lower reactive limit above its upper one. Correct them",
    )
    refuse(
        gen.reindex(columns=["reactive_capability_curve"]).iloc[:, 0].eq(True),
        "has a reactive_capability_curve, which needs Python objects. Set min_q_mvar and "
        "max_q_mvar for its p_mw, and clear that flag",
    )
    refuse(
        gen.vm_pu.groupby(_places(net)).transform("nunique") > 1,
        "hold one bus at different voltages. Give them the same setpoint",
    )
    names = listed(elements.described("gen", gen.index), most=5)
    note = f"voltage control by {names}: the active power stays as saved, also under a profile."
    if np.isfinite([low, high]).any():
        note += " Reactive limits apply, which a plain runpp or runpf leaves aside."
    yield note


def _places(net: Any) -> Indices:
    return np.asarray(topology.fused_groups(net)[net.bus.index.get_indexer(net.gen.bus)])


def _reactive_limits(gen: Any) -> tuple[Any, Any]:
    limits = gen.reindex(columns=["min_q_mvar", "max_q_mvar"]).astype(np.float64)
    return limits.min_q_mvar.fillna(-np.inf), limits.max_q_mvar.fillna(np.inf)
