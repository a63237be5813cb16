"""Dispatches in sequence, with the controls following them.

A step is judged at the positions that hold when it arrives. It then holds until the next one, and
the controls act on it at their own times, with a new load flow after each move.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from grid_model.network.controls import Sensor
from grid_sim.judge.judge import Judge, Measured
from grid_sim.judge.timers import timer_of
from grid_sim.judge.verdict import Dispatch, Verdict

LONG_HOLD_S = 1800.0
_SAME_TIME_S = 1e-6
_MOST_ROUNDS = 30
"""At one instant, as in pandapower. Controls that have no delay can hunt without end."""
_HOUR = Sensor("hour")


class Judged(NamedTuple):
    dispatch: Dispatch
    """With the positions at which it was judged."""
    verdict: Verdict
    operations: tuple[float, ...] = ()
    """How many steps each control has moved so far."""


class Lane:
    """One course of events, from where the controls settle under its first loads."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._timers = [timer_of(control) for control in judge.controls]
        self._goes_by_hour = any(_HOUR in control.sensors for control in judge.controls)
        self._positions = tuple(control.settled for control in judge.controls)
        self._operations = [0.0] * len(self._timers)
        self._held: tuple[Dispatch, Measured] | None = None
        self._sampled: Measured | None = None
        self._due_s = inf
        self._calm_steps = 0
        if idle := judge.before_the_run:
            idle = self.placed(idle)
            self.hold(idle, judge.judge_by_reference(idle), -LONG_HOLD_S)
            self.wait_until(0.0)
            self._operations = [0.0] * len(self._timers)

    def judge(self, dispatches: Sequence[Dispatch]) -> list[Judged]:
        """Steps are solved ahead, as if nothing moved, and those after a move are solved again."""
        placed: list[Dispatch] = []
        measured: list[Measured] = []
        operations: list[tuple[float, ...]] = []
        while (first := len(placed)) < len(dispatches):
            self.wait_until(dispatches[first].time_s)
            calm = dispatches[first + 1 : first + 1 + self._calm_steps // 2]
            before_a_move = (each for each in calm if each.time_s <= self._due_s)
            ahead = [self.placed(each) for each in (dispatches[first], *before_a_move)]
            for dispatch, flow in zip(ahead, self._judge.measure(ahead), strict=True):
                self.wait_until(dispatch.time_s)
                if dispatch.positions != self._positions:
                    break
                placed.append(dispatch)
                measured.append(flow)
                operations.append(self.hold(dispatch, flow, dispatch.time_s))
        return list(map(Judged, placed, self._judge.conclude(placed, measured), operations))

    def placed(self, dispatch: Dispatch) -> Dispatch:
        powers = dispatch.p_mw, dispatch.q_mvar, dispatch.q_slope_mvar
        return Dispatch(dispatch.time_s, *powers, self._positions, dispatch.idle_positions)

    def hold(self, dispatch: Dispatch, flow: Measured, now_s: float) -> tuple[float, ...]:
        """Returns the operations so far."""
        self._held = dispatch, flow
        self._calm_steps += 1
        # Controls at rest would make of the same flow what they made of it before.
        if flow is not self._sampled or self._due_s < inf or self._goes_by_hour:
            self._sample(dispatch, flow, now_s)
        return tuple(self._operations)

    def wait_until(self, time_s: float) -> None:
        """What is due at that very time comes after the step which arrives then."""
        before_s, rounds = -inf, 0
        while self._held and (now_s := self._due_s) < time_s - _SAME_TIME_S:
            before_s, rounds = now_s, rounds + 1 if now_s <= before_s else 0
            dispatch, flow = self._held
            if self._act(now_s):
                dispatch = self.placed(dispatch)
                (flow,) = self._judge.measure([dispatch])
                self._held, self._calm_steps = (dispatch, flow), 0
            if rounds < _MOST_ROUNDS:
                self._sample(dispatch, flow, now_s)

    def _act(self, now_s: float) -> bool:
        before, positions = self._positions, list(self._positions)
        for k, timer in enumerate(self._timers):
            while timer.due_s <= now_s + _SAME_TIME_S:
                position = timer.act(positions[k])
                self._operations[k] += abs(position - positions[k])
                positions[k] = position
        self._positions, self._sampled = tuple(positions), None
        self._note_what_is_due()
        return self._positions != before

    def _sample(self, dispatch: Dispatch, flow: Measured, now_s: float) -> None:
        """A failed flow gives nothing to measure."""
        if flow.converged:
            readings, self._sampled = flow.readings, flow
            if self._goes_by_hour:
                readings = {**readings, _HOUR: self._judge.hour_of(dispatch)}
            for timer, position in zip(self._timers, self._positions, strict=True):
                timer.sample(now_s, readings, position)
            self._note_what_is_due()

    def _note_what_is_due(self) -> None:
        self._due_s = min([timer.due_s for timer in self._timers], default=inf)


class Lanes:
    """A run's lanes. Under `no_worse`, one more shows how the controls move with no DER acting."""

    def __init__(self, judge: Judge, count: int) -> None:
        self._judge = judge
        self._lanes = [Lane(judge) for _ in range(count)]
        self._idle = Lane(judge) if judge.controls and judge.limits.no_worse else None

    def judge(self, dispatches: Sequence[Dispatch]) -> list[Judged]:
        """Both are by step, and then by lane."""
        if not self._judge.controls:
            return list(map(Judged, dispatches, self._judge.judge(dispatches)))
        count = len(self._lanes)
        if self._idle:
            steps = dispatches[::count]
            idle = self._idle.judge(
                [Dispatch(d.time_s, *np.zeros((2, len(d.p_mw)))) for d in steps]
            )
            dispatches = [
                replace(dispatch, idle_positions=idle[k // count].dispatch.positions)
                for k, dispatch in enumerate(dispatches)
            ]
        by_lane = [lane.judge(dispatches[k::count]) for k, lane in enumerate(self._lanes)]
        return [judged for step in zip(*by_lane, strict=True) for judged in step]

    def arriving(self, lane: int, dispatch: Dispatch) -> Dispatch:
        """The dispatch with the positions that it would meet as the lane's next step."""
        if self._idle:
            self._idle.wait_until(dispatch.time_s)
            dispatch = replace(dispatch, idle_positions=self._idle.placed(dispatch).positions)
        self._lanes[lane].wait_until(dispatch.time_s)
        return self._lanes[lane].placed(dispatch)


def judge_sequence(judge: Judge, dispatches: Sequence[Dispatch]) -> list[Judged]:
    """The reference's verdicts, where each dispatch holds until the controls have followed it.

    `time_s` only chooses the profile's row. To confirm a violation, give those that bring the
    controls to a position, and then the one that violates there.
    """
    lane, done = Lane(judge), []
    for k, dispatch in enumerate(dispatches):
        lane.wait_until(k * LONG_HOLD_S)
        placed = lane.placed(dispatch)
        verdict = judge.judge_by_reference(placed)
        done.append(Judged(placed, verdict, lane.hold(placed, verdict, k * LONG_HOLD_S)))
    return done
