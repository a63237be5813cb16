"""One certified box for each interval of the UTC clock, stored before anyone sees it.

This knows no outlet. Whatever serves the ranges asks `Issuing.ranges`, as often as it likes.
"""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Protocol

from dso.capacities import Capacities
from dso.store import Inputs, Issued, Store, read_issued
from feederflex_base import InputError, RunError

RETRY_S = 2.0
"""How soon an interval without ranges is tried again, as its forecast may have been mended."""

log = logging.getLogger(__name__)


async def take_over(store: Store) -> None:
    """Lock the store, as soon as no other DSO has it."""
    if not store.lock():
        log.warning("another DSO has %s, so this one stands by until it goes.", store.folder)
        while not store.lock():
            await asyncio.sleep(RETRY_S / 4)


class Source(Protocol):
    """Where new ranges come from."""

    @property
    def basis(self) -> str:
        """As `Inputs.basis`."""

    def compute(self, from_s: float, since_s: float, store: Store) -> tuple[Capacities, Inputs]:
        """For the interval that starts at this Unix time, from the inputs as they are now.

        An undated forecast counts from `since_s`. Any forecast that is used goes into the store.
        """


class Issuing:
    """The store has to be locked. Call `ranges` from one thread at a time."""

    def __init__(self, store: Store, source: Source, interval_s: float) -> None:
        self._store, self._source, self._interval_s = store, source, interval_s
        now_s = time.time()
        self.since_s = store.memory().since_unix_s or now_s // interval_s * interval_s
        store.remember(since_unix_s=self.since_s)
        self.widest_mw = 0.0
        """The furthest end of any box that may have been in force when this began."""
        self._others: list[Issued] = []
        for path in store.newest_first():
            with suppress(InputError):  # `ranges` tells of it, if its interval is asked for
                issued = read_issued(path)
                ends_mw = (max(node.p_max_mw, -node.p_min_mw) for node in issued.nodes)
                self.widest_mw = max(self.widest_mw, *ends_mw)
                if issued.inputs.basis != source.basis:
                    self._others.append(issued)
                if issued.valid_until_s < now_s:
                    break

    def ranges(self, interval: int) -> Capacities:
        """Raises a FeederflexError where the interval has none. A later call may succeed."""
        return self.issued(interval).capacities

    def issued(self, interval: int) -> Issued:
        """As `ranges`, with all that is stored beside them."""
        from_s, until_s = interval * self._interval_s, (interval + 1) * self._interval_s
        issued = self._store.get(from_s)
        for other in [*self._others, *filter(None, [issued])]:
            overlaps = other.valid_from_s < until_s and from_s < other.valid_until_s
            if overlaps and other.inputs.basis != self._source.basis:
                raise RunError(
                    f"ranges for another network or other settings are out until "
                    f"{other.valid_until}, and a time gets one box only. Wait, or begin afresh "
                    "with another --state."
                )
        if issued is None:
            capacities, inputs = self._source.compute(from_s, self.since_s, self._store)
            if not capacities.certified:
                reason = capacities.notes[-1] if capacities.notes else "they are not certified."
                raise RunError(f"a live DSO issues only certified ranges, but {reason}")
            issued = Issued.of(capacities, interval, self._interval_s, inputs, time.time())
            self._store.put(issued)
        return issued
