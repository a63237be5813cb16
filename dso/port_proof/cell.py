"""A region, one solution in or near it, and an enclosure of all the region's solutions.

    u = u* + S δx + ε        |ε| ≤ e

S is exact at the solution, for the tracked parameters: the DERs and settings that matter most. So
ε holds only what is of second order, and the effect of the other parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt

import numpy as np

from dso.interval import Interval
from dso.port_proof.bends import Bend, Lines
from dso.port_proof.gains import Gains
from dso.port_proof.region import Region
from dso.port_proof.space import Space
from dso.port_proof.untracked import Untracked
from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.ports.flow import Jacobian, scaled
from grid_model.ports.linear import dense

TRACKED_WORK = 2_000_000
"""Ports times the square of the tracked parameters: the work that each target's bound takes."""
WORTH_TRACKING, WORTH_IT_WITH_SETTINGS = 0.9, 0.5
"""The share of the whole effect that the tracked parameters need, to repay the work. The currents
of a setting or a shift nearly cancel, which only tracking shows."""
WIDENINGS, WIDER = 40, 1.02
NARROWINGS, WORTH_NARROWING = 12, 0.9
EXPECTED_REACH = 1.5
"""How far a voltage is expected to move, for the chord of its law, over its linear part."""
RESIDUAL = 1e-13
"""What the flow at the centre may have left, and the least of any radius."""


@dataclass(frozen=True)
class Enclosure:
    """What follows for each port from |ε| ≤ e."""

    e: Floats
    """For each u, then for each steered power."""
    radius: Floats
    """Of u - u*."""
    magnitude: Interval
    bend: Bend
    swing: Floats
    """The size of φ = conj(b) u* δu + δs, without the tracked parameters' own δs."""
    law_error: Floats
    """The size of η, which is what the law adds to its line."""
    disturbance: Floats
    """The size of the currents that cause ε, without those or any parameter's own current."""


