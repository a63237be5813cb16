"""What a study knows of a pandapower net without the net, and so what the cache keeps of it."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from grid_model.names import Names
from grid_model.network.controls import Control

Said = tuple[str, int, str]
"""A logger's name, a level and a message."""

_READERS = logging.getLogger("feederflex_base")
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Facts:
    name: str
    warnings: tuple[Said, ...]
    """What the readers of text and tables logged."""
    notes: tuple[str, ...]
    advice: str
    default_ders: tuple[str, ...]
    buses: Names
    hosts: frozenset[int]
    """The buses at which a DER can connect."""
    load_buses: tuple[int, ...]
    leaves: tuple[int, ...]
    controls: tuple[Control, ...]


def is_heard() -> bool:
    return _READERS.isEnabledFor(logging.WARNING)


def repeat(warnings: Sequence[Said]) -> None:
    for name, level, message in warnings:
        logging.getLogger(name).log(level, "%s", message)


@contextmanager
def held_warnings() -> Iterator[list[Said]]:
    """Collect what the readers log in this thread. It is passed on only if they fail."""
    holder = _Holder()
    try:
        with _ONE_AT_A_TIME:
            before = _READERS.handlers, _READERS.propagate
            _READERS.handlers, _READERS.propagate = [holder], False
            try:
                yield holder.own
            finally:
                _READERS.handlers, _READERS.propagate = before
                repeat(holder.others)
    except Exception:
        repeat(holder.own)
        raise


class _Holder(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.own: list[Said] = []
        self.others: list[Said] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        held = self.own if threading.get_ident() == self._thread else self.others
        held.append((record.name, record.levelno, record.getMessage()))
