"""Sums along a forest in O(N), with no Python loop over its nodes."""

from functools import cached_property
from typing import Self

import numpy as np

from feederflex_base.arrays import Floats, Indices, Mask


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

    def by_node(self, nodes: Indices, values: Floats | None = None) -> Floats:
        """Add up the values, or count the entries, at each node."""
        return np.asarray(np.bincount(nodes, values, self.size), dtype=np.float64)

    def subtree_sum(self, values: Floats) -> Floats:
        """Sum over each node and all below it. Like the others, it works along the last axis."""
        running = np.empty((*values.shape[:-1], self.size + 1))
        running[..., 0] = 0.0
        np.cumsum(values, axis=-1, out=running[..., 1:])
        sums: Floats = running.take(self.end, axis=-1)
        sums -= running[..., :-1]
        return sums

    def subtree_min(self, values: Indices) -> Indices:
        """The least of each node and all below it. This takes O(N · depth)."""
        slices = np.column_stack([np.arange(self.size), self.end]).ravel()
        return np.minimum.reduceat(np.append(values, 0), slices)[::2]

    def path_sum(self, values: Floats) -> Floats:
        """Sum over each node and all above it."""
        changes = values - self._scatter(self.end, values)
        return np.cumsum(changes, axis=-1, out=changes)

    def child_sum(self, values: Floats) -> Floats:
        """Sum over the children of each node."""
        return self._scatter(np.where(self.is_root, self.size, self.parent), values)

    def tree_sum(self, values: Floats) -> Floats:
        """One sum a tree."""
        return np.add.reduceat(values, self.roots, axis=-1)

    def tree_max(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values, self.roots, axis=-1)

    def _scatter(self, places: Indices, values: Floats) -> Floats:
        """Add up values by place, and drop those at the place just past the last node."""
        sums = np.empty(values.shape)
        for row in np.ndindex(values.shape[:-1]):
            sums[row] = np.bincount(places, values[row], self.size + 1)[:-1]
        return sums
