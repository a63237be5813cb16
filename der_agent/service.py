"""A host: one connection, and the agents of the nodes that the grid assigns to it."""

import asyncio
import logging
from dataclasses import replace
from functools import partial
from math import floor, inf
from typing import Generic, TypeVar

from der_agent.agents import AgentSettings
from der_agent.drivers.real_devices import RealDevices
from der_agent.pacing import PATIENCE_STEPS, STANDS_STEPS, LockStep, RealTime, usual_release
from feederflex_base import InputError
from protocol.codec import check_block
from protocol.held_ranges import HeldRanges
from protocol.link import Link, Wire
from protocol.mandate import Mandate
from protocol.member import Member, take_part
from protocol.messages import Assignment, Command, Message, Ranges, Setpoints, Status
from protocol.parts import Claim, Release
from protocol.session import stop_tasks
from protocol.topics import INTERVALS_AT_ONCE

Pacing = TypeVar("Pacing", LockStep, RealTime)

log = logging.getLogger(__name__)


async def serve_host(wire: Wire, name: str, claim: Claim, settings: AgentSettings) -> None:
    """Run the claimed nodes until the run is over."""
    filters = Assignment.filters(opener=wire.opener, host=name)
    if claim.per_node:
        hosts: dict[str, asyncio.Task[None]] = {}
        try:
            lead = partial(_Lead, name=name, claim=claim, settings=settings, hosts=hosts)
            await take_part(Link(wire, filters, "der", name, claim), lead)
            await asyncio.gather(*hosts.values())
        finally:
            await stop_tasks(hosts.values())
    else:
        filters += Ranges.filters(host=name) + Command.filters()

        def host(link: Link, status: Status) -> Member:
            kind = _RealTimeHost if status.timing.speed else _LockStepHost
            return kind(link, status, name, claim, settings)

        await take_part(Link(wire, filters, "der", name, claim), host)


class _Claimant(Member):
    def __init__(
        self, link: Link, status: Status, name: str, claim: Claim, settings: AgentSettings
    ) -> None:
        super().__init__(link, status)
        self._name, self._claim, self._settings = name, claim, settings
        self._assignment: Assignment | None = None

    def _is_answer(self, message: Assignment) -> bool:
        """Whether this is the first answer to this host's claim. Raises at any refusal of it."""
        if (message.host, message.claim) != (self._name, self._claim):
            return False
        if message.grant and message.grant.instance != self.link.instance:
            return False
        # One without a grant is to whoever had the nodes, which a newcomer of that name has not.
        if message.refusal and (message.grant or self._assignment or not self.status.roll_call):
            raise InputError(f"host {self._name!r}: {message.refusal}")
        if self._assignment or message.refusal:
            return False
        self._assignment = message
        return True


class _Host(_Claimant, Generic[Pacing]):
    _pacing: type[Pacing]

    def __init__(
        self, link: Link, status: Status, name: str, claim: Claim, settings: AgentSettings
    ) -> None:
        super().__init__(link, status, name, claim, settings)
        self._held_ranges: HeldRanges[Ranges] = HeldRanges(status.timing)
        self._groups: dict[str, Pacing] = {}
        self._stocked_for: list[int] = []
        self._real = RealDevices(link, status, settings)

    def take(self, message: Message) -> None:
        timing = self.status.timing
        if isinstance(message, Command) and message.aggregator in self._groups:
            check_block(message, self.status.lanes, timing)
            self._groups[message.aggregator].take(message, self.link.clock.steps())
        elif isinstance(message, Ranges) and message.host == self._name:
            self._held_ranges.put(message)
        elif isinstance(message, Assignment) and self._is_answer(message):
            self._real.adopt(message.nodes)
            for aggregator in dict.fromkeys(node.aggregator for node in message.nodes):
                self._groups[aggregator] = self._pacing(
                    message, aggregator, self.status.lanes, timing, self._settings
                )

    def _keep_ranges(self, present: int, past_steps: float) -> float:
        """Forget old ranges, and ask for those that lack. Returns the seconds until next time."""
        steps = {group: max(group.next_step, present) for group in self._groups.values()}
        intervals = [self.status.timing.interval_of(step) for step in steps.values()]
        if intervals == self._stocked_for:
            return inf
        self._held_ranges.forget_before(floor(min(steps.values()) - 1 - past_steps))
        firsts = (self._held_ranges.first_lacking(s, g.intervals_needed) for g, s in steps.items())
        lacking = [interval for interval in firsts if interval is not None]
        if not lacking:
            self._stocked_for = intervals
        elif self.status.phase == "running":
            return self.link.miss(Ranges.filters(host=self._name), min(lacking))
        return inf


