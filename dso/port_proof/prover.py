"""Examine a box on the port model, by narrowing and splitting it for each group of targets."""

import heapq
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dso.box import Box
from dso.formulation import ROUNDING, Effort, Goal
from dso.port_proof.cell import Cell
from dso.port_proof.expansion import Expansion, Plane, rough_bounds
from dso.port_proof.region import Region
from dso.port_proof.scout import Finder
from dso.port_proof.tasks import Doubts, Task, halves, tasks_for, worth_cutting
from feederflex_base.arrays import Floats, Indices, Mask
from grid_model.model import DivergedError
from grid_model.ports.circuit import PortModel

CELLS_A_ROUND = 30
"""With more for a small network, by the effort's positions."""
LEAST_POSITIONS = 400
"""A cell costs as much as one with so many voltages, however small the network."""
SLOW_PROGRESS = 0.75
LEADERS = 100
STEEPEST = 4
MOST_FAILED_ROOTS = 15
WIDEST_STEERED_ROOT = 0.02
"""Wider discs can barely hold themselves, and no smaller cell then narrows them."""


class PortProver(Finder):
    def __init__(self, feeder: PortModel, box: Box) -> None:
        super().__init__(feeder, box)
        self._roots: list[Cell] = []
        self.is_coarse = bool(self._centre and self._centre.is_crowded)
        with np.errstate(all="ignore"), suppress(DivergedError):
            if self._centre and (roots := _covering(self._centre)):
                self._roots = roots
                self.bound = np.max([rough_bounds(root, self.targets.number) for root in roots], 0)

    @property
    def solvable(self) -> bool:
        return bool(self._roots)

    def leaders(self, chosen: Mask, whole: bool = False) -> Mask:
        """Coarse bounds move together: the furthest out steer, with an even sample of the rest."""
        numbers = np.flatnonzero(chosen)
        if whole or not (self.is_coarse and self._roots) or len(numbers) <= 2 * LEADERS:
            return chosen
        centre = self._roots[0]
        room = -self._space.values(centre.jacobian.V, numbers, centre.point)
        ranked = numbers[np.argsort(-self.bound[numbers] / np.maximum(room, ROUNDING))]
        return np.isin(
            self.targets.number, np.r_[ranked[:LEADERS], ranked[:: len(ranked) // LEADERS]]
        )

    def refine(
        self, chosen: Mask, goal_for: Goal, tolerance: Floats, effort: Effort, whole: bool = False
    ) -> None:
        numbers, roots = np.flatnonzero(chosen), self._roots
        if not roots or not len(numbers):
            super().refine(chosen, goal_for, tolerance, effort)
            return
        self._goal_for, self._tolerance = goal_for, tolerance
        self._settled = np.full(len(chosen), -np.inf)
        """The bound on all the parts that are done with."""
        positions = max(len(self.feeder.names), LEAST_POSITIONS)
        cells = effort.rounds * (CELLS_A_ROUND + effort.positions // positions)
        with np.errstate(all="ignore"):
            self._begin(roots[0], numbers)
            bound = self.bound[numbers]
            tasks = sorted(task for root in roots for task in self._examine(root, numbers, bound))
            while tasks and cells:
                task = heapq.heappop(tasks)
                if (still := self._still_open(task.numbers, task.bound)).any():
                    cells -= 1
                    for following in self._carry_out(task, still):
                        heapq.heappush(tasks, following)
        for task in tasks:
            self._settle(task.numbers, task.bound)
        self.bound[numbers] = np.fmin(self.bound[numbers], self._settled[numbers])

    def _rates(self, numbers: Indices) -> Floats:
        """A coarse bound's excess over the worst value grows as the square of the box.

        A large one grows faster. Taken for a square, it would cut off far too much.
        """
        rates, space = super()._rates(numbers), self._space
        if not self.is_coarse:
            return rates
        shares = space.effects[: space.ders] / (space.effects @ space.x.width / 2)
        excess = np.nan_to_num((self.bound - self.worst)[numbers], posinf=0).clip(0)
        swing = rates @ np.tile(space.x.width[: space.ders], 2)
        faster = np.minimum(1 + 4 * excess / np.maximum(swing, 1e-300), STEEPEST)
        return rates + np.outer(excess * faster, np.tile(shares, 2))

    def _carry_out(self, task: Task, still: Mask) -> list[Task]:
        numbers, bound = task.numbers[still], task.bound[still]
        with suppress(DivergedError):
            if (cell := Cell(self._space, task.region, task.parent)).enclosure:
                self._note_centre(cell, numbers)
                return list(
                    self._examine(cell, numbers, np.fmin(bound, rough_bounds(cell, numbers)))
                )
        self._settle(numbers, bound)
        return []

    def _examine(self, cell: Cell, numbers: Indices, bound: Floats) -> Iterator[Task]:
        """Bound these targets on the cell, and give the parts of it that remain in doubt."""
        # At a root, each target needs its gradient.
        still = self._still_open(numbers, bound) | (cell in self._roots)
        numbers, bound = numbers[still], bound[still]
        doubts = [
            found
            for part, expansion, plane in self._expanded(cell, numbers, self._tolerance)
            if (found := self._doubts(cell, numbers[part], bound[part], expansion, plane))
        ]
        if doubts:
            yield from tasks_for(cell, Doubts(*map(np.concatenate, zip(*doubts, strict=True))))

    def _doubts(
        self, cell: Cell, numbers: Indices, bound: Floats, expansion: Expansion, plane: Plane
    ) -> Doubts | None:
        before, bound, x = bound, np.fmin(bound, plane.top), cell.x
        still = np.flatnonzero(self._still_open(numbers, bound))
        if not len(still) or not cell.half.any():
            self._settle(numbers, bound)
            return None
        numbers, bound, slope = numbers[still], bound[still], plane.slope[still]

        # Beyond these distances from the corner, the plane is below the goal.
        goal = self._goal_for(self.worst[numbers], numbers)
        self._settle(numbers, goal)
        slack = plane.top[still] - goal
        distance = slack[:, None] / np.abs(slope)
        distance = np.where(distance < 2, distance, 2.0)
        # Where a slope keeps its sign, the largest value lies at that end.
        left = slack / (before[still] - goal)
        if cell.is_crowded:
            # The plane's cut is the cheap way on. Sure signs are the last, since no split helps.
            left = np.minimum(left, SLOW_PROGRESS) if cell in self._roots else left
            sure, slow = np.zeros_like(slope), np.flatnonzero(~(left <= SLOW_PROGRESS))
            sure[slow] = expansion.sure_signs(still[slow])
            left *= 1 - np.abs(sure) @ cell.half / cell.half.sum()
        else:
            sure = expansion.sure_signs(still)
        distance, rising = np.where(sure, 0.0, distance), np.where(sure, sure, slope) > 0
        length = distance * cell.half
        lo = np.where(rising & (distance < 2), x.nearest(x.hi - length), x.lo)
        hi = np.where(~rising & (distance < 2), x.nearest(x.lo + length), x.hi)
        urgency = (bound - goal) / self._tolerance[numbers]
        found = Doubts(numbers, bound, urgency, lo, hi, slope, slack, left, plane.looseness[still])
        if not cell.is_crowded:
            return found
        found, hopeful = worth_cutting(cell, found)
        self._settle(numbers[~hopeful], bound[~hopeful])
        return Doubts._make(each[hopeful] for each in found)

    def _still_open(self, numbers: Indices, bound: Floats) -> Mask:
        still = ~(bound <= self._goal_for(self.worst[numbers], numbers))
        self._settle(numbers[~still], bound[~still])
        return still

    def _settle(self, numbers: Indices, bound: Floats) -> None:
        self._settled[numbers] = np.maximum(self._settled[numbers], bound)


def _covering(centre: Cell) -> list[Cell]:
    """Cells that cover the box and each hold a solution for all their points; else none."""
    roots, waiting, failed = [], [(centre.region, centre)], 0
    # A held voltage turns each error of its own into reactive power, so it needs smaller cells.
    most = MOST_FAILED_ROOTS * (8 if len(centre.jacobian.ports.steered) else 1)
    while waiting:
        cell = Cell(centre.space, *waiting.pop())
        may_split = most > MOST_FAILED_ROOTS and 2 * failed < most and len(cell.tracked)
        if may_split and cell.enclosure and cell.enclosure.e.max() > WIDEST_STEERED_ROOT:
            cell.enclosure = None  # Its halves find their own, rather than inherit it.
        if cell.enclosure:
            roots.append(cell)
        elif (failed := failed + 1) > most or not len(cell.tracked):
            return []
        else:
            reach = cell.half[cell.tracked] * np.abs(cell.S).max(axis=1)
            parts = halves(cell.x, int(cell.tracked[reach.argmax()]))
            waiting += [(Region.whole(part), cell) for part in parts]
    return roots
