"""The DSO in live operation. It opens the run itself, and publishes the boxes of its store.

A term lasts as long as one connection to the broker, and has an epoch of its own. A host that
joins a new epoch lets go of its devices and forgets its ranges. One that misses it gets no further
command, so it is at zero within its `Release`. Only what may differ from before has to wait that
long: another host's devices, or all of them if the boxes before were not this store's.
"""

import logging
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from dso.issuing import RETRY_S, Issuing, Source, take_over
from dso.service import Dso, DsoSetup
from dso.step_totals import StepSummer
from dso.store import Store
from feederflex_base import RunError
from feederflex_base.times.anchor import utc_text
from protocol.codec import Dropped
from protocol.coordination.assignments import Assignments
from protocol.coordination.participants import Participants
from protocol.coordination.status import StatusPublisher
from protocol.coordination.turns import wait_for_turn
from protocol.link import Link, Wire
from protocol.messages import (
    Assignment,
    Capacities,
    Command,
    Message,
    Plan,
    Presence,
    Setpoints,
    Status,
)
from protocol.parts import Release
from protocol.session import KEEPALIVE_S
from protocol.timing import Timing

CLOCK_STEP_S = 0.5
"""A wall clock that is set by more than this begins a new term, so that intervals stay on UTC."""
EPOCHS_KEPT = 64
REMEMBER_EVERY_S = 0.25

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LiveSetup:
    source: Source
    plan: Plan
    lane: str
    timing: Timing
    scheme: str
    release: Release
    """Of a host that keeps to the scenario."""
    owners: Mapping[str, Sequence[str]] | None = None
    label_of: Callable[[str], str] = str


async def serve_live_dso(wire: Wire, setup: LiveSetup, store: Store) -> None:
    """Until it is cancelled. The ranges that are out stay valid after that."""
    await take_over(store)
    issuing = Issuing(store, setup.source, setup.timing.interval_s)
    ranges = DsoSetup(
        lambda interval, _: issuing.ranges(interval),
        setup.timing.interval_s,
        setup.scheme,
        steady=False,
        retry_s=RETRY_S,
    )
    kinds = Presence, Plan, Assignment, Capacities, Command, Setpoints
    filters = [each for kind in kinds for each in kind.filters(opener="dso")]
    await wait_for_turn(wire, first=True)
    while True:
        async with Link(wire, filters, "dso") as link:
            reason = await _Term(link, setup, store, issuing, ranges).serve()
        log.warning("%s The DSO opens the run again when it can.", reason)
        await wait_for_turn(wire, first=False)


