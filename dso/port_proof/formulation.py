"""The port model behind the search and the proof."""

from dataclasses import dataclass

import numpy as np

from dso.box import Box
from dso.port_proof.prover import PortProver
from dso.port_proof.scout import Scout
from dso.port_proof.space import Space
from feederflex_base.arrays import Floats
from grid_model.ports.circuit import PortModel
from grid_model.ports.flow import Jacobian

UPDATES = 60
FAR_FROM_FULL = 0.3
LEAST_ROOM_PU, LEAST_RATING_SHARE = 0.002, 0.02
LARGEST_SHIFT_PU = 0.2
"""Of a DER's own phasor. Well past this a feeder collapses, whatever its limits say."""


@dataclass(frozen=True)
class PortFormulation:
    feeder: PortModel

    def prover(self, box: Box) -> PortProver:
        return PortProver(self.feeder, box)

    def scout(self, box: Box) -> Scout:
        return Scout(self.feeder, box)

    def values(self, box: Box, p_mw: Floats) -> Floats:
        space = Space(self.feeder, box)
        return space.values(_solved(space, p_mw).V, space.targets.number)

    def first_sizes(self, idle: Box, cap: Floats, weights: Floats) -> Floats:
        """Near the best for the log objective, on the linear model at rest."""
        space = Space(self.feeder, idle)
        rows = _fullest_rows(space, _solved(space, idle.p.lo))
        # Each row's price is multiplied by how full it is, which settles at the optimum.
        price, sizes = np.ones(len(rows)), cap
        for update in range(UPDATES):
            if update == UPDATES // 10:
                kept = rows @ sizes > FAR_FROM_FULL
                rows, price = rows[kept], price[kept]
            sizes = np.minimum(cap, weights / np.maximum(price @ rows, 1e-12))
            price = np.maximum(price * (rows @ sizes), 1e-12)
        return np.asarray(sizes)


def _solved(space: Space, p_mw: Floats) -> Jacobian:
    system = space.system
    power = space.power(np.append(p_mw, np.zeros(len(space.x.lo) - space.ders)))
    return Jacobian(system.ports, system.ports.solve(power, system.reference), power)


def _fullest_rows(space: Space, jacobian: Jacobian) -> Floats:
    """The share of a limit's room that each MW takes, for the limits that some end meets first."""
    system, targets = space.system, space.targets
    least = np.where(targets.is_current, LEAST_RATING_SHARE * np.sqrt(targets.limit), LEAST_ROOM_PU)

    rates = system.rates_for(jacobian, space.per_mw)
    weights = targets.sign / np.maximum(space.rooms(jacobian.V, targets.number), least)
    first = np.unique(rates.fullest(space.row, weights))
    shifts = rates.shifts[np.unique(rates.shifts.argmax(axis=0))] / LARGEST_SHIFT_PU
    return np.vstack([rates.of_ends(space.row[first], weights[first]), np.kron(np.eye(2), shifts)])
