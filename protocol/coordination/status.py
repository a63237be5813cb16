"""The status on the wire, which starts and ends a run for everybody."""

import time
from math import inf
from typing import Any

from feederflex_base import InputError
from protocol.link import Link
from protocol.member import HEARTBEAT_S
from protocol.messages import Status

GATHER_S = 0.2
"""Newcomers within this span share one status, so that a fleet does not cost its square."""
RIVAL_S = 1.5
"""How long a run of the same name gets to show that it is alive."""


class StatusPublisher:
    def __init__(self, link: Link, status: Status) -> None:
        self.status = status
        self._link = link
        self._sent_at = -inf
        self._wanted = True

    def note(self, **changes: Any) -> None:
        """Change the status, for the next time that it is sent."""
        self.status = self.status.model_copy(update=changes)
        self._link.clock.timing = self.status.timing

    def tell(self, **changes: Any) -> None:
        """Change the status and send it now."""
        self.note(serial=self.status.serial + 1, unix_s=self._link.clock.unix_s(), **changes)
        self._link.publish(self.status)
        self._sent_at, self._wanted = time.monotonic(), False

    def greet(self) -> None:
        """Send the status soon, as for a role that joins only a live one."""
        self._wanted = True

    def due_in_s(self) -> float:
        return self._sent_at + (GATHER_S if self._wanted else HEARTBEAT_S) - time.monotonic()

    async def take_the_name(self) -> None:
        """Wait for the broker. Raises InputError if a live run already has this one's name."""
        link, deadline = self._link, time.monotonic() + self._link.wire.timeout_s
        while not link.connected:
            if time.monotonic() > deadline:
                raise link.gave_up("the broker")
            await link.receive(GATHER_S / 10)
        if link.wire.run == f"run-{link.wire.epoch}":  # A launcher made it up for this run.
            return
        deadline = time.monotonic() + GATHER_S
        while (left_s := deadline - time.monotonic()) > 0:
            status = await link.receive(left_s)
            if isinstance(status, Status) and not status.over:
                if link.status_is_live:
                    mend = ", or add --live to observe it" * (status.opener == "dso")
                    raise InputError(
                        f"a run named {link.wire.run!r} is going on at {link.wire.endpoint.url}. "
                        f"Choose another name with --run{mend}."
                    )
                deadline = time.monotonic() + RIVAL_S
