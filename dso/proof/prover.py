"""Examine a box: prove its limits, find its worst dispatches, and tell how they move with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dso.box import Box
from dso.formulation import ROUNDING, Effort, Goal, Prover
from dso.interval import Interval
from dso.proof.cases import Cases
from dso.proof.enclosure import enclose, sweep_contracts
from dso.proof.refinement import Refined, refine
from dso.proof.region import Region
from dso.proof.rows import take
from dso.proof.slopes import box_slopes
from dso.proof.state import solve
from dso.proof.targets import TreeTargets, assumed_voltages, cheap_bounds, implied
from dso.slopes import Slopes
from feederflex_base.arrays import Floats, Indices, Mask
from grid_model.distflow.feeder import Feeder

SMALL_TREE = 400
"""Up to this many nodes a tree, each target gets them all."""
LOSSIEST, LOSSIEST_POSITIONS = 150, 100_000
"""How many more branches a voltage target gets on a larger tree, and all of them together."""
FORK_WHEN_WHOLE = 50
"""Where each target takes the whole tree, only forks above this many nodes get a leader."""
BATCH_POSITIONS = 100_000


@dataclass(frozen=True)
class Batch:
    cases: Cases
    refined: Refined


class TreeProver(Prover):
    feeder: Feeder
    targets: TreeTargets

    def __init__(self, feeder: Feeder, box: Box) -> None:
        self.feeder, self.box = feeder, box
        self.targets = TreeTargets.on(feeder)
        self.assumed_v = assumed_voltages(feeder)
        self.region = Region.of(feeder, box, self.assumed_v)
        # A wild box overflows. NaN then fails every comparison, so it proves nothing.
        with np.errstate(all="ignore"):
            is_large = feeder.tree.size > SMALL_TREE
            self.enclosure, rise = enclose(self.region, self.assumed_v, tight=is_large)
            self.bound = cheap_bounds(self.targets, self.region, self.enclosure, rise)
            self._implied = implied(self.targets, self.region, rise)
        self.worst = np.full(len(self.targets), -np.inf)
        self.batches: list[Batch] = []
        self._open_voltages = np.count_nonzero(self.unproved() & ~self.targets.is_current)

    def unproved(self, allowed: Floats | float = 0.0) -> Mask:
        return super().unproved(allowed) & ~self._implied

    @cached_property
    def solvable(self) -> bool:
        """Whether, once every limit is proved, each dispatch has one and only one solution."""
        region = self.region
        with np.errstate(all="ignore"):
            start, solved = solve(
                region, region.dispatch.nearest(0.0), region.other.middle, None, 1e-10
            )
            inside = np.abs(self.assumed_v.nearest(start.v) - start.v) < ROUNDING
            return bool(solved.all() and inside.all()) and sweep_contracts(region, self.enclosure)

    def leaders(self, chosen: Mask, whole: bool = False) -> Mask:
        """Every current, and below each fork towards a DER the voltage that is nearest."""
        tree = self.feeder.tree
        if tree.size <= SMALL_TREE:
            return chosen
        forks = tree.subtree_sum(tree.by_node(self.box.nodes)) > 0
        if whole:
            forks &= tree.end - np.arange(tree.size) >= FORK_WHEN_WHOLE
        leading = chosen & self.targets.is_current
        for first in 0, tree.size:
            numbers = first + np.flatnonzero(chosen[first : first + tree.size])
            numbers = numbers[np.argsort(-self.bound[numbers], kind="stable")]
            rank = np.full(tree.size, len(numbers))
            rank[numbers - first] = np.arange(len(numbers))
            best = tree.subtree_min(rank)[forks | tree.is_root]
            leading[numbers[best[best < len(numbers)]]] = True
        return leading

    def inherit(self, wider: Prover) -> None:
        if wider.feeder is self.feeder and wider.box.holds(self.box):
            self.bound = np.fmin(self.bound, wider.bound)
            self.worst = np.minimum(wider.worst, self.bound)

    def refine(
        self, chosen: Mask, goal_for: Goal, tolerance: Floats, effort: Effort, whole: bool = False
    ) -> None:
        with np.errstate(all="ignore"):
            for numbers, shared in self._in_batches(chosen, whole):
                cases = Cases.of(self.region, self.enclosure, take(self.targets, numbers), shared)
                refined = refine(cases, goal_for, tolerance, effort)
                self.bound[numbers] = np.fmin(self.bound[numbers], refined.bound)
                self.worst[numbers] = refined.worst
                self.batches.append(Batch(cases, refined))

    def slopes(self, chosen: Mask) -> tuple[Indices, Slopes]:
        numbers, rows = [np.empty(0, np.intp)], Slopes.none(self.box.nodes)
        for batch in self.batches:
            kept = np.flatnonzero(chosen[batch.cases.targets.number])
            if len(kept):
                cases, index = batch.cases.select(kept)
                witness = take(batch.refined.witness, index)
                numbers.append(cases.targets.number)
                rows = rows.above(box_slopes(cases, witness, self.region, self.enclosure, self.box))
        return np.concatenate(numbers), rows

    def witness(self, number: int) -> tuple[Floats, Floats]:
        batch = next(b for b in reversed(self.batches) if number in b.cases.targets.number)
        cases, index = batch.cases.select(np.flatnonzero(batch.cases.targets.number == number))
        state, tree = take(batch.refined.witness, index), self.feeder.tree
        hosts = cases.hosts(tree, np.arange(tree.size))[0]
        share = _share(cases.region.dispatch, state.dispatch)[hosts]
        loads = 2 * _share(cases.region.other, state.other)[:, hosts] - 1
        p = self.box.p.nearest(self.box.p.lo + share[self.box.nodes] * self.box.p.width)
        elsewhere = hosts < 0
        p = np.where(elsewhere[self.box.nodes], self.box.p.nearest(0.0), p)
        return p, np.where(elsewhere, 0.0, loads)

    def _groups(self, chosen: Mask, whole: bool) -> list[tuple[Mask, Mask]]:
        """TreeTargets, and the nodes that all their copies keep: the most detail that is cheap."""
        tree, is_current = self.feeder.tree, self.targets.is_current
        every = np.ones(tree.size, dtype=bool)
        for shared in every, tree.subtree_sum(tree.by_node(self.box.nodes)) > 0:
            if whole or tree.tree_sum(shared.astype(float)).max() <= SMALL_TREE:
                return [(chosen, shared)]
        # A folded branch may import and have the losses of its export at once. That matters to
        # voltages, and hardly to currents.
        voltages = chosen & ~is_current
        count = min(LOSSIEST, LOSSIEST_POSITIONS // max(1, voltages.sum(), self._open_voltages))
        loss = np.sqrt(self.region.z_squared) * self.enclosure.dispatch_below.width**2
        lossiest = tree.subtree_sum(tree.by_node(np.argsort(-loss)[:count])) > 0
        return [(voltages, lossiest), (chosen & is_current, ~every)]

    def _in_batches(self, chosen: Mask, whole: bool) -> Iterator[tuple[Indices, Mask]]:
        tree = self.feeder.tree
        for group, shared in self._groups(chosen, whole):
            numbers, nodes = np.flatnonzero(group), self.targets.node[group]
            sizes = tree.tree_sum(shared.astype(float))[tree.tree_of[nodes]] + tree.depth[nodes] + 1
            batch_of = np.cumsum(sizes) // BATCH_POSITIONS
            for batch in np.unique(batch_of):
                yield numbers[batch_of == batch], shared


def _share(interval: Interval, values: Floats) -> Floats:
    return np.asarray((values - interval.lo) / np.maximum(interval.width, 1e-300))