class _LockStepHost(_Host[LockStep]):
    _pacing = LockStep

    def advance(self) -> float:
        for group in self._groups.values():
            for setpoints in group.due(self._held_ranges):
                self.link.publish(setpoints)
        return self._keep_ranges(0, 0) if self._groups else inf


class _RealTimeHost(_Host[RealTime]):
    """Takes commands only under a mandate. Without a connection, it sees out the last one."""

    _pacing = RealTime

    def __init__(
        self, link: Link, status: Status, name: str, claim: Claim, settings: AgentSettings
    ) -> None:
        super().__init__(link, status, name, claim, settings)
        timing = status.timing
        self._allowed_steps = settings.clock_error_s / timing.step_s
        allowance_s = self._allowed_steps / timing.steps_in(1.0)
        self._mandate = Mandate(link, status, f"host {name!r}", allowance_s)
        self._from_step = 0.0
        lead_s = STANDS_STEPS * timing.step_s + settings.clock_error_s + settings.ramp_time_s
        if lead_s > (INTERVALS_AT_ONCE - 1) * max(timing.interval_s, timing.step_s):
            log.warning(
                "agents have to know their ranges %g s ahead, which is more than the DSO issues, "
                "so they often stay at zero. Raise grid.interval_s, or lower agents.clock_error_s "
                "and agents.ramp_time_s.",
                lead_s,
            )

    def take(self, message: Message) -> None:
        if isinstance(message, Command) and not self._mandate.holds:
            return
        had_nodes = self._assignment is not None
        super().take(message)
        if isinstance(message, Assignment) and not message.refusal:
            if message.grant:
                self._mandate.take(message.grant)
            self._from_step = message.from_s / self.status.timing.step_s
            if self._assignment and not had_nodes:
                self.link.announce(release=self._release())

    def advance(self) -> float:
        wait_s = self._mandate.keep()
        self._real.keep(self._mandate.holds)
        if not self._groups:
            return wait_s
        timing, clock = self.status.timing, self.link.clock
        clock_steps, error_steps = clock.steps(), self._error_steps()
        if self._mandate.withdrawn:
            self.leave()
            return wait_s
        wait_s = min(wait_s, self._keep_ranges(floor(clock_steps), error_steps + 1))
        if self._from_step and clock_steps - error_steps < self._from_step:
            return min(wait_s, clock.wait_s(self._from_step + error_steps))
        for group in self._groups.values():
            if not (due := group.due(self._held_ranges, clock_steps, error_steps)):
                group.prepare(self._held_ranges)
            for setpoints in due:
                if self._mandate.holds:
                    self._publish(self._real.drive(setpoints, group.outlook), clock_steps)
        step = min(max(group.next_step, floor(clock_steps)) for group in self._groups.values())
        if timing.start_unix_s is not None and step < timing.steps:
            wait_s = min(wait_s, clock.wait_s(step + PATIENCE_STEPS))
        return wait_s

    def leave(self) -> None:
        clock_steps = self.link.clock.steps()
        for group in self._groups.values():
            for setpoints in group.let_go(clock_steps):
                self._publish(setpoints, clock_steps)

    async def close(self) -> None:
        await self._real.close(self._release())

    def _error_steps(self) -> float:
        """Slow answers can leave the clock less certain than is allowed for."""
        measured = self.status.timing.steps_in(self._mandate.error_s)
        return max(self._allowed_steps, measured if measured < inf else 0.0)

    def _release(self) -> Release:
        ramps = filter(None, (group.slowest_mw_per_s for group in self._groups.values()))
        return usual_release(self._settings, self.status.timing, ramps)

    def _publish(self, setpoints: Setpoints, clock_steps: float) -> None:
        timing = self.status.timing
        set_at_s = (clock_steps - timing.steps_in(self._mandate.ahead_s)) * timing.step_s
        self.link.publish(setpoints.model_copy(update={"set_at_s": set_at_s}))


class _Lead(_Claimant):
    """Learns which nodes a claim means, and starts a host with its own connection for each."""

    def __init__(
        self,
        link: Link,
        status: Status,
        name: str,
        claim: Claim,
        settings: AgentSettings,
        hosts: dict[str, asyncio.Task[None]],
    ) -> None:
        super().__init__(link, status, name, claim, settings)
        self._hosts = hosts

    def take(self, message: Message) -> None:
        if isinstance(message, Assignment) and self._is_answer(message):
            wire = replace(self.link.wire, health_file=None)
            for node in message.nodes:
                if node.bus not in self._hosts:
                    name, claim = f"{self._name}.{len(self._hosts) + 1}", Claim(buses=[node.bus])
                    task = asyncio.create_task(serve_host(wire, name, claim, self._settings))
                    self._hosts[node.bus] = task

    def advance(self) -> float:
        for task in self._hosts.values():
            if task.done():
                task.result()
        return inf
