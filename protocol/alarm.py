"""A wait with a time limit, for a task that is woken thousands of times a second."""

import asyncio


class Alarm:
    """Most waits end early, so a timer is left running and serves the later ones too."""

    def __init__(self) -> None:
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._due_at = 0.0

    def wait(self, most_s: float) -> asyncio.Future[None]:
        """Done at the next `ring`, or after that long."""
        loop = asyncio.get_running_loop()
        self._due_at = loop.time() + most_s
        if not self._timer or self._timer.when() > self._due_at:
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_at(self._due_at, self._expire, self._due_at)
        self._waiter = loop.create_future()
        return self._waiter

    def ring(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _expire(self, set_for: float) -> None:
        self._timer = None
        if set_for < self._due_at:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_at(self._due_at, self._expire, self._due_at)
        else:
            self.ring()