class Cell:
    """One with no parent only finds the slopes for its children. Raises DivergedError."""

    def __init__(self, space: Space, region: Region, parent: "Cell | None" = None) -> None:
        self.space, self.region, system = space, region, space.system
        self.x, self.half = region.x, region.x.width / 2
        self.tracked = self._largest_parameters()
        self.others: Indices = np.setdiff1d(np.flatnonzero(self.half), self.tracked)
        self.is_crowded = not len(self.tracked) and bool(self.half[: space.ders].any())
        """With so many DERs that none is worth tracking, or splitting."""
        leans = self.others[: len(self.others) * region.is_cut]
        self.point = region.centre(self.tracked, leans, self._effects(leans))
        reach = parent._reach_in(region, self.point) if parent else np.zeros(system.size)
        self.power = space.power(self.point)
        V = system.ports.solve(self.power, parent.jacobian if parent else system.reference)
        self.u: Complexes = system.ports.rows @ V
        self.size = np.abs(self.u)
        reach = np.minimum(EXPECTED_REACH * reach, self.size / 2)
        expected = Interval(self.size - reach, self.size + reach).map(np.square)
        self.lines = Lines(system.ports.laws, self.size**2, expected)
        jacobian = Jacobian(system.ports, V, self.power, self.lines.slope)
        self.jacobian: Jacobian = jacobian

        per_x = scaled(dense(space.per_x[:, self.tracked]).T, self.lines.g)
        self.V_per_x: Complexes = jacobian.response(np.conj(per_x / self.u))
        self._y_per_x: Complexes = (system.ports.linear.rows @ self.V_per_x.T).T
        self.S = self._y_per_x[:, : system.size]
        per_x += system.ports.at_steered(self._y_per_x)
        self.swing_per_x: Complexes = np.conj(jacobian.b) * self.u * self.S + per_x
        self.enclosure: Enclosure | None = None
        """None where no solution could be shown to exist."""
        if parent:
            self._enclose(parent)

    def spans(self, per_x: Complexes) -> tuple[Interval, Interval, Floats]:
        """Of per_x · δx over the region, for each column: its real and imaginary part, its size."""
        parts = np.hstack([per_x.real, per_x.imag])
        shift = (self.x.middle - self.point)[self.tracked]
        both = self.region.span(self.tracked, parts).plus(shift @ parts)
        real, imaginary = both[: per_x.shape[1]], both[per_x.shape[1] :]
        in_box = np.abs(shift @ per_x) + self.half[self.tracked] @ np.abs(per_x)
        return real, imaginary, np.minimum(np.hypot(real.magnitude, imaginary.magnitude), in_box)

    def reach(self, found: Enclosure, rows: Indices | None = None) -> Floats:
        """The most that ε can be, in each u or in these entries of z."""
        first = self.untracked.in_ports if rows is None else self.untracked.reach(rows)
        return first + self.further_reach(found, rows)

    def further_reach(self, found: Enclosure, rows: Indices | None = None) -> Floats:
        """As `reach`, without what is linear in the untracked parameters."""
        own = self.own_swing * (found.radius / (self.size * found.magnitude.lo))
        moved = self.gains.forward(np.vstack([found.disturbance, own]), rows)
        return np.asarray(moved[0] + self.region.far(self.tracked, self.point, moved[1:]))

    def z(self, rows: Indices) -> Complexes:
        return self.space.system.z(self.jacobian.V, rows)

    def z_per_x(self, rows: Indices) -> Complexes:
        return self.space.system.z(self.V_per_x, rows)

    def _effects(self, parameters: Indices) -> Floats:
        """How far a unit of each moves all the ports."""
        return self.space.effects[parameters] if len(parameters) else np.empty(0)

    def _reach_in(self, region: Region, point: Floats) -> Floats:
        """How far each |u| gets from its value at `point`, in a part of this cell."""
        radial = (self.S * np.conj(self.u)).real / self.size
        shift = (region.x.middle - point)[self.tracked]
        return region.span(self.tracked, radial).plus(shift @ radial).magnitude

    def _enclose(self, parent: "Cell") -> None:
        space, known = self.space, parent.enclosure
        self.gains: Gains = parent.gains if known else space.system.gains_for(self.jacobian)
        self.mismatch = self.gains.mismatch(self.jacobian)
        self.power_radius: Floats = space.size_per_x @ self.x.plus(-self.point).magnitude
        self.largest_g: Floats = np.abs(self.lines.g).max(axis=0)
        there = self.u, self.lines.g
        self.untracked = Untracked(space, self.region, self.point, self.others, self.gains, there)
        self._radial, _, self.linear_radius = self.spans(self.S * np.conj(self.u) / self.size)
        self.linear_swing: Floats = np.abs(self.jacobian.b) * self.size * self.linear_radius
        if len(steered := space.system.ports.steered):
            self.linear_swing[steered] += self.spans(self._y_per_x[:, len(self.u) :])[2]
        self.own_swing: Floats = dense(space.size_per_x[:, self.tracked]).T * self.largest_g
        """For each unit of a tracked parameter's |δx|."""
        self._known_magnitude = known.magnitude if known else None
        self.enclosure = self._inherited(parent, known.e) if known else self._invariant()

    def _largest_parameters(self) -> Indices:
        system, half = self.space.system, self.half[: self.space.trackable]
        free, most = np.flatnonzero(half), isqrt(TRACKED_WORK // system.size)
        if len(free) <= most:
            return free
        effect = half * self.space.effects[: len(half)]
        largest = np.sort(np.argsort(-effect)[:most])
        worth = WORTH_IT_WITH_SETTINGS if half[self.space.ders :].any() else WORTH_TRACKING
        return largest if effect[largest].sum() > worth * effect.sum() else largest[:0]

    def _invariant(self) -> Enclosure | None:
        """Discs that the fixed-point map takes into themselves, so that they hold a solution."""
        e = least_radii(self._mapped, np.zeros(len(self.jacobian.y)))
        found = None if e is None else self._given(e)
        return self._narrowed(found) if found and self.untracked.has_directions else found

    def _inherited(self, parent: "Cell", e: Floats) -> Enclosure | None:
        """Discs around each solution of the parent's."""
        middle, both = self.x.middle, np.union1d(parent.tracked, self.tracked)
        difference = np.zeros((len(both), len(e)), np.complex128)
        at_middle = np.zeros(len(e), np.complex128)
        for cell, sign in (parent, 1), (self, -1):
            difference[np.searchsorted(both, cell.tracked)] += sign * cell._y_per_x
            at_middle += sign * (
                cell.jacobian.y + (middle - cell.point)[cell.tracked] @ cell._y_per_x
            )
        found = self._given(e + np.abs(at_middle) + self.half[both] @ np.abs(difference))
        return self._narrowed(found) if found else None

    def _narrowed(self, found: Enclosure) -> Enclosure | None:
        """The map loses no solution, so each radius may take the smaller of its two values."""
        at_knees, along = self._at_knees(found), self._radial.plus(self.size)
        if len(at_knees):
            along = along[at_knees] + self.untracked.along_ports(at_knees)
        for narrowings in range(NARROWINGS):
            further = self.further_reach(found)
            e = np.minimum(found.e, self.untracked.in_ports + further)
            if not e.sum() < WORTH_NARROWING * found.e.sum() and (narrowings or not len(at_knees)):
                break
            if len(at_knees):
                lo, hi = found.magnitude.lo.copy(), found.magnitude.hi.copy()
                lo[at_knees] = along.lo - further[at_knees]
                hi[at_knees] = np.hypot(along.magnitude + further[at_knees], found.radius[at_knees])
                self._known_magnitude = found.magnitude.narrowed(Interval(lo, hi))
            if (narrower := self._given(e)) is None:
                return None
            found = narrower
        return found

    def _at_knees(self, found: Enclosure) -> Indices:
        """The ports where it pays to tell a change of size from one of angle."""
        knees, v = self.space.system.ports.laws.knees, found.magnitude.map(np.square)
        reached = ((v.lo <= knees) & (knees <= v.hi)).any(axis=0)
        return np.flatnonzero(reached & self.untracked.has_directions)

    def _mapped(self, e: Floats) -> Floats | None:
        found = self._given(e)
        return self.reach(found) if found else None

    def _given(self, radii: Floats) -> Enclosure | None:
        ports, mismatched = self.space.system.ports, self.mismatch * radii
        e, mismatched = radii[: ports.size], mismatched[: ports.size] + ports.at_steered(mismatched)
        size, radius, along = self.size, self.linear_radius + e, self._radial.plus(self.size)
        magnitude = Interval(along.lo - e, np.hypot(along.magnitude, self.linear_radius) + e)
        if self._known_magnitude:
            magnitude = magnitude.narrowed(self._known_magnitude)
        if not np.all(magnitude.lo > np.sqrt(self.space.system.ports.laws.floor)):
            return None
        bend = self.lines.bend(magnitude.map(np.square))
        law_error = np.abs(scaled(self.power, bend.stray.magnitude))
        law_error += self.power_radius * bend.change.max(axis=0)
        swing = self.linear_swing + np.abs(self.jacobian.b) * size * e + self.untracked.swing
        swing += ports.at_steered(radii)
        remainder = (radius * swing / size + law_error) / magnitude.lo
        disturbance = mismatched + remainder
        return Enclosure(radii, radius, magnitude, bend, swing, law_error, disturbance)


def least_radii(mapped: Callable[[Floats], Floats | None], start: Floats) -> Floats | None:
    """Radii that a rising map takes strictly below themselves, if any are found from below."""
    radii = start
    for _ in range(WIDENINGS):
        image = mapped(radii)
        if image is None or not np.isfinite(image).all():
            break
        if np.all(image < radii):
            return radii
        radii = WIDER * image + RESIDUAL
    return None
