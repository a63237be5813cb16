"""Ranges for one interval after another, each from the positions that the earlier ones can leave.

An interval's ranges depend on the loads alone, and not on which intervals were asked for or
issued. A dispatch of zero lies in every box, so a skipped interval changes nothing, and a DSO that
takes over computes what its predecessor did.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import inf

import numpy as np

from dso.box import Box
from dso.capacities import Capacities, NodeRange, Problem, box_of
from dso.controls.closure import left_after, reachable, same
from dso.controls.search import Acting, positions_of
from dso.interval import Interval
from dso.refusal import AlreadyViolatedError
from dso.search.box_sizes import rounded_inward, sizes_of
from feederflex_base import FeederflexError, InputError

TIME_SHARE = 0.5
"""Of an interval: the time that the controls get to leave a position."""
SHARES = (0.5, 1.0), (1.0, 0.5), (0.5, 0.5), (0.2, 1.0), (1.0, 0.2), (0.2, 0.2), (0.0, 0.0)
"""Of the lower and the upper ends, to try where a box would take the next interval's away."""
LEAST_SHARE = 1e-3
NEXT = "the next interval's taps"
SETTLED_ANEW = (
    "at the network's own positions, the profile's first loads violate a limit. So the controls "
    "are taken to have followed those loads before the first interval."
)

log = logging.getLogger(__name__)


class Rolling:
    def __init__(
        self,
        problem_of: Callable[[int], Problem],
        compute: Callable[[Problem, Interval], Capacities],
        length_s: float,
    ) -> None:
        """`problem_of` raises InputError for an interval after the last."""
        self._problem_of, self._compute, self._length_s = problem_of, compute, length_s
        self._starts = [first_start(problem_of(0))]

    def capacities(self, interval: int) -> Capacities:
        if interval > len(self._starts):
            log.warning(
                "the controls' positions in interval %d follow from the ranges before it, so %d "
                "earlier intervals are computed first.",
                interval,
                interval - len(self._starts) + 1,
            )
        while len(self._starts) <= interval:
            self._advance(len(self._starts) - 1)
        if isinstance(found := self._advance(interval), FeederflexError):
            raise found
        return found

    def _advance(self, interval: int) -> Capacities | FeederflexError:
        problem, start = self._problem_of(interval), self._starts[interval]
        found: Capacities | FeederflexError
        try:
            found = self._compute(problem, start)
        except FeederflexError as error:
            found, left = error, left_by(problem, None, start, self._length_s)
        else:
            found = self._sparing_the_next(problem, found, interval)
            box = box_of(problem.nodes, found.nodes)
            left = left_of(problem, box, positions_of(found.controls), self._length_s)
            if box.has_curves:  # Agents that get no ranges follow no curve.
                left = left.hull(left_by(problem, None, start, self._length_s))
        if len(self._starts) == interval + 1:
            self._starts.append(left)
        return found

    def _sparing_the_next(self, problem: Problem, found: Capacities, interval: int) -> Capacities:
        """A large export can keep a tap low while the load grows, until no import is left."""
        try:
            following = self._problem_of(interval + 1)
        except InputError:
            return found
        feeders, closed = Acting(problem, False).feeders, positions_of(found.controls)
        room = problem.beyond_floor(found)
        box = box_of(problem.nodes, room.nodes)

        @cache
        def promise_from(lo: tuple[float, ...], hi: tuple[float, ...]) -> float:
            return Acting(following, False, Interval(np.array(lo), np.array(hi))).promise()

        def left(shares: tuple[float, float]) -> Interval:
            part = problem.box(Interval(shares[0] * box.p.lo, shares[1] * box.p.hi), box.q_per_p)
            return left_after(feeders, part, closed, TIME_SHARE * self._length_s, prove=False)

        def promise(positions: Interval) -> float:
            return promise_from(tuple(positions.lo), tuple(positions.hi))

        by_all, by_none = left((1.0, 1.0)), left((0.0, 0.0))
        if same(by_all, by_none):
            return found
        best, worth = (1.0, 1.0), promise(by_all)
        for shares in SHARES:
            loss = -np.log(np.maximum(shares, LEAST_SHARE)).mean()
            if promise(by_none) - loss > worth and (own := promise(left(shares)) - loss) > worth:
                best, worth = shares, own
        return problem.with_floor(replace(room, nodes=_scaled(room.nodes, *best)))


def first_start(problem: Problem) -> Interval:
    """The settled positions, which belong to the network's own loads.

    Where they violate a limit under the first interval's, no feeder would have stayed in them.
    """
    acting = Acting(problem, False)
    try:
        acting.rests(acting.least)
    except AlreadyViolatedError:
        log.warning("%s", SETTLED_ANEW)
        return left_by(problem, None, acting.start, inf)
    return acting.start


def left_by(problem: Problem, box: Box | None, start: Interval, length_s: float) -> Interval:
    """The positions at the end of an interval. With no box, the DERs do nothing."""
    feeders, box = Acting(problem, False).feeders, box or problem.idle.without_curves()
    return left_of(problem, box, reachable(feeders, box, start), length_s)


def left_of(problem: Problem, box: Box, closed: Interval, length_s: float) -> Interval:
    """The same, from positions that are known to be closed under the box."""
    return left_after(Acting(problem, False).feeders, box, closed, TIME_SHARE * length_s)


def _scaled(nodes: tuple[NodeRange, ...], lower: float, upper: float) -> tuple[NodeRange, ...]:
    sizes = rounded_inward(sizes_of(nodes).reshape(2, -1) * [[lower], [upper]]).T.tolist()
    return tuple(
        replace(
            node,
            p_min_mw=0.0 - down,
            p_max_mw=up,
            p_min_limit=NEXT if down < -node.p_min_mw else node.p_min_limit,
            p_max_limit=NEXT if up < node.p_max_mw else node.p_max_limit,
        )
        for node, (down, up) in zip(nodes, sizes, strict=True)
    )
