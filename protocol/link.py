"""A role's line to one run: typed messages, the epoch, presence, and what is dropped."""

import asyncio
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import TracebackType
from typing import Self

from feederflex_base import FeederflexError, InputError, RunError
from protocol import messages, topics
from protocol.alarm import Alarm
from protocol.clock import Clock
from protocol.codec import Dropped, decode, encode, kind_on
from protocol.endpoint import Endpoint
from protocol.faults import Disturbance, Faults
from protocol.messages import Message, Opening, Presence, Status
from protocol.packets import Will
from protocol.parts import Claim, Opener, Role
from protocol.session import Session, stop_tasks

LONGEST_WAIT_S = 1.0
"""`receive` returns at least this often, so that time limits and the health file are kept up."""
ASK_AGAIN_S = 0.25
LONGEST_PAUSE_S = 10.0
FAREWELL_S = 3.0
ASKS_KEPT = 16

Arrival = tuple[str, bytes, bool]
"""A topic, a payload, and whether it was retained."""

_DISTURBED = (
    messages.Capacities,
    messages.Ranges,
    messages.Command,
    messages.Setpoints,
    messages.State,
)


@dataclass(frozen=True)
class Wire:
    """How a role reaches its run."""

    endpoint: Endpoint
    run: str = "default"
    timeout_s: float = 120.0
    """How long to wait for the broker or for another role."""
    faults: Faults = field(default_factory=Faults)
    health_file: Path | None = None
    """Exists while the role is connected, and is touched every second."""
    epoch: str | None = None
    """Take part in this epoch only."""
    live: bool = False
    """Whether the DSO opens the run. Then no simulation of the same name can move a device."""

    @property
    def opener(self) -> Opener:
        return "dso" if self.live else "grid"


