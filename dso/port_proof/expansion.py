"""Each target on one cell: exact to the second order in δx, with a bound on all the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dso.interval import Interval
from dso.port_proof.cell import Cell, Enclosure, least_radii
from dso.port_proof.gains import in_parts
from feederflex_base.arrays import Complexes, Floats, Indices, Mask
from grid_model.ports.flow import scaled
from grid_model.ports.linear import dense

CLIMBS = 3


@dataclass(frozen=True)
class Plane:
    """Each target is at most  top - Σ |slope| · (how far x is from its higher end)."""

    top: Floats
    guess: Floats
    """The corner that looks worst."""
    expected: Floats
    """The value at that corner, to the second order. It only steers."""
    slope: Floats
    """By target and parameter, for each half-width of the cell."""
    looseness: Floats
    """How much each parameter adds to the remainder. It only steers."""


def rough_bounds(cell: Cell, numbers: Indices) -> Floats:
    """From the enclosure alone, with no adjoint."""
    parts = in_parts(len(numbers), len(cell.tracked) + len(cell.others) // 8)
    return np.concatenate([_rough_bounds(cell, numbers[part]) for part in parts])


def _rough_bounds(cell: Cell, numbers: Indices) -> Floats:
    assert cell.enclosure
    space, rows = cell.space, cell.space.row[numbers]
    z, per_x = space.turned(cell.z(rows), numbers), space.turned(cell.z_per_x(rows), numbers)
    is_current, (weight, offset) = space.targets.is_current[numbers], space.scales(numbers)
    own = np.where(is_current, 1, np.exp(-1j * np.angle(z)))
    along, across, _ = cell.spans(per_x * own)
    along, across = along.plus((z * own).real), across.plus((z * own).imag)
    first, further = cell.untracked.reach(rows), cell.further_reach(cell.enclosure, rows)
    e = first + further

    def sizes(along: Interval, across: Floats, e: Floats) -> Floats:
        counted = np.where(is_current, np.maximum(along.hi, 0), along.magnitude)
        size = np.where(weight > 0, np.hypot(counted, across) + e, np.maximum(along.lo - e, 0))
        return np.asarray(weight * size**2)

    bound = sizes(along, across.magnitude, e)
    if cell.untracked.has_directions and not cell.region.is_cut:
        along += cell.untracked.along_watched(rows, space.turned(own, numbers), first)
        bound = np.minimum(bound, sizes(along, across.magnitude + first, further))
    tilted = cell.x[space.settings].largest(space.tilt[numbers]).sum(axis=1)
    return np.asarray(bound + offset + tilted)


class Expansion:
    """With z turned to α + jβ, a target is at most  along · (α - α₀)² + weight · β² + offset."""

    def __init__(self, cell: Cell, numbers: Indices) -> None:
        space, found = cell.space, cell.enclosure
        self._cell, self._rows = cell, space.row[numbers]
        rows, system = self._rows, space.system
        z = space.turned(cell.z(rows), numbers)
        self._per_x = space.turned(cell.z_per_x(rows), numbers).T
        self._e = cell.reach(found, rows) if found else 0.0 * rows
        along, _, self._linear_radius = cell.spans(self._per_x.T)
        self._weight, offset = space.scales(numbers)

        # A current counts max(α, 0)², which lies below the parabola that meets it at both ends.
        lowest, highest = z.real + along.lo - self._e, z.real + along.hi + self._e
        plain = ~space.targets.is_current[numbers] | (lowest >= 0)
        self._exact: Mask = plain | (highest <= 0)
        share = np.where(plain, 1, np.maximum(highest, 0) / np.maximum(highest - lowest, 1e-300))
        self._along, alpha = self._weight * share**2, z.real - np.where(plain, 0, lowest)
        self._value = self._along * alpha**2 + self._weight * z.imag**2 + offset

        per_z = 2 * (self._along * alpha + 1j * self._weight * z.imag)
        per_z = per_z * np.conj(space.turned(np.ones(len(rows), np.complex128), numbers))
        per_V = np.conj(dense(system.watched[rows])) * per_z[:, None]
        self._adjoint: Complexes = cell.jacobian.adjoint(per_V)
        """λ: the target gains Re(λ · conj(d)) from a further current d into each port."""
        self._size = np.abs(self._adjoint)
        per_power = self._adjoint / cell.u
        g = cell.lines.g
        per_port = per_power.real * g[0] + 1j * per_power.imag * g[1]
        self._gradient: Floats = (per_port @ space.per_x).real
        self._gradient[:, space.settings] += space.tilt[numbers]
        self._value += space.tilt[numbers] @ cell.point[space.settings]

    def plane(self) -> Plane:
        cell, tracked, found = self._cell, self._cell.tracked, self._cell.enclosure
        slope, curvature, half = self._gradient * cell.half, self._curvature, cell.half[tracked]
        # From here on, x counts from the middle of the cell's box, in its half-widths.
        shift = cell.x.middle - cell.point
        moved = curvature @ shift[tracked]
        value = self._value + self._gradient @ shift + moved @ shift[tracked]
        linear, curvature = slope[:, tracked] + 2 * moved * half, curvature * np.outer(half, half)
        slope[:, tracked] = 0
        rise, corner, _ = _best_corner(linear, curvature)
        expected = value + np.abs(slope).sum(axis=1) + rise
        side = np.sign(self._gradient)
        side[:, tracked] = corner
        guess = cell.x.best_end(side)
        if not found:
            return Plane(value + np.inf, guess, expected, slope, slope)

        rest, per_distance = self._remainder(found)
        slope -= per_distance * (cell.region.lean(cell.point) * cell.half)
        top, falls = _plane_above(linear + slope[:, tracked], curvature)
        slope[:, tracked] = 0
        top += value + rest + per_distance @ cell.half + np.abs(slope).sum(axis=1)
        slope[:, tracked] = falls
        return Plane(top, guess, expected, slope, self._looseness(found))

    def gradients(self, points: Floats) -> Floats:
        """Of each target at a point of its own, to the second order. They only steer."""
        tracked, gradients = self._cell.tracked, self._gradient.copy()
        moved = (points - self._cell.point)[:, tracked, None]
        gradients[:, tracked] += 2 * (self._curvature @ moved)[:, :, 0]
        return gradients

    def sure_signs(self, chosen: Indices) -> Floats:
        """By target and parameter: ±1 where the slope has that sign all over the cell, else 0."""
        cell, found = self._cell, self._cell.enclosure
        gradient = self._gradient[chosen]
        if (
            found is None
            or not len(chosen)
            or len(cell.jacobian.ports.steered)
            or not np.isfinite(found.bend.slope_change).all()
        ):
            return np.zeros_like(gradient)
        gains, size, lowest = cell.gains, self._size[chosen], found.magnitude.lo
        drift = _derivative_change(cell, found)
        per_z = 2 * np.abs(self._weight) * (self._linear_radius + self._e)
        first = per_z[chosen, None] * gains.of_watched(self._rows[chosen])
        first += gains.backward(drift * size)
        error = least_radii(
            lambda error: first + gains.backward((drift + cell.mismatch) * error), first
        )
        if error is None:
            return np.zeros_like(gradient)
        g, change = np.abs(cell.lines.g).max(axis=0), found.bend.change.max(axis=0)
        per_port = error * (g + change) + size * (change + g * found.radius / cell.size)
        doubt = (per_port / lowest) @ cell.space.size_per_x
        return np.asarray(
            np.sign(gradient) * (np.abs(gradient) > doubt) * self._exact[chosen, None]
        )

    @cached_property
    def _curvature(self) -> Floats:
        cell, per_x = self._cell, self._per_x
        weighted = np.multiply((-self._adjoint / cell.u**2)[:, None, :], cell.S, order="C")
        # Only the real part counts, and as a product of reals that is half the work.
        swing = np.conj(cell.swing_per_x, order="C").view(np.float64)
        of_ports = weighted.reshape(-1, len(cell.u)).view(np.float64) @ swing.T
        total = of_ports.reshape(len(per_x), len(cell.S), len(cell.S))
        total = (total + total.transpose(0, 2, 1)) / 2
        for weight, part in (self._along, per_x.real), (self._weight, per_x.imag):
            total += (weight[:, None] * part)[:, :, None] * part[:, None, :]
        return np.asarray(total)

    def _remainder(self, found: Enclosure) -> tuple[Floats, Floats]:
        """A part that is fixed, and one for each unit of each parameter's |δx|."""
        cell, bend, lowest = self._cell, found.bend, found.magnitude.lo
        per_swing = (
            found.e[: len(lowest)] + found.radius * cell.linear_radius / cell.size
        ) / lowest
        swing = np.maximum(found.swing - cell.linear_swing - cell.untracked.swing, 0)
        beyond = found.radius * (swing + found.law_error) / lowest
        beyond += per_swing * cell.linear_swing + cell.power_radius * bend.change.max(axis=0)
        total = self._size @ (beyond / cell.size)
        # What a law adds to its line has a known direction, and often a known sign.
        per_power = self._adjoint / cell.u
        total += bend.stray[0].largest(per_power.real * cell.power.real).sum(axis=1)
        total += bend.stray[1].largest(-per_power.imag * cell.power.imag).sum(axis=1)
        own = 2 * np.abs(self._weight) * self._linear_radius + np.maximum(self._weight, 0) * self._e
        per_distance = np.zeros((len(total), len(cell.half)))
        if len(cell.others):
            per_port = found.radius * cell.largest_g / (lowest * cell.size)
            per_distance = (self._size * per_port) @ cell.space.size_per_x
        per_distance[:, cell.tracked] = (self._size * per_swing / cell.size) @ cell.own_swing.T
        return total + own * self._e, per_distance

    def _looseness(self, found: Enclosure) -> Floats:
        cell = self._cell
        looseness = (self._size * found.radius) @ cell.space.size_per_x
        own = np.abs(self._weight) * (self._linear_radius + self._e)
        looseness[:, cell.tracked] += (self._size * (found.swing + cell.power_radius)) @ np.abs(
            cell.S
        ).T
        looseness[:, cell.tracked] += own[:, None] * np.abs(self._per_x)
        return np.asarray(looseness * cell.half)


