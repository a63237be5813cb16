"""One MQTT session that reconnects, subscribes again and restores what it has retained."""

import asyncio
import random
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress

from protocol.client import Client, Deliver
from protocol.endpoint import Endpoint
from protocol.packets import MqttError, Will

KEEPALIVE_S = 10
FIRST_RETRY_S = 0.05
LONGEST_RETRY_S = 2.0


class Session:
    """Await `run` in a task. While there is no connection, only retained messages are kept."""

    def __init__(
        self,
        endpoint: Endpoint,
        filters: Iterable[str],
        deliver: Deliver,
        will: Will | None = None,
        on_change: Callable[[bool], None] = lambda _: None,
    ) -> None:
        """`on_change` gets True just before a connection counts as made, and False at its end."""
        self.endpoint = endpoint
        self.problem = "no answer"
        """Why the last connection failed."""
        self._filters = list(filters)
        self._deliver = deliver
        self._will, self._on_change = will, on_change
        self._identifier = f"ff{secrets.token_hex(10)}"
        self._retained: dict[str, bytes] = {}
        self._client: Client | None = None
        self._early: list[tuple[str, bytes, bool]] = []
        self._leave = asyncio.Event()
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._closing = False

    @property
    def connected(self) -> bool:
        return self._client is not None

    def publish(
        self,
        topic: str,
        payload: bytes,
        retain: bool = False,
        restore: bool = True,
        acknowledged: bool = True,
    ) -> None:
        """With `restore`, a retained message is sent again on each new connection."""
        if retain and restore:
            self._retained[topic] = payload
        if self._client and not self._leave.is_set():
            self._client.send(topic, payload, retain, acknowledged)

    def refresh(self, filters: list[str]) -> None:
        """Subscribe again, which makes the broker repeat what it has retained there."""
        if self._client:
            self._client.listen(filters)

    def suspend(self, suspended: bool) -> None:
        """Leave the broker as a failed connection would, or come back."""
        if not suspended:
            self._wanted.set()
        elif self._wanted.is_set():
            self._wanted.clear()
            if self._will and self._client:
                self._client.send(*self._will, retain=True)
            self._leave.set()

    def close(self) -> None:
        """Make `run` return, once what is published has been acknowledged."""
        self._closing = True
        self._wanted.set()
        self._leave.set()

    async def run(self) -> None:
        """Raises InputError where trying again cannot help: a refusal, or a bad certificate."""
        retry_s = FIRST_RETRY_S
        while await self._wanted.wait() and not self._closing:
            try:
                async with self._new_client() as client:
                    retry_s = FIRST_RETRY_S
                    await self._serve(client)
            except MqttError as error:
                self.problem = str(error)
                if not self._closing:
                    # The jitter keeps a fleet from coming back all at once.
                    await asyncio.sleep(retry_s * random.uniform(0.5, 1.0))
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _new_client(self) -> Client:
        return Client(self._take, self.endpoint, self._identifier, KEEPALIVE_S, will=self._will)

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        """What comes with the subscription's answer waits, or a reply to it could not be sent."""
        if self._client:
            self._deliver(topic, payload, retained)
        else:
            self._early.append((topic, payload, retained))

    async def _serve(self, client: Client) -> None:
        self._early.clear()
        lost = asyncio.create_task(client.lost())
        try:
            if not await _comes_first(client.listen(self._filters), lost, KEEPALIVE_S):
                raise MqttError("no answer to a subscription")
            if self._closing or not self._wanted.is_set():
                return
            self._leave.clear()
            self._on_change(True)
            self._client = client
            for topic, payload in self._retained.items():
                client.send(topic, payload, retain=True)
            for arrival in self._early:
                self._deliver(*arrival)
            self._early.clear()
            await _comes_first(self._leave, lost)
            await client.flushed()
        finally:
            self._client = None
            self._on_change(False)
            await stop_tasks([lost])


async def _comes_first(
    event: asyncio.Event, lost: asyncio.Task[None], timeout_s: float | None = None
) -> bool:
    """Wait for the event. Raises what `lost` does, if the connection ends before."""
    waiting = asyncio.create_task(event.wait())
    try:
        await asyncio.wait([waiting, lost], timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiting.cancel()
    if lost.done():
        lost.result()
    return event.is_set()


async def stop_tasks(tasks: Iterable[asyncio.Task[object]]) -> None:
    """Cancel tasks and wait for them. Python 3.11's `wait_for` can swallow one cancellation."""
    tasks = list(tasks)
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=0.5)
    for task in tasks:
        with suppress(asyncio.CancelledError):
            task.exception()
