"""Gathers commands and setpoints into what every DER injects at each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from feederflex_base.arrays import Floats, Indices
from grid_sim.holdings import Holdings, injections_of
from protocol.codec import Dropped
from protocol.messages import Capacities, Command, Plan, Setpoints
from protocol.timing import Timing


@dataclass(slots=True)
class Frame:
    """One step in every lane."""

    step: int
    injections: Floats
    """By lane, then p_mw, q_mvar and q_slope_mvar, then node."""
    given: NDArray[np.bool_]
    """For each node, whether its host's setpoint for this step has come."""
    answered: int = 0
    p_ref_mw: dict[str, float] = field(default_factory=dict)
    """By aggregator."""
    failed_lanes: set[str] = field(default_factory=set)
    capacities: Capacities | None = None
    strays: list[tuple[int, Floats]] = field(default_factory=list)
    """Other moments of the step at which a lane was outside its ranges, each with its lane."""


class Collector:
    """In lock step, a step is closed once it is complete; in real time, when its time is up.

    In real time the injections are what `holdings` has for the devices, whatever their labels.
    """

    def __init__(
        self,
        plan: Plan,
        lanes: Sequence[str],
        timing: Timing,
        signals_mw: Mapping[str, Floats],
        hold_s: float | None = None,
    ) -> None:
        """`signals_mw` stand in for commands that do not come, and repeat if they are short.

        What `add_setpoints` puts into `holdings` lasts at most `hold_s`, whatever it says itself.
        """
        self._hold_steps = timing.steps if hold_s is None else timing.steps_within(hold_s)
        self.next_step = 0
        self._lanes, self._timing, self._signals_mw = lanes, timing, signals_mw
        self._buses = [node.bus for node in plan.nodes]
        self._idle = np.zeros((len(lanes), 3, len(self._buses)))
        self._idle[:, 1], self._idle[:, 2] = plan.curve.q_offset_mvar, plan.curve.q_slope_mvar
        # Frames share these until a part of the fleet answers, which saves two arrays a step.
        self._nobody, self._everybody = (np.full(len(self._buses), each) for each in (False, True))
        self._open: dict[int, Frame] = {}
        self.holdings = Holdings(plan, lanes, timing, self._idle)

    def add_command(self, command: Command, horizon: int) -> None:
        """Steps from `horizon` on are too early. Raises `Dropped`, as `add_setpoints` does."""
        if command.aggregator not in self._signals_mw:
            raise Dropped("foreign")
        frames = self._frames(command, horizon)
        if not frames:
            raise Dropped("late" if self._timing.speed else "duplicate")
        frames = [frame for frame in frames if command.aggregator not in frame.p_ref_mw]
        if not frames:
            raise Dropped("duplicate")
        for frame in frames:
            row = frame.step - command.first_step
            frame.p_ref_mw[command.aggregator] = command.p_ref_mw[row]
            for name, lane in command.lanes.items():
                if lane.values[row] is None:
                    frame.failed_lanes.add(name)

    def add_setpoints(
        self, setpoints: Setpoints, columns: Indices, horizon: int, *, held: bool = False
    ) -> None:
        """`held` says that the caller has given them to `holdings`, with their time of arrival."""
        frames = self._frames(setpoints, horizon)
        if self._timing.speed and not held:
            until = min(setpoints.valid_until_step, setpoints.end_step - 1 + self._hold_steps)
            limited = setpoints.model_copy(update={"valid_until_step": until})
            self.holdings.add(limited, setpoints.first_step)
        if not frames and self._timing.speed:
            raise Dropped("late")
        whole = len(columns) == len(self._buses)
        frames = [f for f in frames if not (f.answered and (whole or f.given[columns].any()))]
        if not frames:
            raise Dropped("duplicate")
        for frame in frames:
            if whole:
                frame.given = self._everybody
            else:
                if not frame.answered:
                    frame.given, frame.injections = self._nobody.copy(), self._idle.copy()
                frame.given[columns] = True
            frame.answered += len(columns)
        if self._timing.speed:
            return
        injections = injections_of(setpoints, self._lanes)
        if whole:
            injections = injections.take(columns.argsort(), axis=-1)
        for frame in frames:
            if whole:
                frame.injections = injections[frame.step - setpoints.first_step]
            else:
                frame.injections[:, :, columns] = injections[frame.step - setpoints.first_step]

    def all_answered(self, step: int) -> bool:
        return step in self._open and self._open[step].answered == len(self._buses)

    def complete(self) -> bool:
        """Whether everything for the next step has come."""
        step = self.next_step
        return self.all_answered(step) and len(self._open[step].p_ref_mw) == len(self._signals_mw)

    def lacking(self) -> tuple[list[str], list[str]]:
        """The aggregators and the nodes that the next step waits for."""
        frame = self._open.get(self.next_step) or self._blank(self.next_step)
        return (
            [name for name in self._signals_mw if name not in frame.p_ref_mw],
            [self._buses[column] for column in np.flatnonzero(~frame.given)],
        )

    def close(self, capacities: Capacities | None = None) -> Frame:
        """Settle the next step with what has come."""
        step = self.next_step
        frame = self._open.pop(step, None) or self._blank(step)
        self.next_step += 1
        frame.capacities = capacities
        if self._timing.speed:
            frame.injections, frame.strays = self.holdings.close(step, capacities)
        elif not frame.answered:
            frame.injections = self._idle.copy()
        # The order of arrival must not reach the results.
        told = frame.p_ref_mw
        frame.p_ref_mw = {
            name: told[name] if name in told else float(signal_mw[step % len(signal_mw)])
            for name, signal_mw in self._signals_mw.items()
        }
        return frame

    def _frames(self, block: Command | Setpoints, horizon: int) -> list[Frame]:
        if block.end_step > horizon:
            raise Dropped("early")
        steps = range(max(block.first_step, self.next_step), block.end_step)
        for step in steps:
            if step not in self._open:
                self._open[step] = self._blank(step)
        return [self._open[step] for step in steps]

    def _blank(self, step: int) -> Frame:
        return Frame(step, self._idle, self._nobody)
