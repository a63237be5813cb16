"""Linear limits on the ends of the box, one from each worst dispatch."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dso.formulation import Prover
from dso.slopes import Slopes
from feederflex_base.arrays import Floats, Indices, Mask

LEAST_ROOM = 1e-10
UNLIKE = 0.2
"""Two cuts that differ by this share of the room come from different dispatches."""
DENSE_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Cuts:
    """rows @ sizes ≤ 1, where sizes holds the lower ends' magnitudes, then the upper ends."""

    target: Indices
    rows: Slopes

    @classmethod
    def none(cls, nodes: Indices) -> Self:
        return cls(np.empty(0, np.intp), Slopes.none(nodes))

    @classmethod
    def at(cls, prover: Prover, sizes: Floats, values: Floats, held: Mask) -> tuple[Self, Indices]:
        """The tangent of each target that has a value, at the box that `prover` examined.

        Also gives the targets whose tangents are too flat to bring them back to their limits.
        """
        target, rows = prover.slopes(np.isfinite(values))
        value, is_current = values[target], prover.targets.is_current[target]
        # A current grows about linearly with the box, and its square does not.
        root = np.sqrt(np.maximum(1 + value, 1e-4))
        value = np.where(is_current, 2 * root * (root - 1), value)
        used = rows @ sizes
        # Far outside, a tangent can cut off even the empty box, which is known to be safe.
        room = np.maximum(used - value, np.where(held[target], 0, used / 10) + LEAST_ROOM)
        return cls(target, rows.divided(room)), target[value > 0.9 * used]

    def first_reached(self, sizes: Floats, together: bool) -> Indices:
        """For each end, the target that it would meet first if it grew, or -1.

        With `together`, all the ends of one half that have a size grow at once.
        """
        slack = np.maximum(1 - self.rows @ sizes, 0) + 1e-3
        reached, speed = np.full(len(sizes), -1), np.zeros(len(sizes))
        parts = 1 + len(self.rows) * len(sizes) // DENSE_ENTRIES
        for part in filter(len, np.array_split(np.arange(len(self.rows)), parts)):
            rates = self.rows[part].dense() / slack[part, None]
            if together:
                by_half = (rates * sizes).reshape(len(part), 2, -1).sum(axis=2)
                rates = np.where(sizes > 0, by_half.repeat(len(sizes) // 2, axis=1), rates)
            fastest = rates.max(axis=0)
            reached = np.where(fastest > speed, self.target[part][rates.argmax(axis=0)], reached)
            speed = np.maximum(speed, fastest)
        return reached

    def subset(self, kept: Mask) -> Self:
        return type(self)(self.target[kept], self.rows[kept])

    def __add__(self, other: Self) -> Self:
        return type(self)(np.concatenate([self.target, other.target]), self.rows.above(other.rows))

    def renewed(self, fresh: Self, sizes: Floats, by_heading: Mask) -> Self:
        """Add `fresh`. An old cut stays if it asks less here, since it guards another dispatch.

        Where `by_heading`, it also stays if it leans on other ends, however much it asks.
        """
        now = np.full(len(by_heading), np.inf)
        now[fresh.target] = fresh.rows @ sizes
        stays = self.rows @ sizes < now[self.target] - 1e-3
        if len(doubled := np.flatnonzero(~stays & by_heading[self.target])):
            place = np.zeros(len(by_heading), np.intp)
            place[fresh.target] = np.arange(len(fresh.target))
            twins = fresh.rows[place[self.target[doubled]]]
            stays[doubled] = np.abs(self.rows[doubled].dense() - twins.dense()) @ sizes > UNLIKE
        return self.subset(stays) + fresh