def _best_corner(linear: Floats, curvature: Floats) -> tuple[Floats, Floats, Floats]:
    """A high corner of each quadratic on the cube from -1 to 1: its value, place and gradient."""
    own, between_ends = np.einsum("tdd->td", curvature), linear
    for _ in range(CLIMBS):
        corner = np.where(between_ends >= 0, 1.0, -1.0)
        bent = (curvature @ corner[:, :, None])[:, :, 0]
        between_ends = linear + 2 * (bent - own * corner)
    return ((linear + bent) * corner).sum(axis=1), corner, linear + 2 * bent


def _plane_above(linear: Floats, curvature: Floats) -> tuple[Floats, Floats]:
    """The top and the slopes of a plane above each quadratic on that cube."""
    value, corner, gradient = _best_corner(linear, curvature)
    # At distances t from the corner, each from 0 to 2, t·t' is at most 2t and at most 2t'.
    # Each product is charged mostly to the parameter that can better afford it.
    rises = np.maximum(curvature * corner[:, :, None] * corner[:, None, :], 0)
    means = np.abs(gradient) + 1e-300
    shares = means[:, :, None] / (means[:, :, None] + means[:, None, :])
    falls = gradient * corner - 4 * (rises * shares).sum(axis=2)
    return value + 2 * np.maximum(-falls, 0).sum(axis=1), falls * corner


def _derivative_change(cell: Cell, found: Enclosure) -> Floats:
    """The most that |a - a*| + |b - b*| can be, where b = conj(τ / u²) and τ = s' v - s."""
    lines, bend, v = cell.lines, found.bend, found.magnitude.map(np.square)

    def change_of(factor: Floats, change: Floats) -> Floats:
        of_power = cell.power_radius * (np.abs(factor) + change).max(axis=0)
        return np.asarray(np.abs(scaled(cell.power, change)) + of_power)

    tau = lines.slope * cell.size**2 - lines.g
    of_tau = change_of(tau, bend.slope_change * v.hi + bend.stray.magnitude)
    of_u = np.abs(cell.jacobian.b) * found.radius * (2 * cell.size + found.radius)
    return np.asarray(change_of(lines.slope, bend.slope_change) + (of_tau + of_u) / v.lo)
