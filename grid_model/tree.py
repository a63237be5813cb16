"""Sums along a forest in O(N), with no Python loop over its nodes."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Tree:
    """A forest in depth-first order, so that the subtree of node j is the slice j:end[j].

    0 ── 1 ─┬─ 2        parent = [-1, 0, 1, 1]
            └─ 3        end    = [ 4, 4, 3, 4]
    """

    def __init__(self, parent: Indices, end: Indices) -> None:
        self.parent = parent
        self.end = end
        self.size = len(parent)
        self.is_root: Mask = parent < 0
        self.roots: Indices = np.flatnonzero(self.is_root)

    @classmethod
    def from_parents(cls, parent: Indices) -> Self:
        """Build from each node's parent, -1 for a root. The order must be depth-first."""
        end = list(range(1, len(parent) + 1))
        for node, above in reversed(list(enumerate(parent.tolist()))):
            if above >= 0:
                end[above] = max(end[above], end[node])
        return cls(parent, np.array(end, dtype=np.intp))

    @cached_property
    def tree_of(self) -> Indices:
        """For each node, the position of its root in `roots`."""
        return np.cumsum(self.is_root, dtype=np.intp) - 1

    @cached_property
    def depth(self) -> Indices:
        return np.rint(self.path_sum(np.ones(self.size))).astype(np.intp) - 1

    def subtree_sum(self, values: Floats) -> Floats:
        """Sum over each node and all below it."""
        running = np.empty(self.size + 1)
        running[0] = 0.0
        np.cumsum(values, out=running[1:])
        return running[self.end] - running[:-1]

    def path_sum(self, values: Floats) -> Floats:
        """Sum over each node and all above it."""
        finished = np.bincount(self.end, values, self.size + 1)[:-1]
        return np.cumsum(values - finished)

    def tree_sum(self, values: Floats) -> Floats:
        """One sum a tree."""
        return np.add.reduceat(values, self.roots)
