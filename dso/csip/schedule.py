"""Which controls each site is served.

A client may follow a control until it ends, whatever it is told later. So a time gets one box
only, which is stored with the sites that share it. All that can change is that its controls are
cancelled, for the default lies inside every box.
"""

import json
import logging
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from itertools import islice

from dso.csip.limits import DEFAULT, Limits, site_limits
from dso.issuing import Issuing, Source
from dso.store import Issued, Site, Store, read_issued
from feederflex_base import FeederflexError, InputError, RunError
from feederflex_base.errors import listed
from feederflex_base.times.anchor import utc_text

INTERVALS_OUT = 5
"""The present one and the next four."""
INTERVALS_KEPT = 100
"""Readings and responses are checked against this many."""
CLOCK_STEP_S = 2.0
"""A clock that is set by less does no more than the whole seconds of the protocol do."""

log = logging.getLogger(__name__)


def mrid(*content: object) -> str:
    """The last eight digits are for the maker's enterprise number, and feederflex has none."""
    return sha256(repr(content).encode()).hexdigest()[:24].upper() + "0" * 8


@dataclass(frozen=True)
class Control:
    lfdi: str
    start_s: int
    end_s: int
    created_s: int
    limits: Limits
    cancelled_s: int | None

    @property
    def mrid(self) -> str:
        return mrid(self.lfdi, self.start_s, self.end_s, *self.limits)


@dataclass(frozen=True)
class _Box:
    start_s: int
    end_s: int
    created_s: int
    limits: Mapping[str, Limits]
    bus_of: Mapping[str, str]
    buses: frozenset[str]
    holds: bool
    """False if it was proved for another network, other settings, or a site at another bus."""

    def covers(self, site: Site) -> bool:
        """A box that took a bus for a mere load does not cover even the default there."""
        return site.bus in self.buses or site.lfdi in self.limits

    @property
    def mark(self) -> tuple[int, int, str]:
        """As in `Memory.served`."""
        digest = sha256(json.dumps([self.limits, self.bus_of]).encode()).hexdigest()
        return self.start_s, self.end_s, digest[:32]


