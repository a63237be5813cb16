"""An aggregator on the wire: it keeps to the clock, or to a window of steps in flight."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from math import inf, isclose

import numpy as np
from numpy.typing import NDArray

from aggregator.commander import Commander
from aggregator.feeds import Feed, NoSignalError
from aggregator.strategy import Strategy
from feederflex_base import InputError
from protocol.codec import Dropped
from protocol.held_ranges import HeldRanges
from protocol.link import ASK_AGAIN_S, Link, Wire
from protocol.member import Member, take_part
from protocol.messages import Capacities, Command, Message, Plan, State, Status, StepTotals
from protocol.timing import Timing

BLOCKS_IN_FLIGHT = 4
SHORTEST_PATIENCE_S = 0.1
LONGEST_PATIENCE_S = 5.0
SET_RIGHT_S = 0.1

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AggregatorSetup:
    name: str
    signal_mw: NDArray[np.float64]
    step_s: float
    strategies: Callable[[], Mapping[str, Strategy]]
    """Makes a fresh strategy for each lane."""
    feed: Feed | None = None
    """In live operation it takes the place of `signal_mw`, and the step is the DSO's."""


async def serve_aggregator(wire: Wire, setup: AggregatorSetup) -> None:
    filters = [*Plan.filters(opener=wire.opener), *Capacities.filters()]
    filters += StepTotals.filters() if wire.live else State.filters()
    outside = setup.feed.topics if setup.feed else None
    link = Link(wire, filters, "aggregator", setup.name, outside=outside)
    await take_part(link, partial(_Aggregator, setup=setup))


def next_block(first: int, window: int, timing: Timing) -> range:
    """The steps that one command covers in lock step. It ends where its interval does."""
    size = max(1, window // BLOCKS_IN_FLIGHT)
    return range(first, min(first - first % size + size, timing.interval_end(first)))


class _Aggregator(Member):
    def __init__(self, link: Link, status: Status, setup: AggregatorSetup) -> None:
        super().__init__(link, status)
        self._setup = setup
        self._strategies = setup.strategies()
        same_step = setup.feed or isclose(setup.step_s, status.timing.step_s)
        if self._strategies.keys() != set(status.lanes) or not same_step:
            raise InputError(
                f"aggregator {setup.name!r} has the strategies {list(self._strategies)} and a step "
                f"of {setup.step_s:g} s, but the run has {status.lanes} and "
                f"{status.timing.step_s:g} s. Give every role the same scenario."
            )
        self._commander: Commander | None = None
        self._held_ranges: HeldRanges[Capacities] = HeldRanges(status.timing)
        self._judged = self._next_step = status.judged
        self._in_flight: deque[Command] = deque()
        self._waiting_since = time.monotonic()
        self._patience_s = 1.0
        self._compared = status
        self._lack: str | None = None

    def take(self, message: Message) -> None:
        if isinstance(message, Capacities):
            self._held_ranges.put(message)
        elif isinstance(message, State):
            self._take_state(message)
        elif isinstance(message, StepTotals) and self._commander:
            self._commander.observe(message)
        elif isinstance(message, Plan) and self._commander is None:
            name = self._setup.name
            nodes = [node for node in message.nodes if node.aggregator == name]
            if not nodes:
                raise InputError(
                    f"the run has no nodes of aggregator {name!r}. Give every role the same "
                    "scenario."
                )
            self._commander = Commander(
                name, nodes, self._setup.signal_mw, self._strategies, self.status.timing
            )

    def advance(self) -> float:
        if self._commander is None or self.status.phase != "running":
            return inf
        if self.status.timing.speed:
            return self._keep_to_the_clock(self._commander)
        return min(self._fill_window(self._commander), self._resend_if_stalled())

    def _take_state(self, state: State) -> None:
        if state.end_step > self.status.timing.steps:
            raise Dropped("malformed")
        if state.end_step <= self._judged:
            return
        self._judged = state.end_step
        if self._commander:
            self._commander.observe(state)
        while self._in_flight and self._in_flight[0].end_step <= self._judged:
            self._in_flight.popleft()
        round_s = time.monotonic() - self._waiting_since
        self._waiting_since += round_s
        self._patience_s = max(SHORTEST_PATIENCE_S, 4 * round_s, 0.9 * self._patience_s)

    def _keep_to_the_clock(self, commander: Commander) -> float:
        timing, clock = self.status.timing, self.link.clock
        self._follow_a_clock_set_right()
        step = clock.current_step()
        if self._next_step <= step < timing.steps:
            capacities = self._capacities_at(step)
            if feed := self._setup.feed:
                self.link.publish(commander.follow(step, capacities, self._p_ref_mw(feed, step)))
            else:
                self.link.publish(commander.command(range(step, step + 1), capacities))
            self._next_step = step + 1
        return clock.wait_s(self._next_step) if step < timing.steps else inf

    def _p_ref_mw(self, feed: Feed, step: int) -> float | None:
        p_ref_mw = lack = None
        try:
            p_ref_mw = feed.p_ref_mw(self.status.timing.time_s(step))
        except NoSignalError as error:
            lack = f"aggregator {self._setup.name!r} commands zero: {error}"[:1000]
        if lack != self._lack:
            self._lack = lack
            self.link.announce(notice=lack)
            if lack:
                log.warning("%s", lack)
        return p_ref_mw

    def _follow_a_clock_set_right(self) -> None:
        """Take up the wall clock again if it is now clearly nearer to the run's than ours is."""
        if self.status is not self._compared and (told_s := self.status.unix_s) is not None:
            self._compared = self.status
            if abs(time.time() - told_s) + SET_RIGHT_S < abs(self.link.clock.unix_s() - told_s):
                self.link.clock.reset()
                self._next_step = 0

    def _fill_window(self, commander: Commander) -> float:
        timing = self.status.timing
        window = 1 if commander.closed_loop else timing.window_steps
        while (first := max(self._next_step, self._judged)) < timing.steps:
            steps = next_block(first, window, timing)
            if steps.stop > self._judged + window:
                break
            if (capacities := self._capacities_at(first)) is None:
                return ASK_AGAIN_S
            if not self._in_flight:
                self._waiting_since = time.monotonic()
            self._in_flight.append(commander.command(steps, capacities))
            self._send(self._in_flight[-1])
            self._next_step = steps.stop
        return inf

    def _resend_if_stalled(self) -> float:
        """Whatever was lost on the way round, the same commands again bring the same answers."""
        if not self._in_flight:
            return inf
        left_s = self._waiting_since + min(self._patience_s, LONGEST_PATIENCE_S) - time.monotonic()
        if left_s > 0:
            return left_s
        for command in self._in_flight:
            self._send(command)
        self.link.refresh(State.filters())
        self._waiting_since = time.monotonic()
        self._patience_s = min(1.5 * self._patience_s, LONGEST_PATIENCE_S)
        return self._patience_s

    def _send(self, command: Command) -> None:
        judged = min(self._judged, command.first_step)
        self.link.publish(command.model_copy(update={"judged": judged, "epoch": self.link.epoch}))

    def _capacities_at(self, step: int) -> Capacities | None:
        self._held_ranges.forget_before(step)
        capacities = self._held_ranges.at(step)
        if capacities is None:
            self.link.miss(Capacities.filters(), self.status.timing.interval_of(step))
        return capacities
