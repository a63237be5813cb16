"""Judges closed steps in every lane, and keeps the run's figures."""

from collections.abc import Sequence
from dataclasses import replace
from math import fsum, isfinite
from typing import Any

import numpy as np

from feederflex_base import RunError
from feederflex_base.arrays import Floats
from grid_sim.collector import Frame
from grid_sim.judge import Judge, Lanes
from grid_sim.judge.verdict import Dispatch
from grid_sim.recording.figures import LaneFigures, OfferFigures, Outcome, finite
from grid_sim.recording.series import FurtherSeries
from protocol.messages import Capacities, Plan, State
from protocol.parts import NOTHING, LaneSnapshot, LaneState, Span
from protocol.timing import Timing


class Simulation:
    def __init__(self, judge: Judge, plan: Plan, lanes: Sequence[str], timing: Timing) -> None:
        self.steps = 0
        self._judge, self._plan, self._timing = judge, plan, timing
        self._figures = {lane: LaneFigures(timing.step_s) for lane in lanes}
        self._further = FurtherSeries(judge)
        self._lanes = Lanes(judge, len(lanes))
        self._offers = {node.aggregator: OfferFigures() for node in plan.nodes}
        aggregators = np.array([node.aggregator for node in plan.nodes])
        self._fleets = {name: aggregators == name for name in self._offers}
        self._latest: Sequence[Outcome] = ()
        self._capacities: Capacities | None = None
        self._band = NOTHING
        self._certified: bool | None = None
        self._method: str | None = None
        self._steps_without_ranges = 0

    def advance(self, frames: Sequence[Frame]) -> list[Outcome]:
        """The outcomes, by step and then by lane."""
        dispatches = [
            Dispatch(self._timing.time_s(frame.step), *injections)
            for frame in frames
            for injections in frame.injections
        ]
        judged = self._lanes.judge(dispatches)
        rows = self._further.of(judged)
        steps = zip(judged, rows, strict=True)
        outcomes = []
        for frame in frames:
            in_range = self._note_offers(frame)
            p_ref_mw = fsum(frame.p_ref_mw.values())
            for lane, figures in self._figures.items():
                (dispatch, verdict, _), further = next(steps)
                p_mw = fsum(dispatch.p_mw.tolist())
                outcome = Outcome(
                    frame.step, lane, p_ref_mw, p_mw, self._band, dispatch, verdict, further
                )
                figures.add(outcome, in_range, lane in frame.failed_lanes)
                outcomes.append(outcome)
        if names := self._further.names:
            for index, figures in enumerate(self._figures.values()):
                figures.add_further(names, rows[index :: len(self._figures)])
        self.steps += len(frames)
        self._latest = outcomes[-len(self._figures) :]
        return outcomes

    def state(self, outcomes: Sequence[Outcome]) -> State:
        """The message for what `advance` has just returned."""
        count = len(self._figures)
        steps = outcomes[::count]
        return State(
            first_step=steps[0].step,
            p_ref_mw=[outcome.p_ref_mw for outcome in steps],
            p_min_mw=[outcome.band.p_min_mw for outcome in steps],
            p_max_mw=[outcome.band.p_max_mw for outcome in steps],
            lanes={
                lane: self._lane_state(outcomes[index::count])
                for index, lane in enumerate(self._figures)
            },
        )

    def snapshots(self) -> dict[str, LaneSnapshot]:
        return {outcome.lane: _snapshot(outcome) for outcome in self._latest}

    def worst_steps(self) -> dict[str, LaneSnapshot]:
        """Each lane's worst step, as the network's own tool has it."""
        return {
            lane: _snapshot(replace(worst, verdict=self._judge.judge_by_reference(worst.dispatch)))
            for lane, figures in self._figures.items()
            if (worst := figures.worst)
        }

    def confirm(self) -> None:
        """Raises RunError unless the network's own tool shares the verdict on each worst step."""
        for lane, worst in self.worst_steps().items():
            if worst.admissible != (self._figures[lane].violations == 0):
                raise RunError(
                    f"pandapower and {self._judge.engine} disagree on step {worst.step} of "
                    f"{lane}. Run it again with --engine pandapower."
                )

    def summary(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "steps_planned": self._timing.steps,
            "step_s": self._timing.step_s,
            "speed": self._timing.speed,
            "engine": self._judge.engine,
            "method": self._method,
            "certified": bool(self._certified),
            "steps_without_ranges": self._steps_without_ranges,
            "aggregators": {
                name: {"signal": self._plan.signals.get(name), **offer.summary()}
                for name, offer in self._offers.items()
            },
            "strategies": {
                lane: {**figures.summary(), "guarded": lane not in self._plan.unguarded}
                for lane, figures in self._figures.items()
            },
        }

    def _note_offers(self, frame: Frame) -> bool:
        """Returns whether every aggregator's signal is within its offer."""
        if frame.capacities is not self._capacities:
            self._adopt(frame.capacities)
        totals = frame.capacities.totals if frame.capacities else {}
        self._steps_without_ranges += frame.capacities is None
        within = [
            offer.add(frame.p_ref_mw[name], totals.get(name, NOTHING))
            for name, offer in self._offers.items()
        ]
        return all(within)

    def _adopt(self, capacities: Capacities | None) -> None:
        self._capacities, self._band = capacities, NOTHING
        if capacities:
            self._method = capacities.method
            self._certified = capacities.certified and self._certified is not False
            self._band = Span(
                p_min_mw=fsum(node.p_min_mw for node in capacities.nodes),
                p_max_mw=fsum(node.p_max_mw for node in capacities.nodes),
            )

    def _lane_state(self, outcomes: Sequence[Outcome]) -> LaneState:
        verdicts, last = [outcome.verdict for outcome in outcomes], outcomes[-1]
        further = zip(*[outcome.further for outcome in outcomes], strict=True)
        return LaneState(
            p_total_mw=[outcome.p_total_mw for outcome in outcomes],
            v_min_pu=[finite(verdict.v_min_pu) for verdict in verdicts],
            v_max_pu=[finite(verdict.v_max_pu) for verdict in verdicts],
            max_loading=[finite(verdict.max_loading) for verdict in verdicts],
            admissible=[verdict.admissible for verdict in verdicts],
            violations=self._figures[last.lane].violations,
            delivered_mw={
                name: fsum(last.dispatch.p_mw[fleet].tolist())
                for name, fleet in self._fleets.items()
            },
            further={
                name: [value if isfinite(value) else None for value in values]
                for name, values in zip(self._further.names, further, strict=True)
            },
        )


def _snapshot(outcome: Outcome) -> LaneSnapshot:
    verdict = outcome.verdict
    return LaneSnapshot(
        step=outcome.step,
        time_s=outcome.dispatch.time_s,
        p_ref_mw=outcome.p_ref_mw,
        converged=verdict.converged,
        admissible=verdict.admissible,
        excess=finite(verdict.excess),
        worst=verdict.worst,
        voltages_pu=_rounded(verdict.voltages_pu),
        loadings=_rounded(verdict.loadings),
        p_mw=outcome.dispatch.p_mw.tolist(),
        q_mvar=_rounded(verdict.q_mvar),
    )


def _rounded(values: Floats) -> list[float | None]:
    """Eight decimals are well inside the judge's tolerance, and halve a large feeder's message."""
    return [finite(value) for value in values.round(8).tolist()]
