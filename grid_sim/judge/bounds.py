"""Holds load flows against the limits."""

from dataclasses import dataclass
from itertools import repeat
from typing import Self

import numpy as np

from feederflex_base.arrays import Floats, Indices
from grid_model.limits import TOLERANCE
from grid_model.network.layout import Layout
from grid_sim.engines.flows import Flows, Injections
from grid_sim.judge.verdict import Verdict

NOT_CONVERGED = "the load flow did not converge"


@dataclass(frozen=True)
class Bounds:
    """The limit on each bus and branch. A loading of infinity means none."""

    elements: Layout
    v_min_pu: Floats
    v_max_pu: Floats
    loadings: Floats

    @classmethod
    def stated(cls, elements: Layout, thermal: bool) -> Self:
        loadings = np.full(len(elements.branch_labels), 1.0 if thermal else np.inf)
        return cls(elements, elements.v_min_pu, elements.v_max_pu, loadings)

    def widened(self, flows: Flows) -> "Bounds":
        """Move each limit that these flows pass to where they stand. Failed flows move none."""
        return Bounds(
            self.elements,
            np.fmin(self.v_min_pu, np.fmin.reduce(flows.voltages_pu)),
            np.fmax(self.v_max_pu, np.fmax.reduce(flows.voltages_pu)),
            np.fmax(self.loadings, np.fmax.reduce(flows.loadings)),
        )

    def verdicts(self, flows: Flows, injections: Injections, ders: Indices) -> list[Verdict]:
        """`ders` holds the position of each DER's bus."""
        voltages_pu, converged = flows.voltages_pu, flows.converged
        excess, worst = self._worst(flows)
        max_loading = np.fmax.reduce(flows.loadings, axis=1, initial=0.0)
        at_ders = voltages_pu[:, ders] ** 2 if flows.der_v_squared is None else flows.der_v_squared
        q_mvar = injections.q_mvar + injections.q_slope_mvar * at_ders
        arrays = q_mvar, voltages_pu, flows.loadings
        for array in arrays:
            # Equal dispatches may share one verdict.
            array.setflags(write=False)
        return list(
            map(
                Verdict,
                converged.tolist(),
                (excess <= TOLERANCE).tolist(),
                excess.tolist(),
                worst,
                voltages_pu.min(axis=1).tolist(),
                voltages_pu.max(axis=1).tolist(),
                np.where(converged, max_loading, np.nan).tolist(),
                flows.loss_mw.tolist(),
                flows.head_p_mw.tolist(),
                flows.head_q_mvar.tolist(),
                *arrays,
                repeat(None) if flows.unbalance is None else flows.unbalance.tolist(),
                flows.readings or repeat({}),
            )
        )

    def _worst(self, flows: Flows) -> tuple[Floats, list[str]]:
        voltages_pu, converged = flows.voltages_pu, flows.converged
        at_buses = np.maximum(self.v_min_pu - voltages_pu, voltages_pu - self.v_max_pu)
        at_branches = np.fmax(flows.loadings - self.loadings, -np.inf)
        excesses = np.hstack([at_buses, at_branches])
        limits = np.where(converged, excesses.argmax(axis=1), -1).tolist()
        names = {limit: self._name(limit) for limit in set(limits)}
        return np.where(converged, excesses.max(axis=1), np.inf), [names[k] for k in limits]

    def _name(self, limit: int) -> str:
        buses = self.elements.bus_labels
        if limit < 0:
            return NOT_CONVERGED
        if limit < len(buses):
            return f"voltage at {buses[limit]}"
        return self.elements.branch_labels[limit - len(buses)]
