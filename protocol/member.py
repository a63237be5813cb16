"""Taking part in a run: wait for its opener, join its epoch, and work until the run is over."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack

from feederflex_base import RunError
from protocol.codec import Dropped
from protocol.link import LONGEST_WAIT_S, Link, Wire
from protocol.messages import Message, Presence, Status

HEARTBEAT_S = 5.0
"""The grid sends its status at least this often."""
FAILURE_HEARD = "the run has failed: "
"""How a role's error starts if it only passes on what the grid has said."""


class Member(ABC):
    """What one role holds for one epoch. `status` is kept up to date for it."""

    def __init__(self, link: Link, status: Status) -> None:
        self.link = link
        self.status = status

    @abstractmethod
    def take(self, message: Message) -> None:
        """Take in a message, or raise `Dropped`."""

    @abstractmethod
    def advance(self) -> float:
        """Do what is due. Returns the seconds of the wall clock until something more is."""

    def leave(self) -> None:  # noqa: B027 (most roles have nothing to do)
        """Send what has to be this member's last word."""

    async def close(self) -> None:  # noqa: B027
        """After `leave`, and before the link says goodbye: wait for what has to end first."""


async def take_part(link: Link, start: Callable[[Link, Status], Member]) -> None:
    """Serve one run to its end. If the grid starts afresh, so does the member."""
    epochs = _Epochs(link)
    member: Member | None = None
    wait_s = LONGEST_WAIT_S
    async with link, AsyncExitStack() as leaving:
        while True:
            message = await link.receive(wait_s)
            if isinstance(message, Status) and epochs.accept(message):
                if message.phase == "failed":
                    raise RunError(FAILURE_HEARD + message.detail)
                if message.over:
                    return
                if member is None or member.status.epoch != message.epoch:
                    await leaving.aclose()
                    member = start(link, message)
                    leaving.push_async_callback(member.close)
                    leaving.callback(member.leave)
                elif member.status.roll_call != message.roll_call:
                    link.announce()
                member.status = message
            elif member and message and not isinstance(message, (Status, Presence)):
                try:
                    member.take(message)
                except Dropped as dropped:
                    link.dropped[dropped.reason] += 1
            if member and not link.backlog:  # what has come already may be what is due
                wait_s = member.advance()
            if epochs.silent_for_too_long():
                raise link.gave_up("the DSO" if link.wire.live else "the grid simulator")


async def observe(wire: Wire, filters: Iterable[str]) -> AsyncIterator[Message]:
    """Follow runs of one name for ever, without publishing.

    A `Status` with a new epoch comes before every other message of that epoch, except `Presence`.
    Unlike a role, an observer also follows a run that is over and only retained.
    """
    async with Link(wire, filters) as link:
        async for message in follow(link):
            yield message


async def follow(link: Link) -> AsyncIterator[Message]:
    """`observe` on an open link, for an observer that also wants to know how the link is."""
    epochs = _Epochs(link, live_only=False)
    while True:
        message = await link.receive()
        if message and (not isinstance(message, Status) or epochs.accept(message)):
            yield message


class _Epochs:
    """Decides which `Status` counts, and moves the link to its epoch."""

    def __init__(self, link: Link, live_only: bool = True) -> None:
        self._link = link
        self._live_only = live_only
        self._left: deque[str] = deque(maxlen=64)
        self._serial = -1
        self._heard_at = time.monotonic()
        self._latest: Status | None = None

    def accept(self, status: Status) -> bool:
        link = self._link
        if status.epoch != link.epoch or not link.epoch:
            if not self._may_join(status):
                if status.over or link.epoch:
                    link.dropped["stale"] += 1
                return False
            self._left.append(link.epoch)
            self._serial = -1
            link.clock.reset()
            link.join(status.epoch)
        if status.serial <= self._serial:
            return False
        self._serial, self._latest = status.serial, status
        self._heard_at = time.monotonic()
        link.clock.timing = status.timing
        return True

    def silent_for_too_long(self) -> bool:
        clock = self._link.clock
        timing = clock.timing
        if timing and timing.start_unix_s is not None and clock.steps() < timing.steps:
            self._heard_at = time.monotonic()  # in real time nobody waits for anybody
        grace_s = HEARTBEAT_S if self._link.epoch else 0.0
        return time.monotonic() - self._heard_at > self._link.wire.timeout_s + grace_s

    def _may_join(self, status: Status) -> bool:
        if self._live_only and status.opener != self._link.wire.opener:
            return False
        if (latest := self._latest) and latest.opener != status.opener:
            # A broker retains a simulation and a live run of one name side by side.
            return self._link.status_is_live or (status.unix_s or 0) > (latest.unix_s or 0)
        if not status.epoch or status.epoch in self._left:
            return False
        if self._link.wire.epoch:
            return status.epoch == self._link.wire.epoch
        return not self._live_only or (self._link.status_is_live and not status.over)