class Schedule:
    """The store has to be locked. One thread calls `extend`; no other call waits for a proof."""

    def __init__(
        self, store: Store, source: Source, sites: Sequence[Site], interval_s: int
    ) -> None:
        self.sites = {site.lfdi: site for site in sites if site.lfdi}
        self.interval_s = interval_s
        self._store, self._basis = store, source.basis
        self._issuing = Issuing(store, source, interval_s)
        self.since_s = int(self._issuing.since_s)
        self._writing = threading.Lock()
        self._troubles: dict[int, str] = {}
        self._boxes: dict[int, _Box] = {}
        """By their start. It is replaced and never changed, so that any thread can read it."""

        memory, now_s = store.memory(), time.time()
        self._clock_offset_s = _clock_offset_s()
        self._served, self._quiet_until_s = memory.served, memory.quiet_until_s
        self._cancelled_s = int(now_s)
        for path in islice(store.newest_first(), INTERVALS_KEPT):
            with suppress(InputError):  # `extend` tells of it, if its interval is still to come
                if (box := self._box_of(read_issued(path))).mark in self._served:
                    self._add(box)
        for latest in list(self._boxes.values())[-1:]:
            if gone := [lfdi for lfdi in latest.limits if lfdi not in self.sites]:
                log.warning(
                    "the sites no longer include %s. If such a site is still connected, keep its "
                    "row with an empty lfdi, so that new limits allow for it.",
                    listed(gone, 5),
                )
        stale_until_s = max((box.end_s for box in self._out(now_s) if not box.holds), default=0)
        if now_s < memory.served_at_s - CLOCK_STEP_S:
            self.hold(f"the clock is behind that of the last run, {utc_text(memory.served_at_s)}")
        elif stale_until_s > self._quiet_until_s:
            reason = "the controls that are out were proved for another network, settings or buses"
            self._cancel_until(stale_until_s, reason)
        elif now_s < self._quiet_until_s:
            log.warning("sites get only the default until %s.", utc_text(self._quiet_until_s))

    def now_s(self) -> float:
        """Whoever tells a client the time takes it from here, so that a step is not missed."""
        now_s, offset_s = time.time(), _clock_offset_s()
        set_by_s, self._clock_offset_s = offset_s - self._clock_offset_s, offset_s
        if abs(set_by_s) > CLOCK_STEP_S:
            self.hold(f"the clock was set by {set_by_s:+.0f} s")
        return now_s

    def hold(self, reason: str) -> None:
        """Cancel all controls until those that clients may have, by whatever clock, have ended."""
        longest_s = max([self.interval_s, *(end - start for start, end, _ in self._served)])
        self._cancel_until(time.time() + INTERVALS_OUT * longest_s, reason)

    def extend(self) -> None:
        """Issue what is missing, the nearest interval first. This is where proofs take time."""
        tried = set[int]()
        # The present moves on during a proof. With proofs slower than that, this never returns.
        while due := [interval for interval in self._intervals_out() if interval not in tried]:
            tried = {*tried.intersection(self._intervals_out()), due[0]}
            start_s = due[0] * self.interval_s
            if start_s < self._quiet_until_s or start_s in self._boxes:
                continue
            try:
                self._issue(due[0])
            except FeederflexError as error:
                if self._troubles.get(start_s) != str(error):
                    log.warning(
                        "the interval from %s has no limits, so sites keep to the default: %s",
                        *(utc_text(start_s), error),
                    )
                    recent = list(self._troubles.items())[-INTERVALS_OUT:]
                    self._troubles = dict(recent) | {start_s: str(error)}

    def has_boxes_out(self) -> bool:
        return bool(self._out(time.time()))

    def has_program(self, site: Site, now_s: float) -> bool:
        return all(box.covers(site) for box in self._out(now_s))

    def controls(self, site: Site, now_s: float) -> list[Control]:
        """Those that have not ended, by their start."""
        return list(self._controls(site, self._out(now_s)))

    def was_served(self, site: Site, subject: str) -> bool:
        return any(c.mrid == subject for c in self._controls(site, self._boxes.values()))

    def limits_during(self, site: Site, from_s: int, until_s: int) -> list[tuple[int, Limits]]:
        """For how many seconds which limits applied, in the part of that time that is known.

        A cancelled control counts, since the client may not have heard of that.
        """
        boxes = list(self._boxes.values())
        from_s = max(from_s, boxes[0].start_s if boxes else self.since_s)
        from_s = max([from_s, *(box.end_s for box in boxes if not box.covers(site))])
        until_s = min(until_s, int(time.time()) + (INTERVALS_OUT - 1) * self.interval_s)
        spans = [
            (min(until_s, box.end_s) - max(from_s, box.start_s), box.limits.get(site.lfdi, DEFAULT))
            for box in boxes
        ]
        spans = [span for span in spans if span[0] > 0]
        rest_s = until_s - from_s - sum(seconds for seconds, _ in spans)
        if rest_s <= 0:
            return spans
        lost = (mark for mark in self._served if mark[0] not in self._boxes)
        if from_s < self._quiet_until_s or any(a < until_s and from_s < b for a, b, _ in lost):
            return []  # the client may have had a control that is not here
        return [*spans, (rest_s, DEFAULT)]

    def _cancel_until(self, ended_s: float, reason: str) -> None:
        self._cancelled_s = int(time.time())
        self._quiet_until_s = -(-ended_s // self.interval_s) * self.interval_s
        log.warning(
            "%s, so sites get only the default until %s, when all earlier controls have ended.",
            *(reason, utc_text(self._quiet_until_s)),
        )
        with suppress(RunError):  # no further control is served until it is on the disk
            self._remember()

    def _intervals_out(self) -> range:
        present = int(time.time() // self.interval_s)
        return range(present, present + INTERVALS_OUT)

    def _out(self, now_s: float) -> list[_Box]:
        # A clock that was wrong may have left boxes further on.
        return [
            box
            for box in self._boxes.values()
            if now_s < box.end_s and box.start_s < now_s + INTERVALS_OUT * (box.end_s - box.start_s)
        ]

    def _controls(self, site: Site, boxes: Iterable[_Box]) -> Iterator[Control]:
        for box in boxes:
            if (limits := box.limits.get(site.lfdi)) is not None:
                stands = box.holds and box.start_s >= self._quiet_until_s
                cancelled_s = None if stands else self._cancelled_s
                yield Control(site.lfdi, box.start_s, box.end_s, box.created_s, limits, cancelled_s)

    def _issue(self, interval: int) -> None:
        from_s, until_s = interval * self.interval_s, (interval + 1) * self.interval_s
        for start_s, end_s, digest in self._served:
            if start_s < until_s and from_s < end_s:
                stored = self._store.get(start_s)
                if stored is None or self._box_of(stored).mark != (start_s, end_s, digest):
                    raise RunError(
                        f"the box that was served from {utc_text(start_s)} is missing or changed "
                        f"in {self._store.folder}, and a time gets one only. Put it back, or wait."
                    )
        box = self._box_of(self._issuing.issued(interval))
        self._remember(box.mark)
        self._add(box)

    def _remember(self, *marks: tuple[int, int, str]) -> None:
        with self._writing:
            served = tuple(dict.fromkeys((*self._served, *marks)))[-INTERVALS_KEPT:]
            self._store.remember(
                served=served, served_at_s=time.time(), quiet_until_s=self._quiet_until_s
            )
            self._served = served

    def _box_of(self, issued: Issued) -> _Box:
        sites = issued.inputs.sites
        if any(node.p_min_mw > 0 or node.p_max_mw < 0 for node in issued.nodes):
            raise InputError(f"the box from {issued.valid_from} does not hold the default, zero.")
        return _Box(
            int(issued.valid_from_s),
            int(issued.valid_until_s),
            _unix_s(issued),
            site_limits(issued.nodes, sites),
            {site.lfdi: site.bus for site in sites if site.lfdi},
            frozenset(node.bus for node in issued.nodes),
            issued.inputs.basis == self._basis
            and all(self.sites.get(site.lfdi, site).bus == site.bus for site in sites),
        )

    def _add(self, box: _Box) -> None:
        boxes, now_s = self._boxes | {box.start_s: box}, time.time()
        nearest = sorted(boxes, key=lambda start_s: abs(start_s - now_s))[:INTERVALS_KEPT]
        self._boxes = {start_s: boxes[start_s] for start_s in sorted(nearest)}


def _unix_s(issued: Issued) -> int:
    try:
        return int(datetime.fromisoformat(issued.issued_at).timestamp())
    except ValueError:
        raise InputError(
            f"the box from {issued.valid_from} has a damaged issued_at. Put the original back."
        ) from None


def _clock_offset_s() -> float:
    """Of the wall clock. A pause between the two readings must not pass for a step."""
    while True:
        before_s, wall_s = time.monotonic(), time.time()
        if time.monotonic() - before_s < CLOCK_STEP_S / 10:
            return wall_s - before_s
