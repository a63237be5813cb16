"""When a host's agents act on one aggregator's commands: in lock step, or by the clock."""

from collections import deque
from collections.abc import Iterable, Sequence
from math import floor, isfinite

from der_agent.agents import Agents, AgentSettings
from der_agent.outlook import Due, Outlook, coming, past
from protocol.codec import Dropped
from protocol.held_ranges import HeldRanges
from protocol.messages import Assignment, Command, Ranges, Setpoints
from protocol.parts import LARGEST, LaneCommand, LaneSetpoints, Release
from protocol.timing import Timing
from protocol.topics import INTERVALS_AT_ONCE

PATIENCE_STEPS = 0.5
"""How far into a step an agent waits for its command, before it goes on with the one before."""
STANDS_STEPS = 1 + PATIENCE_STEPS
"""So a setpoint can stand until this long after the start of its step."""


def usual_release(
    settings: AgentSettings, timing: Timing, ramps_mw_per_s: Iterable[float]
) -> Release:
    """How long devices with these ramps go on in real time, once their host is cut off."""
    held_steps = timing.steps_within(settings.command_timeout_s) + STANDS_STEPS
    return Release(
        hold_s=min(held_steps * timing.step_s + settings.clock_error_s, LARGEST),
        ramp_time_s=settings.ramp_time_s,
        ramp_mw_per_s=min((max(ramp, 1 / LARGEST) for ramp in ramps_mw_per_s), default=None),
    )


class _Group:
    """One host's agents under one aggregator, in every lane."""

    def __init__(
        self,
        assignment: Assignment,
        aggregator: str,
        lanes: Sequence[str],
        timing: Timing,
        settings: AgentSettings,
    ) -> None:
        nodes = [node for node in assignment.nodes if node.aggregator == aggregator]
        self.next_step = 0
        self._host, self._epoch = assignment.host, assignment.epoch
        self._buses = [node.bus for node in nodes]
        self._timing = timing
        self._hold_steps = timing.steps_within(settings.command_timeout_s)
        self._agents = {
            lane: Agents(
                nodes,
                timing.step_s,
                guarded=lane not in settings.unguarded,
                curve=assignment.curve,
                devices=settings.devices,
            )
            for lane in lanes
        }
        self._settings = settings
        ramps = self._agents[lanes[0]].ramp_mw_per_s.tolist()
        self._ramps_mw_per_s = [ramp if isfinite(ramp) else None for ramp in ramps]
        self.slowest_mw_per_s = min(filter(None, self._ramps_mw_per_s), default=None)

    @property
    def intervals_needed(self) -> int:
        """How many intervals' ranges bear on a step, from its own on."""
        if self.slowest_mw_per_s:
            return INTERVALS_AT_ONCE
        return 2 if self._timing.speed else 1

    def _act(
        self,
        commands: dict[str, LaneCommand],
        ranges: Ranges | None,
        steps: range,
        dues: Sequence[Due],
    ) -> dict[str, LaneSetpoints]:
        times_s = [self._timing.time_s(step) for step in steps]
        self.next_step = steps.stop
        return {
            lane: agents.act(commands.get(lane), ranges, times_s, dues)
            for lane, agents in self._agents.items()
        }

    def _setpoints(
        self, steps: range, lanes: dict[str, LaneSetpoints], valid_until_step: int = 0
    ) -> Setpoints:
        return Setpoints(
            epoch=self._epoch,
            host=self._host,
            first_step=steps.start,
            end_step=steps.stop,
            valid_until_step=max(steps.stop, valid_until_step),
            buses=self._buses,
            lanes=lanes,
            ramp_mw_per_s=self._ramps_mw_per_s if self.slowest_mw_per_s else None,
        )