class Link:
    """Use it in `async with`. Without a role it is an observer, which never publishes."""

    def __init__(
        self,
        wire: Wire,
        filters: Iterable[str],
        role: Role | None = None,
        name: str | None = None,
        claim: Claim | None = None,
        outside: Mapping[str, Callable[[bytes, bool], None]] | None = None,
    ) -> None:
        """`outside` has topics beyond the run, each with what takes its payload and retain flag."""
        self.wire = wire
        self.epoch = ""
        self.instance = secrets.token_hex(8)
        self.clock = Clock()
        self.connections = 0
        """How many connections there have been."""
        self.heard_at = time.monotonic()
        self.dropped: Counter[str] = Counter()
        self.status_is_live = False
        """Whether the last `Status` that `receive` gave was sent just now, and not retained."""
        self.hears_every_epoch = False
        """For an observer of what devices do, which is real whatever its epoch."""
        self._prefix = topics.prefix(wire.run)
        self._outside = outside or {}
        self._filters = list(dict.fromkeys([*Status.filters(opener=wire.opener), *filters]))
        self._presence = role and Presence(
            role=role, name=name or role, online=False, claim=claim, instance=self.instance
        )
        self._ask = self._first_ask = 0
        self._asked_at: dict[int, float] = {}
        will = None
        if self._presence:
            will = Will(self._prefix + self._presence.topic, encode(self._presence))
            self._filters = list(dict.fromkeys([*self._filters, self._presence.topic]))
        heard = [*self._full(self._filters), *self._outside]
        self._session = Session(wire.endpoint, heard, self._arrive, will, self._note_connection)
        self._disturbance = Disturbance(wire.faults, f"{role} {name}")
        self._inbox: deque[Arrival | None] = deque()
        self._alarm = Alarm()
        self._touched_at = 0.0
        self._missed = -1, 0.0, 0.0

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._session.run())
        self._task.add_done_callback(lambda _: self.wake())
        return self

    async def __aexit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._presence:
            farewell: dict[str, object] = {"dropped": dict(self.dropped)}
            if isinstance(error, Exception):
                code = error.exit_code if isinstance(error, FeederflexError) else 1
                farewell |= {"error": str(error) or repr(error), "exit_code": code}
            self.publish(self._presence.model_copy(update=farewell))
        self._session.close()
        try:
            if self.connected:
                await asyncio.wait([self._task], timeout=FAREWELL_S)
        finally:
            await stop_tasks([self._task])
            self._keep_health_file()

    @property
    def connected(self) -> bool:
        return self._session.connected

    @property
    def problem(self) -> str:
        """Why the last connection failed."""
        return self._session.problem

    def join(self, epoch: str) -> None:
        """Belong to this epoch from now on, and fetch what is retained for it."""
        former, self.epoch = self.epoch, epoch
        self.announce(former_epoch=former, notice=None)
        self.refresh(self._filters)

    def announce(self, **changes: object) -> None:
        """Send the presence, with these changes from now on."""
        if self._presence:
            self._presence = self._presence.model_copy(update=changes)
            self._ask += 1
            self._asked_at[self._ask] = time.monotonic()
            self._asked_at.pop(self._ask - ASKS_KEPT, None)
            update = {"online": True, "dropped": dict(self.dropped), "ask": self._ask}
            self.publish(self._presence.model_copy(update=update))

    def asked_at(self, ask: int) -> float | None:
        """When that presence was sent, on the monotonic clock, if it is one of the latest."""
        return self._asked_at.get(ask)

    def unbroken_since(self, ask: int) -> bool:
        """Whether the connection on which that presence was sent still stands."""
        return self.connected and ask >= self._first_ask

    def publish(self, message: Message, *, restore: bool = True) -> None:
        """With `restore`, a retained message is sent again on each new connection."""
        if not message.epoch:
            message = message.model_copy(update={"epoch": self.epoch})
        if isinstance(message, Opening):
            message = message.model_copy(update={"opener": self.wire.opener})
        # In lock step, the aggregator has commands and setpoints sent again until they are judged.
        timing = self.clock.timing
        acknowledged = message.RETAINED or not timing or timing.speed is not None
        topic = self._prefix + message.topic
        self._session.publish(topic, encode(message), message.RETAINED, restore, acknowledged)

    def miss(self, filters: list[str], interval: int) -> float:
        """Call this while an interval's ranges lack. It asks the broker again, ever more rarely.

        Returns the seconds until it would do so next.
        """
        now = time.monotonic()
        missed, since, asked_at = self._missed
        if interval != missed:
            since = asked_at = now  # they are most likely on their way
        pause_s = min(max(ASK_AGAIN_S, asked_at - since), LONGEST_PAUSE_S)
        if now >= asked_at + pause_s:
            asked_at = now
            self.refresh(filters)
        self._missed = interval, since, asked_at
        return asked_at + pause_s - now

    def refresh(self, filters: list[str]) -> None:
        """Have the broker repeat what it has retained on these topics."""
        self._session.refresh(self._full(filters))

    def wake(self) -> None:
        """Make `receive` return."""
        self._put(None)

    @property
    def backlog(self) -> int:
        return len(self._inbox)

    async def receive(self, wait_s: float = LONGEST_WAIT_S) -> Message | None:
        """The next message of this epoch, or a `Status` or `Presence` of any; else None."""
        if self._task.done():
            self._task.result()
        self._keep_health_file()
        if not self._inbox:
            await self._alarm.wait(min(wait_s, LONGEST_WAIT_S, self._keep_outages()))
        self._keep_outages()
        item = self._inbox.popleft() if self._inbox else None
        try:
            return item and self._admit(*item)
        except Dropped as dropped:
            self.dropped[dropped.reason] += 1
            return None

    def gave_up(self, missing: str) -> RunError:
        """The error for a wait that reached its time limit."""
        if not self.connected:
            missing = f"the broker at {self.wire.endpoint.url} ({self._session.problem})"
        return RunError(
            f"waited {self.wire.timeout_s:g} s for {missing} in run {self.wire.run!r}. "
            "Start what is missing, or raise --timeout."
        )

    def _note_connection(self, made: bool) -> None:
        if made:
            self.connections += 1
            self.heard_at = time.monotonic()
            self._first_ask = self._ask + 1
            self.announce()
        self.wake()

    def _put(self, item: Arrival | None) -> None:
        self._inbox.append(item)
        self._alarm.ring()

    def _full(self, filters: Iterable[str]) -> list[str]:
        return [self._prefix + topic_filter for topic_filter in filters]

    def _arrive(self, topic: str, payload: bytes, retained: bool) -> None:
        self.heard_at = time.monotonic()
        if topic in self._outside:
            self._outside[topic](payload, retained)
            return
        # Some brokers pass on what others have subscribed to. An empty payload clears a topic.
        if not topic.startswith(self._prefix) or not payload:
            return
        topic = topic.removeprefix(self._prefix)
        item = topic, payload, retained
        if self._disturbance.calm or not self._is_disturbed(kind_on(topic)):
            self._put(item)
            return
        delays_s = self._disturbance.delays_s(topic)
        if not delays_s:
            self.dropped["lost"] += 1
        for delay_s in delays_s:
            if delay_s and (speed := self.clock.timing and self.clock.timing.speed):
                asyncio.get_running_loop().call_later(delay_s / speed, self._put, item)
            else:
                self._put(item)

    def _is_disturbed(self, kind: type[Message] | None) -> bool:
        # The DSO reads only what DSOs have sent, and observers are outside the experiment.
        if not self._presence or self._presence.role == "dso":
            return False
        # No network lies between a device and the feeder, so the judge has to see what is real.
        if self._presence.role == "grid" and self.clock.timing and self.clock.timing.speed:
            return kind is messages.Command
        return kind in _DISTURBED

    def _admit(self, topic: str, payload: bytes, retained: bool) -> Message | None:
        message = decode(topic, payload)
        if isinstance(message, Status):
            self.status_is_live = not retained
        elif isinstance(message, Presence):
            # The will of an earlier connection can come after this one has said that it is online.
            if self._presence and topic == self._presence.topic and not message.online:
                if message.instance == self.instance:  # others have seen it go
                    self._first_ask = self._ask + 1
                self.announce()
        elif not self.epoch:
            return None  # `join` fetches it again
        elif (retained and not message.RETAINED) or (
            message.epoch != self.epoch and not (self.hears_every_epoch and not retained)
        ):
            raise Dropped("stale")
        return message

    def _keep_outages(self) -> float:
        """Leave or rejoin the broker as the scenario says. Returns seconds to the next change."""
        timing, me = self.clock.timing, self._presence
        if not (me and timing and self.wire.faults.outages) or timing.start_unix_s is None:
            return LONGEST_WAIT_S
        spans = [
            [self.clock.wait_s(s / timing.step_s) for s in (o.start_s, o.start_s + o.duration_s)]
            for o in self.wire.faults.outages
            if o.strikes(me.role, me.name)
        ]
        in_run = self.clock.steps() < timing.steps
        self._session.suspend(in_run and any(start <= 0 < end for start, end in spans))
        return min((edge for span in spans for edge in span if edge > 0), default=LONGEST_WAIT_S)

    def _keep_health_file(self) -> None:
        path = self.wire.health_file
        if path is None:
            return
        try:
            if not self.connected:
                self._touched_at = 0.0
                path.unlink(missing_ok=True)
            elif time.monotonic() - self._touched_at > LONGEST_WAIT_S / 2:
                self._touched_at = time.monotonic()
                path.touch()
        except OSError as error:
            raise InputError(f"{path}: cannot write the health file ({error.strerror}).") from None
