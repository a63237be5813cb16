"""One copy of the network for each target, all laid end to end so that numpy sweeps them at once.

A copy always holds the path from the source to its target. On a large feeder, what hangs off
that path is folded into the interval of power that it can deliver:

    source ── a ─┬─ b ─┬─ target            source ── a ── b ── target
                 c     d ── e         ->              ↑    ↑
                                                     [c] [d, e]
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dso.interval import Interval
from dso.proof.enclosure import Enclosure, delivered, unmatched_q
from dso.proof.region import Region, reactive_only
from dso.proof.rows import ranges, take
from dso.proof.targets import TreeTargets
from feederflex_base.arrays import Floats, Indices, Mask
from grid_model.distflow.tree import Tree


@dataclass(frozen=True)
class Cases:
    """Case i is tree i of `region`, and is about target i."""

    region: Region
    enclosure: Enclosure
    targets: TreeTargets
    at: Indices
    """The position of each target's node in `region`."""
    origin: Indices
    """The feeder node that each position is a copy of."""

    @classmethod
    def of(cls, region: Region, enclosure: Enclosure, targets: TreeTargets, shared: Mask) -> Self:
        """Every copy keeps the `shared` nodes of its tree. Their parents must be shared too."""
        tree = region.tree
        keys = _kept(tree, targets.node, shared)
        origin = keys % tree.size
        first = keys - origin
        parent = np.searchsorted(keys, first + tree.parent[origin])
        copies = Tree(
            np.where(tree.is_root[origin], -1, parent),
            np.searchsorted(keys, first + tree.end[origin]),
        )
        local = replace(take(region, origin), tree=copies)
        if not shared.all():
            local = _with_folded(local, origin, region, enclosure)
        below = local.dispatch.map(copies.subtree_sum)
        at = np.searchsorted(keys, np.arange(len(targets)) * tree.size + targets.node)
        return cls(
            local, replace(take(enclosure, origin), dispatch_below=below), targets, at, origin
        )

    @property
    def tree(self) -> Tree:
        return self.region.tree

    def select(self, chosen: Indices) -> tuple[Self, Indices]:
        """The chosen cases, which may repeat, and where each of their positions came from."""
        tree = self.tree
        starts = tree.roots[chosen]
        index = ranges(starts, tree.end[starts])
        shift = np.arange(len(index)) - index
        copies = Tree(
            np.where(tree.is_root[index], -1, tree.parent[index] + shift), tree.end[index] + shift
        )
        selected = type(self)(
            replace(take(self.region, index), tree=copies),
            take(self.enclosure, index),
            take(self.targets, chosen),
            self.at[chosen] + shift[copies.roots],
            self.origin[index],
        )
        return selected, index

    def hosts(self, feeder_tree: Tree, nodes: Indices) -> Indices:
        """For each case and feeder node, the position that stands for it; -1 in another tree."""
        order = np.argsort(nodes)
        tree, columns = self.tree, len(nodes) + 1
        first = np.searchsorted(nodes[order], self.origin)
        stop = np.searchsorted(nodes[order], feeder_tree.end[self.origin])
        # Along the sorted nodes, the position steps up on entering a subtree and back on leaving.
        step = np.arange(tree.size) - tree.parent
        row, size = tree.tree_of * columns, len(self.targets) * columns
        steps = np.bincount(row + first, step, size) - np.bincount(row + stop, step, size)
        positions = steps.reshape(-1, columns).cumsum(axis=1).astype(np.intp) - 1
        return positions.take(np.argsort(order), axis=1)


def _kept(tree: Tree, nodes: Indices, shared: Mask) -> Indices:
    """The sorted keys  case · size + node  of all that the copies hold."""
    cases = np.arange(len(nodes))
    common = np.flatnonzero(shared)
    roots = tree.roots[tree.tree_of[nodes]]
    first, stop = np.searchsorted(common, roots), np.searchsorted(common, tree.end[roots])
    keys = [np.repeat(cases, stop - first) * tree.size + common[ranges(first, stop)]]
    while len(nodes):
        own = (nodes >= 0) & ~shared[nodes]
        cases, nodes = cases[own], nodes[own]
        keys.append(cases * tree.size + nodes)
        nodes = tree.parent[nodes]
    return np.sort(np.concatenate(keys))


def _with_folded(local: Region, origin: Indices, region: Region, enclosure: Enclosure) -> Region:
    """Add to each node what its children outside the copy deliver.

    Their active power joins the dispatch, and brings reactive power at the usual ratio with it.
    The rest of their reactive power, Q - ratio · P, is enclosed apart.
    """
    tree, ratio = region.tree, region.usual_q_per_p

    def outside(values: Floats) -> Floats:
        return np.asarray(tree.child_sum(values)[origin] - local.tree.child_sum(values[origin]))

    def folded(upward: Interval) -> Interval:
        return Interval.between(outside(upward.lo), outside(upward.hi))

    p = folded(delivered(enclosure.flow, region.z, enclosure.v)[0])
    q = folded(unmatched_q(region, enclosure.v, enclosure.l)) + region.uneven_q[origin]
    return replace(
        local,
        direction=np.array([local.direction[0], np.full(len(origin), ratio)]),
        dispatch=local.dispatch + p,
        other=local.other + q.map(reactive_only),
    )