class LockStep(_Group):
    """Acts on every step once and in order. A repeated command gets the same answer again."""

    def __init__(
        self,
        assignment: Assignment,
        aggregator: str,
        lanes: Sequence[str],
        timing: Timing,
        settings: AgentSettings,
    ) -> None:
        super().__init__(assignment, aggregator, lanes, timing, settings)
        self._waiting: dict[int, Command] = {}
        self._answers: deque[Setpoints] = deque(maxlen=timing.window_steps)
        self._repeats: dict[int, Setpoints] = {}

    def take(self, command: Command, clock_steps: float) -> None:
        if command.end_step > command.judged + 2 * self._timing.window_steps:
            raise Dropped("early")
        # A host that was started again goes on from where the run stands.
        self.next_step = max(self.next_step, command.judged)
        while self._answers and self._answers[0].end_step <= command.judged:
            self._answers.popleft()
        if command.first_step < self.next_step:
            for answer in self._answers:
                if answer.first_step < command.end_step and command.first_step < answer.end_step:
                    self._repeats[answer.first_step] = answer
        if command.end_step <= self.next_step or command.first_step in self._waiting:
            raise Dropped("duplicate")
        self._waiting[command.first_step] = command

    def due(self, held_ranges: HeldRanges[Ranges]) -> list[Setpoints]:
        replies, self._repeats = list(self._repeats.values()), {}
        while self._waiting and (first := min(self._waiting)) <= self.next_step:
            steps = range(self.next_step, self._waiting[first].end_step)
            if steps and held_ranges.first_lacking(steps.start, self.intervals_needed) is not None:
                break
            lanes = self._waiting.pop(first).lanes
            if steps:
                if done := steps.start - first:
                    lanes = {
                        name: lane.model_copy(update={"values": lane.values[done:]})
                        for name, lane in lanes.items()
                    }
                ramps = self.slowest_mw_per_s
                dues = coming(held_ranges, self._timing, steps.start, 0.0) if ramps else ()
                answers = self._act(lanes, held_ranges.at(steps.start), steps, dues)
                replies.append(self._setpoints(steps, answers))
                self._answers.append(replies[-1])
        return replies


class RealTime(_Group):
    """Acts once a step on the newest command, within every range that may be in force."""

    _command: Command | None = None
    _at_work = False
    outlook = Outlook(None, (), 0.0)
    """Of the setpoints that `due` gave last."""

    def take(self, command: Command, clock_steps: float) -> None:
        step = command.first_step
        if command.end_step != step + 1:
            raise Dropped("malformed")
        if step > clock_steps + 1:
            raise Dropped("early")
        if self._command and step == self._command.first_step:
            raise Dropped("duplicate")
        if clock_steps >= step + self._hold_steps or (
            self._command and step < self._command.first_step
        ):
            raise Dropped("late")
        self._command = command

    def due(
        self, held_ranges: HeldRanges[Ranges], clock_steps: float, error_steps: float
    ) -> list[Setpoints]:
        """`error_steps` is the most that this clock can be off."""
        command, timing = self._command, self._timing
        newest = command.first_step if command else -1
        step = floor(clock_steps)
        if clock_steps - step < PATIENCE_STEPS and newest < step:
            return []
        # A command can come a little before its step, since no two clocks agree exactly.
        step = max(step, newest)
        if not self.next_step <= step < timing.steps:
            return []
        lanes, until = {}, timing.interval_end(step)
        if command and step < newest + self._hold_steps:
            lanes, until = command.lanes, min(until, newest + self._hold_steps)
        lead_s = (STANDS_STEPS + error_steps) * timing.step_s + self._settings.ramp_time_s
        dues = [
            *past(held_ranges, timing, step, min(step, clock_steps) - error_steps),
            *coming(held_ranges, timing, step, lead_s),
        ]
        command_until_step = newest + self._hold_steps if lanes else step + self._hold_steps
        ranges, steps = held_ranges.at(step), range(step, step + 1)
        self.outlook = Outlook(ranges, dues, timing.time_s(command_until_step))
        if not self.slowest_mw_per_s:  # most steps are far from a boundary
            lapse_s = timing.time_s(until)
            dues = [due for due in dues if due.from_s < lapse_s]
        answers = self._act(lanes, ranges, steps, dues)
        # If this host is lost now, its setpoints have to lapse before a range shuts them out.
        for lane, agents in self._agents.items():
            until_s = agents.hold_until_s(answers[lane].p_mw[0], dues)
            until = floor(min(until, until_s / timing.step_s + 1))
        self._at_work = True
        return [self._setpoints(steps, answers, until)]

    def prepare(self, held_ranges: HeldRanges[Ranges]) -> None:
        """Use a pause to take up the next step's ranges, so that its answer is no slower."""
        ranges = held_ranges.at(self.next_step)
        for agents in self._agents.values():
            agents.prepare(ranges)

    def let_go(self, clock_steps: float) -> list[Setpoints]:
        """Zero for devices that have been set, once. Commands that have come are forgotten."""
        was_at_work, self._at_work, self._command = self._at_work, False, None
        if not was_at_work:
            return []
        step = min(max(self.next_step, floor(clock_steps)), self._timing.steps - 1)
        lanes = {lane: agents.let_go() for lane, agents in self._agents.items()}
        return [self._setpoints(range(step, step + 1), lanes).model_copy(update={"last": True})]
