"""Whether a DSO or a host may act now, and how far its clock is off."""

import logging
import time
from math import inf
from random import Random

from protocol.link import Link
from protocol.messages import Status
from protocol.parts import Grant

FIRST_PAUSE_S = 0.5
LONGEST_PAUSE_S = 4.0
"""A role that is in doubt asks again after a pause that doubles up to this."""
CHECK_CLOCK_S = 30.0, 60.0
"""Each role draws its own period from between these, or a fleet would ask all at once."""
DRIFT = 1e-4
"""How fast two clocks may part between checks, in seconds a second."""

log = logging.getLogger(__name__)


class Mandate:
    """It holds from a grant until the connection ends, since another may take over after that.

    A grant is made between a presence and its answer, and bears the grantor's time. That bounds
    the difference of the two clocks on both sides, however slow the messages were.
    """

    def __init__(self, link: Link, status: Status, title: str, allowance_s: float = inf) -> None:
        """Times are seconds of the wall clock. `title` names this role to the operator."""
        self._link, self._title, self._allowance_s = link, title, allowance_s
        self._needed = status.roll_call > 0  # the first release's grid grants nothing
        self._grant: Grant | None = None
        self._ahead_s = -inf, inf
        self._measured_at = self._asked_at = time.monotonic()
        self._pause_s, self._check_s = FIRST_PAUSE_S, Random(title).uniform(*CHECK_CLOCK_S)
        self._rival = self._told_of_rival = self._told_of_clock = False

    @property
    def holds(self) -> bool:
        grant = self._grant
        return not self._needed or (grant is not None and self._link.unbroken_since(grant.ask))

    @property
    def withdrawn(self) -> bool:
        """Whether the answer was no, as against no answer yet on this connection."""
        return self._needed and self._grant is None

    @property
    def error_s(self) -> float:
        """The most that this clock can be off."""
        least, most = self._ahead_s
        return max(-least, most)

    @property
    def ahead_s(self) -> float:
        """The least that this clock is ahead; negative if it is behind."""
        least, most = self._ahead_s
        return min(max(least, 0.0), most)

    def take(self, grant: Grant) -> None:
        self._rival = grant.instance != self._link.instance
        if self._rival:
            self._grant = None
        elif grant != self._grant and (asked_at := self._link.asked_at(grant.ask)) is not None:
            self._measure(grant.unix_s, time.monotonic() - asked_at)
            if abs(self.ahead_s) > self._allowance_s:
                self._link.clock.reset()  # the wall clock may have been set right since
                self._ahead_s = -inf, inf
                self._measure(grant.unix_s, time.monotonic() - asked_at)
            self._grant = grant if self._clock_is_right() else None

    def keep(self) -> float:
        """Ask again if that is due. Returns the seconds until it is."""
        if not self._needed:
            return inf
        settled = self.holds and self.error_s <= self._allowance_s
        if settled:
            self._pause_s, self._told_of_rival = FIRST_PAUSE_S, False
        left_s = self._asked_at + (self._check_s if settled else self._pause_s) - time.monotonic()
        if left_s > 0:
            return left_s
        if self._rival and self._pause_s > FIRST_PAUSE_S and not self._told_of_rival:
            self._told_of_rival = True
            log.warning("%s is running already, so this one stands by until it goes.", self._title)
        self._link.announce()
        self._asked_at, self._pause_s = time.monotonic(), min(2 * self._pause_s, LONGEST_PAUSE_S)
        return self._pause_s

    def _measure(self, granted_unix_s: float, round_trip_s: float) -> None:
        """Narrow the bounds that are known, or start afresh if this answer contradicts them."""
        most = self._link.clock.unix_s() - granted_unix_s
        least = most - round_trip_s
        drift_s = DRIFT * (time.monotonic() - self._measured_at)
        both = max(least, self._ahead_s[0] - drift_s), min(most, self._ahead_s[1] + drift_s)
        self._ahead_s = both if both[0] <= both[1] else (least, most)
        self._measured_at = time.monotonic()

    def _clock_is_right(self) -> bool:
        ahead_s = self.ahead_s
        wrong = abs(ahead_s) > self._allowance_s
        if wrong != self._told_of_clock:
            self._told_of_clock, notice = wrong, None
            if wrong:
                notice = (
                    f"the clock of {self._title} is {abs(ahead_s):.3g} s "
                    f"{'ahead of' if ahead_s > 0 else 'behind'} the run's, and "
                    f"{self._allowance_s:.3g} s are allowed. Its devices stay at zero. Set the "
                    "clocks, as with NTP, or raise agents.clock_error_s."
                )
                log.warning("%s", notice)
            self._link.announce(notice=notice)
        return not wrong
