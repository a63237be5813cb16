"""Judges and records, in a thread of its own if the service would stop hearing the wire."""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from math import inf
from typing import Any

from grid_sim.collector import Frame
from grid_sim.recording.recaps import Recaps
from grid_sim.recording.recorder import Recorder
from grid_sim.recording.simulation import Simulation
from protocol.messages import Capacities, Message, Snapshot

BATCH_S = 0.25
"""Batches are sized to take about this long, so that progress shows and a stop is prompt."""
BRIEF_S = 0.02
"""For work that is shorter than this, handing it to the thread and back is a noticeable part."""
LARGEST_BATCH = 512
SNAPSHOT_EVERY_S = 0.5
SUMMARY_EVERY_S = 1.0


class Worker:
    def __init__(
        self, simulation: Simulation, recorder: Recorder, summary: Callable[[], dict[str, Any]]
    ) -> None:
        self.batch_steps = 4
        self.recaps = Recaps()
        self._simulation, self._recorder, self._summary = simulation, recorder, summary
        self._thread = ThreadPoolExecutor(1)
        self._step_s = inf
        self._recorded: Capacities | None = None
        self._snapshot_at = self._summary_at = 0.0

    def submit(self, frames: Sequence[Frame]) -> asyncio.Future[list[Message]]:
        """The result is what to publish."""

        def work() -> list[Message]:
            messages: list[Message] = []
            self.work(frames, messages.append)
            return messages

        return asyncio.get_running_loop().run_in_executor(self._thread, work)

    def is_brief(self, frames: Sequence[Frame]) -> bool:
        return len(frames) * self._step_s < BRIEF_S

    def stop(self) -> None:
        """Wait for the batch in hand, so that files end on a whole step."""
        self._thread.shutdown()

    def work(self, frames: Sequence[Frame], publish: Callable[[Message], None]) -> None:
        """The state goes out first, so that the next step is on its way while this is recorded."""
        started = time.monotonic()
        outcomes = self._simulation.advance(frames)
        publish(state := self._simulation.state(outcomes))
        for frame in frames:
            if frame.capacities and frame.capacities is not self._recorded:
                self._recorded = frame.capacities
                self._recorder.add_capacities(frame.capacities)
        self._recorder.add_outcomes(outcomes)
        for recap in self.recaps.add(state):
            publish(recap)
        now = time.monotonic()
        if now >= self._snapshot_at:
            self._snapshot_at = now + SNAPSHOT_EVERY_S
            publish(Snapshot(lanes=self._simulation.snapshots()))
        if now >= self._summary_at:
            self._summary_at = now + SUMMARY_EVERY_S
            self._recorder.update(self._summary())
        self._step_s = max(now - started, 1e-6) / len(frames)
        fitting = int(BATCH_S / self._step_s)
        self.batch_steps = max(1, min(fitting, 4 * self.batch_steps, LARGEST_BATCH))
