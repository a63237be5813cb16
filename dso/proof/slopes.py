"""How each target's worst value moves with the ends of the box. This steers; it proves nothing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from dso.proof.cases import Cases
from dso.proof.enclosure import Enclosure
from dso.proof.linear_bound import sensitivities
from dso.proof.region import Box, Region, dot
from dso.proof.state import State
from grid_model.tree import Floats, Indices, Mask

PRECISION = 1e-5
LEAST_SIZE_MW = 1e-6


@dataclass(frozen=True)
class Slopes:
    """A matrix with a column for each lower end, then for each upper end.

    In depth-first order, the DERs of a subtree are neighbours and most rows are flat across them.
    So a row is stored as its steps, and takes as much memory as its path is long.
    """

    steps: sparse.csr_array
    order: Indices
    """The ends, depth first."""

    @classmethod
    def none(cls, nodes: Indices) -> Self:
        order = np.argsort(nodes, kind="stable")
        return cls(sparse.csr_array((0, 2 * len(nodes))), np.append(order, order + len(nodes)))

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.steps.T

    def __len__(self) -> int:
        return int(self.steps.shape[0])

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return type(self)(self.steps[rows], self.order)

    def __matmul__(self, sizes: Floats) -> Floats:
        return np.asarray(self.steps @ sizes[self.order[::-1]].cumsum()[::-1])

    def weighted_sum(self, weights: Floats) -> Floats:
        """Of the rows."""
        sums = np.empty(len(self.order))
        sums[self.order] = (self._by_column @ weights).cumsum()
        return np.maximum(sums, 0)

    def divided(self, divisors: Floats) -> Self:
        return type(self)(sparse.diags_array(1 / divisors) @ self.steps, self.order)

    def above(self, other: Self) -> Self:
        return type(self)(sparse.vstack([self.steps, other.steps], format="csr"), self.order)

    def dense(self) -> Floats:
        rows = self.steps.toarray().cumsum(axis=1)[:, np.argsort(self.order)]
        return np.where(rows > 1e-12 * rows.max(axis=1, keepdims=True), rows, 0.0)


def box_slopes(
    cases: Cases, witness: State, region: Region, enclosure: Enclosure, box: Box
) -> Slopes:
    """One row a case: the rise for each MW that an end moves out."""
    price = sensitivities(cases, witness, np.full(len(cases.targets), PRECISION)).price
    per_p, per_lost_q = dot(price, cases.region.direction), np.maximum(-price[1], 0)
    tree, origin = region.tree, cases.origin

    def hosted(values: Floats) -> Floats:
        """Sum over the DERs at each position, and in the subtrees that are folded into it."""
        below = tree.subtree_sum(tree.by_node(box.nodes, values))[origin]
        return below - cases.tree.child_sum(below)

    # A DER in a folded subtree reaches its host less the losses on the way.
    flow, ratio = enclosure.flow[0], region.usual_q_per_p
    halves = []
    for sign, sizes, end, v in (
        (-1, LEAST_SIZE_MW - box.p.lo, flow.lo, enclosure.v.lo),
        (1, LEAST_SIZE_MW + box.p.hi, flow.hi, enclosure.v.hi),
    ):
        l_per_p = 2 * end * (1 + ratio**2) / v
        arriving = np.exp(-tree.path_sum(np.clip(region.z[0] * l_per_p, -0.5, 0.5)))
        sets_the_loss = np.abs(end) >= flow.magnitude
        lost_q = tree.path_sum(sign * region.z[1] * l_per_p * sets_the_loss)
        total = hosted(sizes)
        weight = (total > LEAST_SIZE_MW / 2) / np.maximum(total, LEAST_SIZE_MW / 2)
        mean_arriving = weight * hosted(sizes * arriving[box.nodes]) / arriving[origin]
        mean_lost_q = weight * (hosted(sizes * lost_q[box.nodes]) - total * lost_q[origin])
        by_p = np.maximum(sign * per_p, 0) * mean_arriving
        halves.append(by_p + per_lost_q * np.maximum(mean_lost_q, 0))
    return _as_steps(cases, tree.end[origin], box.nodes, np.array(halves))


def _as_steps(cases: Cases, subtree_end: Indices, nodes: Indices, slopes: Floats) -> Slopes:
    """Along the sorted DERs, a row steps up on entering a subtree and back on leaving it."""
    tree, count = cases.tree, len(nodes)
    first, stop = np.searchsorted(np.sort(nodes), [cases.origin, subtree_end])
    has_ders = first < stop
    step = (slopes - np.where(tree.is_root, 0, slopes[:, tree.parent]))[:, has_ders].ravel()
    columns = np.array([first, first + count, stop, stop + count])[:, has_ders].ravel()
    rows = np.tile(tree.tree_of[has_ders], 4)
    shape = len(cases.targets), 2 * count + 1
    steps = sparse.csr_array((np.append(step, -step), (rows, columns)), shape=shape)
    return Slopes(steps[:, :-1], Slopes.none(nodes).order)
