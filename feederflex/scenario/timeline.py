"""Verify one interval after another, each from the positions that the earlier ones can leave."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from dso.capacities import NodeRange, Problem, box_of
from dso.controls.rolling import first_start, left_by, left_of
from dso.controls.search import Acting, positions_of
from dso.interval import Interval
from dso.verification import Reach, Verification
from feederflex.results.stated_box import StatedBox
from feederflex.scenario.sequences import SequenceVerifier, Stage

IDLE_BEFORE = "at earlier times for which no ranges are stated, the DERs count as idle."
_SAME_TIME_S = 1e-6


class Timeline:
    def __init__(
        self,
        verifier: SequenceVerifier,
        problem_of: Callable[[StatedBox], Problem],
        interval_s: float,
        stated: Sequence[StatedBox],
        covered: Sequence[Reach] = (),
    ) -> None:
        """`stated` are all the boxes of the file. `covered` are further positions to start from."""
        self._verifier, self._problem_of, self._interval_s = verifier, problem_of, interval_s
        self._waiting, self._covered = list(stated), covered
        self._passed: list[StatedBox] = []
        self._start: Interval | None = None
        self._known: dict[object, Verification] = {}
        self._notes: tuple[str, ...] = ()

    def verify(self, box: StatedBox) -> Verification:
        """Boxes have to come in the order of time."""
        while self._waiting and (earlier := self._waiting[0]).start_s < box.start_s:
            self._idle_until(self._waiting.pop(0))
            if not self._passed or earlier.start_s > self._passed[-1].start_s:
                self._pass(earlier)
        self._idle_until(box)
        problem, profile = self._problem_of(box), self._verifier.profile
        start = self._start_of(problem)
        if self._covered:
            start = start.hull(positions_of(self._covered))
        rows = profile and profile.rows_between(box.start_s, box.end_s)
        key = box.nodes, rows, start.lo.tobytes(), start.hi.tobytes()
        if key not in self._known:
            stages = [_stage(problem, each, box) for each in (*self._passed, box)]
            self._known[key] = self._verifier.verify(problem, stages, start)
        found = self._known[key]
        if self._waiting[1:]:
            closed, own = positions_of(found.controls), box_of(problem.nodes, box.nodes)
            self._start = left_of(problem, own, closed, box.end_s - box.start_s)
            self._passed.append(box)
        return replace(found, notes=found.notes + self._notes)

    def _idle_until(self, box: StatedBox) -> None:
        now_s = self._passed[-1].end_s if self._passed else 0.0
        while self._verifier.profile and now_s < box.start_s - _SAME_TIME_S:
            end_s = min(now_s + self._interval_s, box.start_s)
            self._pass(self._idle(replace(box, start_s=now_s, end_s=end_s)))
            now_s, self._notes = end_s, () if self._covered else (IDLE_BEFORE,)

    def _idle(self, box: StatedBox) -> StatedBox:
        p = self._problem_of(box).idle.p
        buses = (node.bus for node in box.nodes)
        return replace(box, nodes=tuple(map(NodeRange, buses, p.lo.tolist(), p.hi.tolist())))

    def _pass(self, box: StatedBox) -> None:
        problem = self._problem_of(box)
        own = box_of(problem.nodes, box.nodes)
        self._start = left_by(problem, own, self._start_of(problem), box.end_s - box.start_s)
        self._passed.append(box)

    def _start_of(self, problem: Problem) -> Interval:
        if self._start is None:
            return first_start(problem) if self._verifier.profile else Acting(problem, False).start
        return self._start


def _stage(problem: Problem, stated: StatedBox, last: StatedBox) -> Stage:
    """With the last one's buses, so that one judge serves for all."""
    by_bus = {node.bus: node for node in stated.nodes}
    nodes = [by_bus.get(node.bus, NodeRange(node.bus, 0.0, 0.0)) for node in last.nodes]
    return Stage(box_of(problem.nodes, nodes), stated.start_s, stated.end_s)
