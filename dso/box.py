"""A box of dispatches, as the search and the proofs take it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dso.interval import Interval
from feederflex_base.arrays import Floats, Indices


@dataclass(frozen=True)
class Box:
    """Each DER's range in MW, and its rule q = q_per_p · p + q_offset + q_slope · V²."""

    nodes: Indices
    p: Interval
    q_per_p: Floats
    q_offset: Floats
    q_slope: Floats

    @property
    def has_curves(self) -> bool:
        """Whether any DER injects reactive power while its p is zero."""
        return bool(self.q_offset.any() or self.q_slope.any())

    def holds(self, other: Self) -> bool:
        """Whether the other has the same DERs and rule, and lies inside this one."""
        same = "nodes", "q_per_p", "q_offset", "q_slope"
        return all(np.array_equal(getattr(self, n), getattr(other, n)) for n in same) and bool(
            np.all((self.p.lo <= other.p.lo) & (other.p.hi <= self.p.hi))
        )

    def without_curves(self) -> Self:
        return replace(self, q_offset=0 * self.q_offset, q_slope=0 * self.q_slope)
