"""The packets of MQTT 3.1.1, as bytes. Numbers in comments are sections of the OASIS standard."""

from typing import NamedTuple

QOS = 1
"""Of subscriptions, wills, and all messages that nobody would send again if they were lost."""

# The first byte of each packet. That of PUBLISH also holds flags, in its lower half.
CONNECT, CONNACK, PUBLISH, PUBACK = 0x10, 0x20, 0x30, 0x40
SUBSCRIBE, SUBACK, PINGREQ, PINGRESP, DISCONNECT = 0x82, 0x90, 0xC0, 0xD0, 0xE0
REFUSED = 0x80
"""In a SUBACK, in place of the QoS that is granted."""

_MOST_LENGTH_BYTES = 4


class MqttError(Exception):
    """A connection could not be made, or has ended."""


class Will(NamedTuple):
    """What the broker publishes, and retains, when it loses a client."""

    topic: str
    payload: bytes


class Splitter:
    """Cuts a stream into packets."""

    def __init__(self) -> None:
        self._rest = bytearray()

    def feed(self, data: bytes | memoryview) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that is now whole. Raises MqttError."""
        rest, packets, start = self._rest, [], 0
        rest += data
        while (body := _body_at(rest, start)) is not None:
            packets.append((rest[start], bytes(rest[body])))
            start = body.stop
        del rest[:start]
        return packets


def _body_at(stream: bytearray, start: int) -> slice | None:
    """Where the body of a packet lies, once all of it is there (2.2.3)."""
    length = 0
    for place, digit in enumerate(stream[start + 1 : start + 1 + _MOST_LENGTH_BYTES], 1):
        length |= (digit & 0x7F) << 7 * (place - 1)
        if digit < 0x80:
            first = start + 1 + place
            return slice(first, first + length) if first + length <= len(stream) else None
        if place == _MOST_LENGTH_BYTES:
            raise MqttError("what came is not MQTT")
    return None


def packet(first_byte: int, body: bytes = b"") -> bytes:
    head, length = [first_byte], len(body)
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length]) + body


def connect(
    identifier: str, keepalive_s: int, will: Will | None, username: str | None, password: str | None
) -> bytes:
    """For a clean session (3.1)."""
    flags, fields = 0x02, [identifier.encode()]
    if will:
        flags |= 0x24 | QOS << 3
        fields += will.topic.encode(), will.payload
    for flag, text in ((0x80, username), (0x40, password)):
        if text is not None:
            flags |= flag
            fields.append(text.encode())
    head = _field(b"MQTT") + bytes([4, flags]) + keepalive_s.to_bytes(2)
    return packet(CONNECT, head + b"".join(map(_field, fields)))


def subscribe(number: int, filters: list[str]) -> bytes:
    wishes = (_field(topic_filter.encode()) + bytes([QOS]) for topic_filter in filters)
    return packet(SUBSCRIBE, number.to_bytes(2) + b"".join(wishes))


def publish(number: int | None, topic: str, payload: bytes, retain: bool) -> bytes:
    """Without a number it is at QoS 0, and gets no acknowledgement."""
    qos, numbered = (0, b"") if number is None else (QOS, number.to_bytes(2))
    return packet(PUBLISH | qos << 1 | retain, _field(topic.encode()) + numbered + payload)


def read_publish(first_byte: int, body: bytes) -> tuple[str, bytes, bytes]:
    """The topic, the packet's number, which is empty at QoS 0, and the payload (3.3)."""
    topic_end = 2 + int.from_bytes(body[:2])
    number_end = topic_end + 2 if first_byte & 0x06 else topic_end
    if number_end > len(body):
        raise MqttError("what came is not MQTT")
    return body[2:topic_end].decode(errors="replace"), body[topic_end:number_end], body[number_end:]


def _field(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data
