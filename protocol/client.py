"""aiomqtt's client, without a task and two timers for each message.

A process that carries a thousand connections spends most of its time on those. This leans on
aiomqtt 2's internals, which is why its major version is pinned.
"""

import asyncio
import threading
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage

QOS = 1
FLUSH_POLL_S = 0.01

Deliver = Callable[[str, bytes, bool], None]
"""Takes a message's topic, its payload, and whether it was a retained one."""


class Client(aiomqtt.Client):
    def __init__(self, deliver: Deliver, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._deliver = deliver
        self._thread = threading.get_ident()
        self._unacknowledged = 0

    def send(self, topic: str, payload: bytes, retain: bool) -> None:
        """Publish without waiting. Messages keep their order."""
        self._unacknowledged += 1
        self._client.publish(topic, payload, QOS, retain)

    def subscribe_again(self, filters: list[str]) -> None:
        self._client.subscribe([(topic_filter, QOS) for topic_filter in filters])

    async def lost(self) -> None:
        """Raises MqttError when the connection ends."""
        async for _ in self.messages:
            pass

    async def flushed(self) -> None:
        while self._unacknowledged and not self._disconnected.done():
            await asyncio.sleep(FLUSH_POLL_S)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._deliver(message.topic, bytes(message.payload), bool(message.retain))

    def _on_publish(self, *_: Any, **__: Any) -> None:
        self._unacknowledged -= 1

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Write at the next turn of the loop, and watch the socket only if that is not enough."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def start() -> None:
            write()
            # A socket that has closed meanwhile may have passed its number to another one.
            if client.want_write() and sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        if threading.get_ident() == self._thread:
            self._loop.call_soon(start)
        else:  # `connect` runs in a thread of its own
            self._loop.call_soon_threadsafe(start)
