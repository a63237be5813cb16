"""The limits as functions of the tree's state, and those that hold without further work."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dso.interval import Interval
from dso.proof.enclosure import Enclosure, voltages
from dso.proof.region import Region, both_rows, dot, rows_of
from dso.targets import Targets, voltage_limits
from feederflex_base.arrays import Floats, Mask
from grid_model.distflow.feeder import Feeder
from grid_model.distflow.flow import Flow

ASSUMED_BEYOND = 0.004
"""How far the assumed range of v reaches beyond the limits, so that they lie inside it."""


@dataclass(frozen=True)
class TreeTargets(Targets):
    """A current's target with sign 1 counts P only while it is exported, the other on import."""

    offset: Floats

    @classmethod
    def on(cls, feeder: Feeder) -> Self:
        """Here a current's `node` is that of its branch."""
        plain, ratings = Targets.of(feeder), feeder.ratings
        voltages, offset = 2 * feeder.tree.size, rows_of(ratings.offset)
        node = np.concatenate([plain.node[:voltages], ratings.node, ratings.node]).astype(np.intp)
        offset = np.hstack([np.zeros((2, voltages)), offset, offset])
        return cls(node, plain.sign, plain.limit, plain.rating, plain.number, offset)

    def counted(self, power: Floats) -> Floats:
        """The part of a terminal's power that each current target counts."""
        return np.array([self.sign * np.maximum(self.sign * power[0], 0), power[1]])

    def values(self, flow: Floats, v: Floats) -> Floats:
        """From the state at each target's own node."""
        power = self.counted(flow + self.offset * v)
        current = dot(power, power) / (v * self.limit) - 1
        return np.where(self.is_current, current, self.sign * (v - self.limit))

    def values_in(self, flow: Flow) -> Floats:
        return self.values(np.array([flow.P, flow.Q])[:, self.node], flow.v[self.node])


def assumed_voltages(feeder: Feeder) -> Interval:
    limits, is_source = voltage_limits(feeder), feeder.tree.is_root
    return Interval(
        np.where(is_source, 1.0, limits.lo * (1 - ASSUMED_BEYOND)),
        np.where(is_source, 1.0, limits.hi * (1 + ASSUMED_BEYOND)),
    )


def cheap_bounds(
    targets: TreeTargets, region: Region, enclosure: Enclosure, rise: Interval
) -> Floats:
    """An upper bound on every target of the feeder, from the enclosure alone."""
    # Not enclosure.v: that was cut to the assumed range, which is what has to be shown.
    swept = voltages(region, rise)[targets.node]
    v = enclosure.v[targets.node]
    power = (enclosure.flow[:, targets.node] + v.times(targets.offset)).map(targets.counted)
    current = both_rows(power.magnitude**2) / (v.lo * targets.limit) - 1
    return np.where(targets.is_current, current, swept.plus(-targets.limit).largest(targets.sign))


def implied(targets: TreeTargets, region: Region, rise: Interval) -> Mask:
    """The voltage targets that hold if a neighbour's does, since the drop between them is known.

    Upper limits lean on the parent and lower limits on a child, so no chain of them is a circle.
    """
    size = region.tree.size
    v_max, v_min = targets.limit[:size], targets.limit[size : 2 * size]
    child = np.flatnonzero(~region.tree.is_root)
    parent = region.tree.parent[child]
    most = rise.hi[child]
    follows = np.zeros(len(targets), dtype=bool)
    follows[child] = v_max[parent] + most <= v_max[child]
    follows[size + parent[v_min[child] - most >= v_min[parent]]] = True
    return follows
