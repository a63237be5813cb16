"""One MQTT session that reconnects, subscribes again and restores what it has retained."""

import asyncio
import logging
import random
import secrets
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from feederflex import InputError
from protocol.endpoint import Endpoint

QOS = 1
KEEPALIVE_S = 10
FIRST_RETRY_S = 0.05
LONGEST_RETRY_S = 2.0
UNACKNOWLEDGED = 64
"""How many messages may be on their way to the broker at once."""

_REFUSALS = ("Not authorized", "Bad user name or password")

# The client library logs each lost connection as an error. `Session.problem` reports them.
_library_log = logging.getLogger(f"{__name__}.mqtt")
_library_log.setLevel(logging.CRITICAL)


class Session:
    """Await `run` in a task. While there is no connection, only retained messages are kept."""

    def __init__(
        self,
        endpoint: Endpoint,
        filters: Iterable[str],
        deliver: Callable[[str, bytes, bool], None],
        will: tuple[str, bytes] | None = None,
    ) -> None:
        """`deliver` gets each message's topic, its payload, and whether it was a retained one."""
        self.endpoint = endpoint
        self.connected = False
        self.problem = "no answer"
        """Why the last connection failed."""
        self._filters = list(filters)
        self._deliver = deliver
        self._will = will
        self._identifier = f"ff{secrets.token_hex(10)}"
        self._retained: dict[str, bytes] = {}
        self._outbox: asyncio.Queue[tuple[str, bytes, bool] | list[str] | None] = asyncio.Queue()
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._closing = False

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if retain:
            self._retained[topic] = payload
        if self.connected:
            self._outbox.put_nowait((topic, payload, retain))

    def refresh(self, filters: list[str]) -> None:
        """Subscribe again, which makes the broker repeat what it has retained there."""
        if self.connected:
            self._outbox.put_nowait(filters)

    def suspend(self, suspended: bool) -> None:
        """Leave the broker as a failed connection would, or come back."""
        if not suspended:
            self._wanted.set()
        elif self._wanted.is_set():
            self._wanted.clear()
            if self._will and self.connected:
                self._outbox.put_nowait((*self._will, True))
            self._outbox.put_nowait(None)

    def close(self) -> None:
        """Make `run` return, once what is published has been acknowledged."""
        self._closing = True
        self._wanted.set()
        self._outbox.put_nowait(None)

    async def run(self) -> None:
        """Raises InputError where trying again cannot help: a refused login or certificate."""
        retry_s = FIRST_RETRY_S
        while await self._wanted.wait() and not self._closing:
            try:
                async with self._client() as client:
                    retry_s = FIRST_RETRY_S
                    await self._serve(client)
            except aiomqtt.MqttError as error:
                self._raise_if_hopeless(error)
                self.problem = str(error)
                if not self._closing:
                    # The jitter keeps a fleet from coming back all at once.
                    await asyncio.sleep(retry_s * random.uniform(0.5, 1.0))
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _client(self) -> aiomqtt.Client:
        return aiomqtt.Client(
            self.endpoint.host,
            self.endpoint.port,
            username=self.endpoint.username,
            password=self.endpoint.password,
            tls_context=self.endpoint.tls_context,
            identifier=self._identifier,
            will=aiomqtt.Will(*self._will, qos=QOS, retain=True) if self._will else None,
            keepalive=KEEPALIVE_S,
            timeout=KEEPALIVE_S,
            max_inflight_messages=UNACKNOWLEDGED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_library_log,
        )

    async def _serve(self, client: aiomqtt.Client) -> None:
        if self._filters:
            await client.subscribe([(topic_filter, QOS) for topic_filter in self._filters])
        if self._closing or not self._wanted.is_set():
            return
        self._outbox = asyncio.Queue()
        self.connected = True
        for topic, payload in self._retained.items():
            self._outbox.put_nowait((topic, payload, True))
        tasks = [asyncio.create_task(job(client)) for job in (self._read, self._write)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self.connected = False
            await stop_tasks(tasks)

    async def _read(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self._deliver(message.topic.value, message.payload, message.retain)

    async def _write(self, client: aiomqtt.Client) -> None:
        pending: list[asyncio.Task[object]] = []
        try:
            while (item := await self._outbox.get()) is not None:
                while pending and (pending[0].done() or len(pending) >= UNACKNOWLEDGED):
                    await pending.pop(0)
                if isinstance(item, list):
                    pending.append(asyncio.create_task(client.subscribe([(f, QOS) for f in item])))
                else:
                    topic, payload, retain = item
                    pending.append(asyncio.create_task(client.publish(topic, payload, QOS, retain)))
            await asyncio.gather(*pending)
        finally:
            await stop_tasks(pending)

    def _raise_if_hopeless(self, error: aiomqtt.MqttError) -> None:
        url, username = self.endpoint.url, self.endpoint.username
        if isinstance(error, MqttConnectError) and str(error.rc) in _REFUSALS:
            who = f"the user name {username!r} or its password" if username else "anonymous users"
            raise InputError(
                f"the broker at {url} refused {who}. Check --username, and --password-file or "
                "FEEDERFLEX_PASSWORD."
            ) from None
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise InputError(
                f"the certificate of the broker at {url} could not be verified: {error}. Use the "
                "host name that it was issued for, and give its authority with --ca-file."
            ) from None


async def stop_tasks(tasks: Iterable[asyncio.Task[object]]) -> None:
    """Cancel tasks and wait for them. Python 3.11's `wait_for` can swallow one cancellation."""
    tasks = list(tasks)
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=0.5)
    for task in tasks:
        with suppress(asyncio.CancelledError):
            task.exception()
