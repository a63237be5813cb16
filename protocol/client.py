"""One connection to a broker: MQTT 3.1.1 with a clean session.

It stands directly on asyncio's transport. paho takes several system calls, locks and objects for
each packet, which was most of the cost of a step, and of a process with a thousand connections.
"""

import asyncio
import os
import ssl
from collections import deque
from collections.abc import Callable
from typing import Self, cast

from feederflex_base import InputError
from feederflex_base.errors import listed
from protocol import packets
from protocol.endpoint import Endpoint
from protocol.packets import MqttError, Will

UNACKNOWLEDGED = 64
"""How many messages may be on their way to the broker at once."""
FLUSH_POLL_S = 0.01
SMALLEST_READ, LARGEST_READ = 2**12, 2**18
"""In bytes. A flood on one connection keeps the others waiting for no more than the largest."""

_BAD_LOGIN = 4, 5
_REFUSALS = {1: "it does not speak MQTT 3.1.1", 2: "it rejects the client's identifier"}

Deliver = Callable[[str, bytes, bool], None]
"""Takes a message's topic, its payload, and whether it was a retained one."""


class Client(asyncio.BufferedProtocol):
    """Use it in `async with`. Raises MqttError, or InputError where trying again cannot help."""

    _transport: asyncio.Transport

    def __init__(
        self,
        deliver: Deliver,
        endpoint: Endpoint,
        identifier: str,
        keepalive_s: int,
        will: Will | None,
    ) -> None:
        """A broker that stays silent is given up within twice `keepalive_s`."""
        self._deliver, self._endpoint, self._keepalive_s = deliver, endpoint, keepalive_s
        self._loop = asyncio.get_running_loop()
        self._buffer = memoryview(bytearray(SMALLEST_READ))
        self._splitter = packets.Splitter()
        login = endpoint.username, endpoint.password
        self._unwritten = [packets.connect(identifier, keepalive_s, will, *login)]
        self._number = 0
        self._unacknowledged = 0
        self._held_back: deque[tuple[str, bytes, bool]] = deque()
        self._subscribing: dict[int, tuple[list[str], asyncio.Event]] = {}
        self._answered, self._ended = asyncio.Event(), asyncio.Event()
        self._error: Exception | None = None
        self._silent_checks = 0
        self._has_written = False
        self._check: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        endpoint = self._endpoint
        try:
            async with asyncio.timeout(self._keepalive_s):
                await self._loop.create_connection(
                    lambda: self, endpoint.host, endpoint.port, ssl=endpoint.tls_context
                )
                await self._answered.wait()
        except ssl.SSLCertVerificationError as error:
            self._end(_unverified(endpoint, error))
        except OSError as error:
            self._end(MqttError(_reason(error)))
        except BaseException:
            self._end(MqttError("it was given up"))
            raise
        if self._error:
            raise self._error
        return self

    async def __aexit__(self, *_: object) -> None:
        """Say goodbye, so that the broker drops the will."""
        self._write(packets.packet(packets.DISCONNECT))
        self._end(MqttError("it was closed"))

    def send(self, topic: str, payload: bytes, retain: bool, acknowledged: bool = True) -> None:
        """Publish without waiting. Acknowledged messages keep their order, and so do the others."""
        if not acknowledged:
            self._write(packets.publish(None, topic, payload, retain))
        elif self._unacknowledged < UNACKNOWLEDGED:
            self._write(self._publication(topic, payload, retain))
        else:
            self._held_back.append((topic, payload, retain))

    def listen(self, filters: list[str]) -> asyncio.Event:
        """Subscribe. The event is set once the broker has agreed. If it refuses, `lost` raises."""
        number = self._next_number()
        self._subscribing[number] = filters, (agreed := asyncio.Event())
        self._write(packets.subscribe(number, filters))
        return agreed

    async def lost(self) -> None:
        """Raises why the connection has ended, once it has."""
        await self._ended.wait()
        raise cast(Exception, self._error)

    async def flushed(self) -> None:
        while self._unacknowledged and not self._error:
            await asyncio.sleep(FLUSH_POLL_S)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # asyncio sets TCP_NODELAY, without which a round takes 40 ms or more.
        self._transport = cast(asyncio.Transport, transport)
        self._check = self._loop.call_later(self._keepalive_s / 2, self._keep_alive)
        self._write()

    def connection_lost(self, error: Exception | None) -> None:
        self._end(MqttError(_reason(error) if error else "it closed the connection"))

    def get_buffer(self, size_hint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, size: int) -> None:
        self._silent_checks = 0
        try:
            for first_byte, body in self._splitter.feed(self._buffer[:size]):
                self._take(first_byte, body)
        except Exception as error:
            self._end(error)
        if size == len(self._buffer) < LARGEST_READ:
            self._buffer = memoryview(bytearray(2 * size))
        if self._unwritten:
            # Whoever was woken goes first, so that an answer takes the acknowledgements along.
            self._loop.call_soon(self._write)

    def _take(self, first_byte: int, body: bytes) -> None:
        if first_byte & 0xF4 == packets.PUBLISH:  # at QoS 0 or 1
            topic, number, payload = packets.read_publish(first_byte, body)
            if number:
                self._unwritten.append(packets.packet(packets.PUBACK, number))
            self._deliver(topic, payload, bool(first_byte & 1))
        elif first_byte == packets.PUBACK and self._unacknowledged:
            self._unacknowledged -= 1
            if self._held_back:
                self._unwritten.append(self._publication(*self._held_back.popleft()))
        elif first_byte == packets.SUBACK and int.from_bytes(body[:2]) in self._subscribing:
            filters, agreed = self._subscribing.pop(int.from_bytes(body[:2]))
            answers = zip(filters, body[2:], strict=False)
            if refused := [each for each, code in answers if code >= packets.REFUSED]:
                raise _unsubscribed(refused)
            agreed.set()
        elif first_byte == packets.CONNACK and len(body) == 2:
            if body[1] in _BAD_LOGIN:
                raise _unadmitted(self._endpoint)
            if body[1]:
                raise MqttError(_REFUSALS.get(body[1], "it is not available"))
            self._answered.set()
        elif first_byte not in (packets.PINGRESP, packets.PUBACK):
            raise MqttError("what came is not MQTT")

    def _publication(self, topic: str, payload: bytes, retain: bool) -> bytes:
        self._unacknowledged += 1
        return packets.publish(self._next_number(), topic, payload, retain)

    def _next_number(self) -> int:
        self._number = self._number % 0xFFFF + 1
        return self._next_number() if self._number in self._subscribing else self._number

    def _write(self, packet: bytes = b"") -> None:
        if self._unwritten:
            packet = b"".join([*self._unwritten, packet])
            self._unwritten.clear()
        if packet and not self._transport.is_closing():
            self._has_written = True
            self._transport.write(packet)

    def _keep_alive(self) -> None:
        """Twice in each period, ping if either direction was idle. The answer gets a period."""
        if self._silent_checks >= 3:
            self._end(MqttError("no answer"))
            return
        if self._silent_checks or not self._has_written:
            self._write(packets.packet(packets.PINGREQ))
        self._silent_checks += 1
        self._has_written = False
        self._check = self._loop.call_later(self._keepalive_s / 2, self._keep_alive)

    def _end(self, error: Exception) -> None:
        if self._error:
            return
        self._error = error
        self._answered.set()
        self._ended.set()
        if self._check:
            self._check.cancel()
            self._transport.abort()


def _reason(error: Exception) -> str:
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)  # asyncio's own text only repeats the address
    return str(error) or "no answer"


def _unadmitted(endpoint: Endpoint) -> InputError:
    name = endpoint.username
    who = f"the user name {name!r} or its password" if name else "anonymous users"
    return InputError(
        f"the broker at {endpoint.url} refused {who}. Check --username, and --password-file or "
        "FEEDERFLEX_PASSWORD."
    )


def _unverified(endpoint: Endpoint, error: Exception) -> InputError:
    return InputError(
        f"the certificate of the broker at {endpoint.url} could not be verified: {error}. Use the "
        "host name that it was issued for, and give its authority with --ca-file."
    )


def _unsubscribed(filters: list[str]) -> InputError:
    return InputError(
        f"the broker refused the subscription to {listed(filters, most=8)}. Let this user read "
        "there in the broker's ACL, or check --username and --run."
    )
