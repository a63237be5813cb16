"""The limits to prove, each as a function of the state that has to stay below zero."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dso.proof.enclosure import Enclosure, voltage_rise, voltages
from dso.proof.interval import Interval
from dso.proof.region import Region, both_rows, dot, rows_of
from grid_model.distflow import Flow
from grid_model.feeder import Feeder
from grid_model.tree import Floats, Indices, Mask

UNLIMITED_V = (0.5**2, 1.5**2)
"""The proof needs a range at every node, also where the user has set none."""
ASSUMED_BEYOND = 0.004
"""How far the assumed range of v reaches beyond the limits, so that they lie inside it."""


@dataclass(frozen=True)
class Targets:
    """A voltage target is  sign · (v - limit).  A current target is  l / limit - 1.

    Each rating gives two targets. The one with sign 1 counts P only while it is exported, the
    other only while it is imported; so the larger of the two is the real one.
    """

    node: Indices
    sign: Floats
    limit: Floats
    rating: Indices
    """The entry of `Feeder.ratings`; -1 for a voltage."""
    offset: Floats
    number: Indices
    """The position among all the targets of the feeder."""

    @classmethod
    def of(cls, feeder: Feeder) -> Self:
        """The upper voltage limits by node, then the lower ones, then the currents."""
        size, ratings, v = feeder.tree.size, feeder.ratings, _voltage_limits(feeder)
        nodes, entries = np.arange(size), np.arange(len(ratings.node))
        offset = rows_of(ratings.offset)
        return cls(
            node=np.concatenate([nodes, nodes, ratings.node, ratings.node]).astype(np.intp),
            sign=np.repeat([1.0, -1.0, 1.0, -1.0], [size, size, len(entries), len(entries)]),
            limit=np.concatenate([v.hi, v.lo, ratings.l_max, ratings.l_max]),
            rating=np.concatenate([np.full(2 * size, -1), entries, entries]),
            offset=np.hstack([np.zeros((2, 2 * size)), offset, offset]),
            number=np.arange(2 * size + 2 * len(entries)),
        )

    def __len__(self) -> int:
        return len(self.node)

    @property
    def is_current(self) -> Mask:
        return self.rating >= 0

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

    def name(self, index: int, feeder: Feeder) -> str:
        if self.rating[index] >= 0:
            return feeder.ratings.names[int(self.rating[index])]
        return f"voltage at {feeder.names[self.node[index]]}"

    def reading(self, values: Floats, feeder: Feeder) -> Floats:
        """Values as users read them: a voltage in pu, or a loading as a share of the rating."""
        v = feeder.v_scale[self.node] * (self.limit + self.sign * values)
        return np.sqrt(np.maximum(np.where(self.is_current, 1 + values, v), 0))

    def excess(self, values: Floats, feeder: Feeder) -> Floats:
        """How far beyond its limit each reading is."""
        beyond = self.reading(values, feeder) - self.reading(np.zeros(len(self)), feeder)
        return np.where(self.is_current, beyond, self.sign * beyond)


def assumed_voltages(feeder: Feeder) -> Interval:
    limits, is_source = _voltage_limits(feeder), feeder.tree.is_root
    return Interval(
        np.where(is_source, 1.0, limits.lo * (1 - ASSUMED_BEYOND)),
        np.where(is_source, 1.0, limits.hi * (1 + ASSUMED_BEYOND)),
    )


def cheap_bounds(targets: Targets, region: Region, enclosure: Enclosure) -> Floats:
    """An upper bound on every target of the feeder, from the enclosure alone."""
    # Not enclosure.v: that was cut to the assumed range, which is what has to be shown.
    swept = voltages(region, enclosure.flow, enclosure.l)[targets.node]
    v = enclosure.v[targets.node]
    power = (enclosure.flow[:, targets.node] + v.times(targets.offset)).map(targets.counted)
    current = both_rows(power.magnitude**2) / (v.lo * targets.limit) - 1
    return np.where(targets.is_current, current, swept.plus(-targets.limit).largest(targets.sign))


def implied(targets: Targets, region: Region, enclosure: Enclosure) -> Mask:
    """The voltage targets that hold if a neighbour's does, since the drop between them is known.

    Upper limits lean on the parent and lower limits on a child, so no chain of them is a circle.
    """
    size = region.tree.size
    v_max, v_min = targets.limit[:size], targets.limit[size : 2 * size]
    child = np.flatnonzero(~region.tree.is_root)
    parent = region.tree.parent[child]
    rise = voltage_rise(region, enclosure.flow, enclosure.l).hi[child]
    follows = np.zeros(len(targets), dtype=bool)
    follows[child] = v_max[parent] + rise <= v_max[child]
    follows[size + parent[v_min[child] - rise >= v_min[parent]]] = True
    return follows


def _voltage_limits(feeder: Feeder) -> Interval:
    lowest, highest = (v / feeder.v_scale for v in UNLIMITED_V)
    return Interval(
        np.where(feeder.v_min > 0, feeder.v_min, lowest),
        np.where(np.isfinite(feeder.v_max), feeder.v_max, highest),
    )
