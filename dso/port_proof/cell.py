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
from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.ports.flow import Jacobian, scaled
from grid_model.ports.linear import dense

TRACKED_WORK = 2_000_000
"""Ports times the square of the tracked parameters: the work that each target's bound takes."""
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
    """The size of the currents that cause ε, again without those parameters' own."""


class Cell:
    """One with no parent only finds the slopes for its children. Raises DivergedError."""

    def __init__(self, space: Space, region: Region, parent: "Cell | None" = None) -> None:
        self.space, self.region, system = space, region, space.system
        self.x, self.half = region.x, region.x.width / 2
        self.tracked = self._largest_parameters()
        self.point = region.centre(self.tracked)
        self.lean: Floats = (self.point - self.x.middle)[self.tracked] / self.half[self.tracked]
        """|δx| is at most  half - lean · (x - its middle),  which is its chord."""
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
        own = self.own_swing * (found.radius / (self.size * found.magnitude.lo))
        moved = self.gains.forward(np.vstack([found.disturbance, own]), rows)
        leaning = self.region.span(self.tracked, -self.lean[:, None] * moved[1:]).hi
        return np.asarray(moved[0] + self.half[self.tracked] @ moved[1:] + leaning)

    def z(self, rows: Indices) -> Complexes:
        return np.asarray(self.space.system.watched[rows] @ self.jacobian.V)

    def z_per_x(self, rows: Indices) -> Complexes:
        return np.asarray(self.space.system.watched[rows] @ self.V_per_x.T).T

    def _reach_in(self, region: Region, point: Floats) -> Floats:
        """How far each |u| gets from its value at `point`, in a part of this cell."""
        radial = (self.S * np.conj(self.u)).real / self.size
        shift = (region.x.middle - point)[self.tracked]
        return region.span(self.tracked, radial).plus(shift @ radial).magnitude

    def _enclose(self, parent: "Cell") -> None:
        space, known = self.space, parent.enclosure
        self.gains: Gains = parent.gains if known else space.system.gains_for(self.jacobian)
        self.mismatch = self.gains.mismatch(self.jacobian)
        far = self.x.plus(-self.point).magnitude
        self.power_radius: Floats = space.size_per_x @ far
        far[self.tracked] = 0
        largest_g = np.abs(self.lines.g).max(axis=0)
        self._other_power = (space.size_per_x @ far) * largest_g
        self._radial, _, self.linear_radius = self.spans(self.S * np.conj(self.u) / self.size)
        self.linear_swing: Floats = np.abs(self.jacobian.b) * self.size * self.linear_radius
        if len(steered := space.system.ports.steered):
            self.linear_swing[steered] += self.spans(self._y_per_x[:, len(self.u) :])[2]
        self.own_swing: Floats = dense(space.size_per_x[:, self.tracked]).T * largest_g
        """For each unit of a tracked parameter's |δx|."""
        self._known_magnitude = known.magnitude if known else None
        self.enclosure = self._inherited(parent, known.e) if known else self._invariant()

    def _largest_parameters(self) -> Indices:
        system, half = self.space.system, self.half[: self.space.trackable]
        free, most = np.flatnonzero(half), isqrt(TRACKED_WORK // system.size)
        if len(free) <= most:
            return free
        effect = system.gains.backward(np.ones(system.size)) @ self.space.size_per_x
        return np.sort(np.argsort(-half * effect[: len(half)])[:most])

    def _invariant(self) -> Enclosure | None:
        """Discs that the fixed-point map takes into themselves, so that they hold a solution."""
        e = least_radii(self._mapped, np.zeros(len(self.jacobian.y)))
        return None if e is None else self._given(e)

    def _inherited(self, parent: "Cell", e: Floats) -> Enclosure | None:
        """Discs around each solution of the parent's. The map loses none, and never widens them."""
        middle, both = self.x.middle, np.union1d(parent.tracked, self.tracked)
        difference = np.zeros((len(both), len(e)), np.complex128)
        at_middle = np.zeros(len(e), np.complex128)
        for cell, sign in (parent, 1), (self, -1):
            difference[np.searchsorted(both, cell.tracked)] += sign * cell._y_per_x
            at_middle += sign * (
                cell.jacobian.y + (middle - cell.point)[cell.tracked] @ cell._y_per_x
            )
        found = self._given(e + np.abs(at_middle) + self.half[both] @ np.abs(difference))
        for _ in range(NARROWINGS):
            if found is None:
                break
            e = np.minimum(found.e, self.reach(found))
            if not e.sum() < WORTH_NARROWING * found.e.sum():
                break
            found = self._given(e)
        return found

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
        swing = self.linear_swing + np.abs(self.jacobian.b) * size * e + self._other_power
        swing += ports.at_steered(radii)
        remainder = (radius * swing / size + law_error) / magnitude.lo
        disturbance = mismatched + self._other_power / size + remainder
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
