"""The grid simulator on the wire. It opens a run, closes and judges its steps, and ends it."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from feederflex_base import FeederflexError
from feederflex_base.arrays import Floats
from grid_sim.collector import Collector, Frame
from grid_sim.judge import Judge
from grid_sim.moments import WorstMoments
from grid_sim.recording.recorder import Ending, Latencies, Recorder
from grid_sim.recording.worker import Worker
from protocol import messages
from protocol.codec import Dropped, check_block
from protocol.coordination.assignments import Assignments
from protocol.coordination.participants import Participants
from protocol.coordination.status import StatusPublisher
from protocol.held_ranges import HeldRanges
from protocol.link import Link, Wire
from protocol.messages import Capacities, Command, Message, Presence, Setpoints, Status
from protocol.parts import LARGEST, Release
from protocol.timing import Timing

FORMAT_VERSION = 1
LEAD_S = 0.3
LEAD_PER_NODE_S = 0.0001
LEAD_PER_HOST_S = 0.004
"""Real time starts this much after all have come, so that the ranges reach every host first."""
GOODBYES_S = 2.0
MESSAGES_AT_ONCE = 20_000
"""A flood of messages delays the closing of a step by no more than this many."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GridSetup:
    judge: Judge
    plan: messages.Plan
    feeder: messages.Feeder
    lanes: Sequence[str]
    timing: Timing
    signals_mw: Mapping[str, Floats]
    """By aggregator."""
    command_timeout_s: float
    owners: Mapping[str, Sequence[str]] | None = None
    """Each host's buses. By default, the first host to claim a node gets it."""
    label_of: Callable[[str], str] = str


async def serve_grid(wire: Wire, setup: GridSetup, recorder: Recorder) -> dict[str, Any]:
    """Returns the summary. The steps so far are recorded also on an error or a cancellation."""
    kinds = (Presence, Capacities, Command, Setpoints)
    filters = [*(f for kind in kinds for f in kind.filters()), *Status.filters(opener="dso")]
    async with Link(wire, filters, "grid") as link:
        return await _Grid(link, setup, recorder).serve()


