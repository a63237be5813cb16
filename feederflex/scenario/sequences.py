"""Verify boxes while the controls act. A violation is a sequence that the user's tool confirms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dso.at_rest import held_notes
from dso.box import Box
from dso.capacities import Problem
from dso.controls.examination import Attempt, examine_acting
from dso.controls.search import Acting
from dso.interval import Interval
from dso.verification import Verification
from dso.verify import NO_SOLUTION
from feederflex.scenario.verification import Confirmer, known
from feederflex_base.arrays import Floats, Mask
from grid_sim.judge import Dispatch, judge_sequence

MOST_ROWS = 4


@dataclass(frozen=True)
class Stage:
    """One box, and the time for which it holds."""

    box: Box
    start_s: float = 0.0
    end_s: float = 0.0


class SequenceVerifier(Confirmer):
    def verify(self, problem: Problem, stages: Sequence[Stage], start: Interval) -> Verification:
        """The last stage is verified, from the positions that the others can leave."""
        acting = Acting(problem, self.limits.no_worse, start, steady=self.profile is None)
        positions, found, attempts = examine_acting(acting, stages[-1].box)
        notes, reach = held_notes(acting.held), acting.reach(positions)
        if found.proved:
            return Verification("certified", notes=notes, controls=reach)
        violations = (each for one in attempts for each in self._violations(problem, stages, one))
        excess, gap = known(found.worst_excess), known(found.bound_excess)
        result = next(violations, Verification("undecided", found.limit, excess, gap))
        return replace(result, notes=notes, controls=reach)

    def _violations(
        self, problem: Problem, stages: Sequence[Stage], attempt: Attempt
    ) -> Iterator[Verification]:
        """Under a profile its own rows are tried. Otherwise the suspect's loads hold throughout."""
        buses, last = [der.bus for der in problem.ders], stages[-1]
        injection = None if self.profile else attempt.suspect.injection
        judge, extra_load, drawn = self._trial(problem, injection, np.zeros(len(buses)))
        for at_s in self._moments(last):
            for history in attempt.histories:
                for before in _leading_up(stages, history, at_s):
                    steps = [*before, _dispatch(last.box, attempt.suspect.p_mw, at_s)]
                    of_ders = [replace(step, p_mw=step.p_mw + drawn.lo) for step in steps]
                    final, verdict, _ = judge_sequence(judge, of_ders)[-1]
                    if verdict.admissible:
                        continue
                    *earlier, own = (
                        dict(zip(buses, map(float, d.p_mw), strict=True)) for d in steps
                    )
                    names = (control.name for control in judge.controls)
                    yield Verification(
                        "violated",
                        verdict.worst if verdict.converged else NO_SOLUTION,
                        known(verdict.excess),
                        dispatch=own,
                        extra_load=extra_load,
                        before=tuple(earlier),
                        times_s=tuple(step.time_s for step in steps) if self.profile else (),
                        positions=dict(zip(names, map(float, final.positions), strict=True)),
                    )

    def _moments(self, stage: Stage) -> list[float]:
        if self.profile is None:
            return [stage.start_s]
        starts = self.profile.row_starts(stage.start_s, stage.end_s)
        chosen = np.unique(np.linspace(0, len(starts) - 1, MOST_ROWS).round().astype(int))
        return [max(float(starts[k]), stage.start_s) for k in chosen]


def _leading_up(
    stages: Sequence[Stage], history: Sequence[Mask], at_s: float
) -> Iterator[list[Dispatch]]:
    """With the history in the last interval, and with it in the one before."""

    def held(stage: Stage, corners: Sequence[Mask], time_s: float) -> list[Dispatch]:
        box = stage.box
        points = [np.where(corner, box.p.hi, box.p.lo) for corner in corners]
        return [_dispatch(box, p_mw, time_s) for p_mw in points]

    *earlier, last = stages
    calm = [_dispatch(each.box, each.box.p.nearest(0.0), each.start_s) for each in earlier]
    yield calm + held(last, history, at_s)
    if earlier and history:
        yield calm[:-1] + held(earlier[-1], history, earlier[-1].start_s)


def _dispatch(box: Box, p_mw: Floats, time_s: float) -> Dispatch:
    return Dispatch(time_s, p_mw, box.q_per_p * p_mw + box.q_offset, box.q_slope)
