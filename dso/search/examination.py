"""Which limits of a box get the proof's effort, and how much.

On a large feeder, thousands of limits are near and most move together. A few leaders steer the
search. The others are put off until a box is about to be published.
"""

from dataclasses import dataclass

import numpy as np

from dso.at_rest import AtRest
from dso.formulation import ROUNDING, Effort, Goal, Prover
from feederflex_base.arrays import Floats, Indices, Mask

EFFORT = Effort(rounds=10, positions=60_000)
EFFORT_WHEN_SCOUTED = Effort(rounds=10, positions=20_000)
EFFORT_WHEN_HELD = Effort(rounds=30, positions=100_000)

# These two are shares of each limit's room.
TOLERANCE = 2e-4
"""Left unused, for the proof to close in."""
NEAR = 0.1
"""A limit that is this close steers the next box."""


@dataclass(frozen=True)
class Examined:
    prover: Prover
    put_off: Mask
    """The targets that are near, and do not steer."""

    @property
    def missed(self) -> Mask:
        return self.prover.unproved() & ~self.put_off

    @property
    def is_promising(self) -> bool:
        """Whether the box is proved but for what was put off."""
        return not self.missed.any() and self.prover.solvable


class Examiner:
    def __init__(self, rest: AtRest) -> None:
        self._room, self.held = rest.room, rest.room == 0
        self.tolerance = np.maximum(TOLERANCE * rest.room, 1e-6)
        self.has_scout = False
        self._watched = np.zeros(len(rest.room), dtype=bool)
        """The targets that have failed while their leaders held."""

    def examine(self, prover: Prover, binding: Indices) -> Examined:
        """`binding` are the targets of the cuts that bind, which they can where no limit does."""
        near, held = prover.unproved(-NEAR * self._room), self.held
        chosen = prover.leaders(near & ~held) | prover.leaders(near & held, whole=True)
        chosen |= near & self._watched
        chosen[binding] = True
        self._refine(prover, chosen, self.goal)
        return Examined(prover, near & ~chosen)

    def examine_inside(self, prover: Prover, wider: Examined) -> Examined:
        """What is proved of a box holds for every part of it, so only its misses are left."""
        prover.inherit(wider.prover)
        self._refine(prover, prover.unproved() & ~wider.put_off, self.goal)
        return Examined(prover, wider.put_off)

    def complete(self, examined: Examined) -> Examined:
        """Go on to what was put off. Those that fail steer from now on."""
        prover = examined.prover
        self._refine(prover, prover.unproved(), self._just_enough)
        self._watched |= prover.unproved()
        return Examined(prover, examined.put_off & ~self._watched)

    def near(self, prover: Prover) -> Mask:
        """The targets that a dispatch takes close to their limits, and not a loose bound alone."""
        return np.asarray(prover.worst > -NEAR * self._room - 10 * self.tolerance)

    def goal(self, worst: Floats, numbers: Indices) -> Floats:
        """A bound has to be tight only near its limit, and to prove the limit where it is kept."""
        if self.has_scout:
            return np.where(worst < -2 * ROUNDING, -ROUNDING, np.inf)
        goal = worst + np.maximum(self.tolerance[numbers], np.abs(worst) / 2)
        return np.where(worst < -2 * ROUNDING, np.minimum(goal, -ROUNDING), goal)

    def _just_enough(self, worst: Floats, numbers: Indices) -> Floats:
        return np.where(worst < -2 * ROUNDING, -ROUNDING, self.goal(worst, numbers))

    def _refine(self, prover: Prover, chosen: Mask, goal: Goal) -> None:
        effort = EFFORT_WHEN_SCOUTED if self.has_scout else EFFORT
        prover.refine(chosen & ~self.held, goal, self.tolerance, effort)
        # A held limit has no room to spare for what folding gives away.
        prover.refine(chosen & self.held, goal, self.tolerance, EFFORT_WHEN_HELD, whole=True)
