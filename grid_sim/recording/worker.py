"""Judges and records, in threads if the service would otherwise stop hearing the wire."""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from math import inf
from typing import Any

from grid_sim.collector import Frame
from grid_sim.recording.figures import Outcome
from grid_sim.recording.recaps import Recaps
from grid_sim.recording.recorder import Recorder
from grid_sim.recording.simulation import Simulation
from protocol.messages import Capacities, Message, Snapshot

BATCH_S = 0.25
"""Batches are sized to take about this long, so that progress shows and a stop is prompt."""
BRIEF_S = 0.01
"""For work that is shorter than this, handing it to the thread and back is a noticeable part."""
HEAD_START = 0.15
"""The share of a batch's time that goes by before its load flow, which frees the interpreter."""
LARGEST_BATCH = 512
SNAPSHOT_EVERY_S = 0.5
SUMMARY_EVERY_S = 1.0


class Worker:
    """One batch is judged at a time. Its rows can wait, to be written while the next is on."""

    def __init__(
        self, simulation: Simulation, recorder: Recorder, summary: Callable[[], dict[str, Any]]
    ) -> None:
        self.batch_steps = 4
        self.recaps = Recaps()
        self._simulation, self._recorder, self._summary = simulation, recorder, summary
        self._judging, self._recording = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._unwritten: list[Callable[[], None]] = []
        self._writing: Future[None] | None = None
        self._step_s = inf
        self._recorded: Capacities | None = None
        self._snapshot_at = self._summary_at = 0.0

    def submit(
        self, frames: Sequence[Frame], *, record: bool = True
    ) -> asyncio.Future[list[Message]]:
        """`judge` in a thread, and `record` there too unless the caller sees to that."""

        def work() -> list[Message]:
            messages = self.judge(frames)
            if record:
                self.record()
            return messages

        return asyncio.get_running_loop().run_in_executor(self._judging, work)

    def is_brief(self, frames: Sequence[Frame]) -> bool:
        """Whether judging them here and now would hold the caller up for next to no time."""
        is_free = self._writing is None or self._writing.done()
        return is_free and len(frames) * self._step_s < BRIEF_S

    def judge(self, frames: Sequence[Frame]) -> list[Message]:
        """Returns what to publish. Raises also if the batch before could not be recorded."""
        started = time.monotonic()
        outcomes = self._simulation.advance(frames)
        state = self._simulation.state(outcomes)
        messages: list[Message] = [state, *self.recaps.add(state)]
        now = time.monotonic()
        if now >= self._snapshot_at:
            self._snapshot_at = now + SNAPSHOT_EVERY_S
            messages.append(Snapshot(lanes=self._simulation.snapshots()))
        self._step_s = max(now - started, 1e-6) / len(frames)
        fitting = int(BATCH_S / self._step_s)
        self.batch_steps = max(1, min(fitting, 4 * self.batch_steps, LARGEST_BATCH))

        if self._writing:
            self._writing.result()
        self._unwritten.append(partial(self._write, frames, outcomes))
        if now >= self._summary_at:
            self._summary_at = now + SUMMARY_EVERY_S
            self._unwritten.append(partial(self._recorder.update, self._summary()))
        return messages

    def record(self) -> None:
        """Write what has been judged."""
        writes, self._unwritten = self._unwritten, []
        _run(writes)

    def record_meanwhile(self, next_steps: int = 0) -> None:
        """The same in a thread, during the load flow of so many steps as are judged next."""
        if self._unwritten:
            writes, self._unwritten = self._unwritten, []
            pause_s = HEAD_START * next_steps * self._step_s
            self._writing = self._recording.submit(_run, writes, pause_s)

    def stop(self) -> None:
        """Wait for the batch in hand, so that files end on a whole step."""
        self._judging.shutdown()
        self.record_meanwhile()
        self._recording.shutdown()

    def _write(self, frames: Sequence[Frame], outcomes: Sequence[Outcome]) -> None:
        for frame in frames:
            if frame.capacities and frame.capacities is not self._recorded:
                self._recorded = frame.capacities
                self._recorder.add_capacities(frame.capacities)
        self._recorder.add_outcomes(outcomes)


def _run(writes: Sequence[Callable[[], None]], pause_s: float = 0.0) -> None:
    if pause_s:
        time.sleep(pause_s)
    for write in writes:
        write()