class _Grid:
    def __init__(self, link: Link, setup: GridSetup, recorder: Recorder) -> None:
        self._link, self._setup, self._recorder = link, setup, recorder
        plan, lanes, timing = setup.plan, list(setup.lanes), setup.timing
        self._publisher = StatusPublisher(
            link, Status(serial=0, phase="waiting", timing=timing, lanes=lanes)
        )
        self._assignments = Assignments(plan, setup.owners, setup.label_of)
        self._participants = Participants(
            link,
            self._publisher,
            self._assignments,
            setup.signals_mw,
            Release(hold_s=min(setup.command_timeout_s + 3 * timing.step_s, LARGEST)),
        )
        self._collector = Collector(plan, lanes, timing, setup.signals_mw)
        self._held_ranges: HeldRanges[Capacities] = HeldRanges(timing)
        self._simulation = WorstMoments(setup.judge, plan, lanes, timing)
        self._worker = Worker(self._simulation, recorder, self._summary)
        self._latencies = Latencies()
        self._job: asyncio.Future[list[Message]] | None = None
        self._started_at: float | None = None
        self._progress_at = time.monotonic()
        self._behind = self._told_of_foreign = False

    @property
    def _status(self) -> Status:
        return self._publisher.status

    async def serve(self) -> dict[str, Any]:
        await self._publisher.take_the_name()
        self._link.clock.reset()
        self._link.join(self._link.wire.epoch or secrets.token_hex(8))
        self._link.publish(self._setup.plan)
        self._link.publish(self._setup.feeder)
        try:
            wait_s = 0.0
            while self._status.judged < self._status.timing.steps:
                await self._listen(wait_s)
                wait_s = self._advance()
            self._worker.stop()
            self._simulation.confirm()
        except asyncio.CancelledError as cancelled:
            # Whoever cancels with a message has seen a role die.
            reason = str(cancelled)
            await self._end("failed" if reason else "stopped", reason or "it was interrupted")
            raise
        except Exception as error:
            expected = isinstance(error, FeederflexError)
            await self._end("failed", str(error) if expected else repr(error))
            raise
        return await self._end("finished", "")

    async def _listen(self, wait_s: float) -> None:
        for _ in range(MESSAGES_AT_ONCE):
            try:
                self._take(await self._link.receive(wait_s))
            except Dropped as dropped:
                self._link.dropped[dropped.reason] += 1
            if not self._link.backlog:
                return

    def _take(self, message: Message | None) -> None:
        timing = self._status.timing
        if isinstance(message, Setpoints):
            self._take_setpoints(message)
        elif isinstance(message, Command):
            check_block(message, self._status.lanes, timing)
            self._collector.add_command(message, self._horizon())
        elif isinstance(message, Capacities):
            self._held_ranges.put(message)
            self._participants.note_ranges(message)
        elif isinstance(message, Presence):
            self._participants.note(message)
            if timing.start_unix_s is None and not self._status.over:
                self._participants.raise_for(message)

    def _take_setpoints(self, setpoints: Setpoints) -> None:
        timing, clock = self._status.timing, self._link.clock
        if timing.speed and not self._status.over:
            # Devices hold what they are given, whatever the checks below make of it.
            self._collector.holdings.add(setpoints, clock.steps())
        if setpoints.last:
            return
        check_block(setpoints, self._status.lanes, timing)
        try:
            columns = self._assignments.columns(setpoints.host, setpoints.buses)
        except Dropped:
            if timing.speed and not self._told_of_foreign:
                self._told_of_foreign = True
                log.warning("host %r drives nodes that are not its own. Stop it.", setpoints.host)
            raise
        self._collector.add_setpoints(setpoints, columns, self._horizon(), held=True)
        if timing.speed and self._collector.all_answered(setpoints.first_step):
            self._latencies.add(-clock.wait_s(setpoints.first_step))
            # Every host reads the status, so it goes now and not while they answer a command.
            if not self._status.over and timing.steps_in(self._publisher.due_in_s()) < 1:
                self._publisher.tell()

    def _horizon(self) -> int:
        """The first step for which it is too early."""
        if self._status.timing.speed:
            return self._link.clock.current_step() + 2
        return self._collector.next_step + self._status.timing.window_steps

    def _advance(self) -> float:
        """Do what is due, and return how long to listen for."""
        self._participants.keep()
        if self._job and self._job.done():
            self._publish(self._job.result())
        if self._status.phase == "waiting" and self._has_ranges() and self._participants.complete:
            self._start()
        if self._status.phase == "running" and self._job is None:
            frames = self._close()
            self._worker.record_meanwhile(len(frames))
            if frames:
                self._judge(frames)
        if self._publisher.due_in_s() <= 0:
            self._publisher.tell(detail=self._missing() if self._status.phase == "waiting" else "")
        wait_s, timing = self._publisher.due_in_s(), self._status.timing
        if not self._has_ranges() and self._collector.next_step < timing.steps:
            interval = timing.interval_of(self._collector.next_step)
            wait_s = min(wait_s, self._link.miss(Capacities.filters(), interval))
        if self._job:
            return wait_s
        if timing.start_unix_s is not None:
            return min(wait_s, self._link.clock.wait_s(self._collector.next_step + 1))
        if time.monotonic() - self._progress_at > self._link.wire.timeout_s:
            raise self._link.gave_up(self._missing())
        return wait_s

    def _has_ranges(self) -> bool:
        return self._held_ranges.at(self._collector.next_step) is not None

    def _start(self) -> None:
        self._recorder.start()
        self._started_at = self._progress_at = time.monotonic()
        timing = self._status.timing
        if timing.speed:
            nodes, hosts = len(self._setup.plan.nodes), self._assignments.hosts_online
            lead_s = LEAD_S + LEAD_PER_NODE_S * nodes + LEAD_PER_HOST_S * hosts
            timing = timing.model_copy(update={"start_unix_s": self._link.clock.unix_s() + lead_s})
        self._publisher.tell(phase="running", timing=timing, detail="")

    def _close(self) -> list[Frame]:
        timing, collector, clock = self._status.timing, self._collector, self._link.clock
        first, frames = collector.next_step, list[Frame]()
        end = min(first + self._worker.batch_steps, timing.steps)
        if timing.speed:
            end = min(end, clock.current_step())
        capacities, valid_until = None, first
        for step in range(first, end):
            if step == valid_until:
                capacities, valid_until = self._held_ranges.at(step), timing.interval_end(step)
            if not timing.speed and not (capacities and collector.complete()):
                break
            frames.append(collector.close(capacities))
        self._held_ranges.forget_before(collector.next_step)
        if timing.speed and not self._behind and clock.wait_s(collector.next_step + 1) < -5:
            self._behind = True
            log.warning("the load flow is over 5 s behind the clock. Lower --speed.")
        return frames

    def _judge(self, frames: list[Frame]) -> None:
        """In lock step the state goes out before the rows are written, as the others wait for it.

        In real time they do not, and nothing may hold up the arrival of a setpoint.
        """
        worker, timing = self._worker, self._status.timing
        in_order = timing.speed is not None or self._collector.next_step == timing.steps
        if in_order or not worker.is_brief(frames):
            self._job = worker.submit(frames, record=in_order)
            self._job.add_done_callback(lambda _: self._link.wake())
            return
        self._publish(worker.judge(frames))
        worker.record()
        if self._collector.complete():
            self._link.wake()

    def _publish(self, results: list[Message]) -> None:
        self._job = None
        for message in results:
            self._link.publish(message)
        before, judged = self._status.judged, self._simulation.steps
        self._progress_at = time.monotonic()
        self._publisher.note(judged=judged)
        timing = self._status.timing
        if not timing.speed and timing.interval_of(judged) != timing.interval_of(before):
            self._publisher.tell()  # this is the DSO's clock

    def _missing(self) -> str:
        missing = [] if self._has_ranges() else [self._participants.describe_dso()]
        if self._status.phase == "waiting":
            return "; ".join(missing + self._participants.missing_at_start())
        aggregators, buses = self._collector.lacking()
        # Agents cannot answer before their aggregator, nor the aggregator before the DSO.
        missing = missing or self._participants.describe(aggregators, [] if aggregators else buses)
        return f"{'; '.join(missing)} at step {self._collector.next_step}"

    def _summary(self) -> dict[str, Any]:
        summary = {
            "format_version": FORMAT_VERSION,
            "status": self._status.phase,
            "detail": self._status.detail,
            "network": self._setup.feeder.name,
            **self._simulation.summary(),
            "absences": [absence.model_dump() for absence in self._status.absences],
        }
        if self._held_ranges.contradicted:
            summary["certified"] = False
        return summary

    async def _end(self, phase: str, detail: str) -> dict[str, Any]:
        self._worker.stop()
        self._publisher.note(phase=phase, detail=detail, judged=self._simulation.steps)
        summary = self._summary()
        for recap in self._worker.recaps.latest():
            self._link.publish(recap)
        if snapshots := self._simulation.snapshots():
            self._link.publish(messages.Snapshot(lanes=snapshots))
        self._link.publish(messages.Summary(summary=summary))
        self._publisher.tell()
        if self._started_at is None:
            return summary
        self._recorder.update(summary)
        # Each role's goodbye says what it has dropped.
        deadline = time.monotonic() + GOODBYES_S
        while not self._participants.empty and (left_s := deadline - time.monotonic()) > 0:
            await self._listen(left_s)
        traffic = {
            "elapsed_s": self._progress_at - self._started_at,
            "latency": self._latencies.summary(),
            "dropped": {"grid": dict(self._link.dropped), **self._participants.dropped},
        }
        self._recorder.finish(Ending(summary, self._simulation.worst_steps(), traffic))
        return summary
