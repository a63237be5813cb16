"""Between bytes on a topic and typed messages."""

import re
from collections.abc import Collection
from functools import lru_cache

from pydantic import ValidationError

from protocol.messages import KINDS, Command, Message, Setpoints, Status
from protocol.timing import Timing

_PATTERNS = [
    (re.compile(topic_filter.replace("+", "[^/]+")), kind)
    for kind in KINDS
    for topic_filter in kind.filters(opener="+")
]
_BROADCASTS = Command, Status
_SHARED_BYTES = 4096


class Dropped(Exception):
    """A message that must not be acted on. The reason is the name of its counter."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


def check_block(block: Command | Setpoints, lanes: Collection[str], timing: Timing) -> None:
    """Raises `Dropped` unless the block has the run's lanes, and lies in one of its intervals."""
    if block.lanes.keys() != set(lanes) or block.end_step > timing.interval_end(block.first_step):
        raise Dropped("malformed")


def encode(message: Message) -> bytes:
    return message.__pydantic_serializer__.to_json(message)


def decode(topic: str, payload: bytes) -> Message:
    """`topic` is the part below the run's prefix. Raises `Dropped`."""
    kind = kind_on(topic)
    if kind is None:
        raise Dropped("malformed")
    if len(payload) > kind.MAX_BYTES:
        raise Dropped("oversized")
    if kind in _BROADCASTS and len(payload) <= _SHARED_BYTES:
        return _validated_once(kind, topic, payload)
    return _validated(kind, topic, payload)


def _validated(kind: type[Message], topic: str, payload: bytes) -> Message:
    try:
        message = kind.model_validate_json(payload, strict=True)
    except ValidationError:
        raise Dropped("malformed") from None
    # An ACL vouches for the topic, so a payload must not name another sender.
    if message.topic != topic:
        raise Dropped("foreign")
    return message


# Hosts that share a process all get the same broadcast, and none of them changes it.
_validated_once = lru_cache(maxsize=16)(_validated)


@lru_cache(maxsize=4096)
def kind_on(topic: str) -> type[Message] | None:
    return next((kind for pattern, kind in _PATTERNS if pattern.fullmatch(topic)), None)