class _Term:
    def __init__(
        self, link: Link, setup: LiveSetup, store: Store, issuing: Issuing, ranges: DsoSetup
    ) -> None:
        self._link, self._setup, self._store = link, setup, store
        status = Status(
            opener="dso",
            serial=0,
            phase="running",
            timing=setup.timing,
            lanes=[setup.lane],
            since_unix_s=issuing.since_s,
        )
        self._publisher = StatusPublisher(link, status)
        self._assignments = Assignments(setup.plan, setup.owners, setup.label_of)
        aggregators = dict.fromkeys(node.aggregator for node in setup.plan.nodes)
        self._participants = Participants(
            link, self._publisher, self._assignments, aggregators, setup.release
        )
        self._ranges, self._widest_mw = ranges, issuing.widest_mw
        self._memory = store.memory()
        self._release_s = setup.release.longest_s(self._widest_mw)
        self._idle_from_s = self._remember_at = 0.0
        self._ending: str | None = None
        self._hosts_changed = self._cannot_remember = False

    async def serve(self) -> str:
        """Returns why the term has ended."""
        link, deadline = self._link, time.monotonic() + KEEPALIVE_S
        while not link.connected:
            if time.monotonic() > deadline:
                return self._loss()
            await link.receive()
        self._open()
        dso = Dso(link, self._publisher.status, self._ranges)
        wait_s = 0.0
        while True:
            message = await link.receive(wait_s)
            if not link.connected or link.connections > 1:
                return self._loss()
            try:
                self._take(message, dso)
            except Dropped as dropped:
                link.dropped[dropped.reason] += 1
            if not self._ending and not link.backlog:
                wait_s = self._advance(dso)
            if self._ending:
                return self._ending

    def _open(self) -> None:
        link, memory, epoch = self._link, self._memory, secrets.token_hex(8)
        link.clock.reset()
        self._publisher.note()  # which gives the clock its timing
        self._summer = StepSummer(self._setup.plan, self._setup.lane, link.clock.steps())
        self._idle_from_s = link.clock.unix_s() + max(self._release_s, memory.release_s)
        self._assignments.from_s = min(memory.quiet_until_s, self._idle_from_s)
        for host, buses in memory.drivers.items():
            self._assignments.recall(host, buses, self._idle_from_s)
        self._remember(epochs=(*memory.epochs, epoch)[-EPOCHS_KEPT:])
        link.join(epoch)
        link.publish(self._setup.plan)

    def _take(self, message: Message | None, dso: Dso) -> None:
        link = self._link
        if isinstance(message, Setpoints):
            self._assignments.columns(message.host, message.buses)
            self._summer.take(message)
        elif isinstance(message, Command):
            self._summer.take(message)
        elif isinstance(message, Status):
            if message.opener == "dso" and message.epoch != link.epoch:
                self._note_epoch(message.epoch, message.unix_s)
                if link.status_is_live:
                    self._ending = "another DSO has opened the run too, so this one gives way."
        elif isinstance(message, Presence):
            if message.online and message.role in ("der", "aggregator"):
                ours = message.epoch == link.epoch
                self._note_epoch(message.former_epoch if ours else message.epoch)
            self._participants.note(message)
            if message.role == "der" and message.online and message.epoch == link.epoch:
                self._hosts_changed = True
                if message.release:
                    longest_s = message.release.longest_s(self._widest_mw)
                    self._release_s = max(self._release_s, longest_s)
        elif message:
            if isinstance(message, Capacities):
                self._participants.note_ranges(message)
                self._widest_mw = max(self._widest_mw, self._participants.widest_mw)
            dso.take(message)

    def _note_epoch(self, epoch: str, last_heard_s: float | None = None) -> None:
        """One that the store does not know had boxes that it does not know either."""
        if epoch in ("", self._link.epoch, *self._memory.epochs):
            return
        now_s = self._link.clock.unix_s()
        has_run_out = last_heard_s and last_heard_s + 4 * self._setup.timing.interval_s < now_s
        if not has_run_out and max(now_s, self._assignments.from_s) < self._idle_from_s:
            self._assignments.from_s = self._idle_from_s
            self._remember(quiet_until_s=self._idle_from_s)
            log.warning(
                "ranges may be in use that are not in %s, so hosts stay at zero until %s, when "
                "every device has left them.",
                self._store.folder,
                utc_text(round(self._idle_from_s)),
            )
            # Only a new epoch makes a host let go, and the next term has to know why.
            if self._assignments.hosts and not self._cannot_remember:
                self._ending = "hosts that have their nodes already must let go of them."

    def _advance(self, dso: Dso) -> float:
        link, publisher, clock = self._link, self._publisher, self._link.clock
        if abs(set_by_s := time.time() - clock.unix_s()) > CLOCK_STEP_S:
            # Hosts that still go by the old time may be in another interval.
            self._remember(quiet_until_s=time.time() + 2 * self._release_s)
            self._ending = f"the clock was set by {set_by_s:+.3g} s."
            return 0.0
        self._participants.keep()
        if self._hosts_changed and time.monotonic() >= self._remember_at:
            self._hosts_changed, self._remember_at = False, time.monotonic() + REMEMBER_EVERY_S
            drivers = self._assignments.drivers(clock.unix_s())
            self._remember(drivers=drivers, release_s=self._release_s)
        dso.status = publisher.status
        wait_s = min(dso.advance(), REMEMBER_EVERY_S if self._hosts_changed else RETRY_S)
        if clock.steps() >= self._summer.due_at:
            link.publish(self._summer.close(clock.steps()))
        if publisher.due_in_s() <= 0:
            publisher.tell(detail=" ".join(self._details(dso)))
        return min(wait_s, publisher.due_in_s(), clock.wait_s(self._summer.due_at))

    def _details(self, dso: Dso) -> Iterator[str]:
        if dso.troubles:
            trouble = dso.troubles[min(dso.troubles)]
            yield trouble[0].upper() + trouble[1:]
        if self._link.clock.unix_s() < (from_s := self._assignments.from_s):
            yield f"Hosts stay at zero until {utc_text(round(from_s))}, as earlier ranges run out."
        if missing := self._participants.missing_at_start():
            yield f"Offline: {'; '.join(missing)}."

    def _remember(self, **changes: object) -> None:
        """A full disk must not cut off the hosts, whose stored ranges are still good."""
        try:
            self._store.remember(**changes)
            self._cannot_remember = False
        except RunError as error:
            if not self._cannot_remember:
                self._cannot_remember = True
                log.warning("%s", error)

    def _loss(self) -> str:
        return f"the broker at {self._link.wire.endpoint.url} is away ({self._link.problem})."
