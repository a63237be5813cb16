"""Each step of docs/port-proof.md, on each cell that a proof builds, at points of its region."""

from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest

from dso.formulation import Effort
from dso.port_proof import cell as cells
from dso.port_proof import prover as provers
from dso.port_proof import region, system
from dso.port_proof.expansion import Expansion, _derivative_change, rough_bounds
from dso.port_proof.space import Space
from dso.port_proof.untracked import Untracked
from grid_model.ports.flow import Jacobian, scaled
from tests.dso.port_proof.seeds import seeds
from tests.dso.port_proof.tiny_models import TinyModel

ROUNDING = 1e-10


class Sample(NamedTuple):
    cell: cells.Cell
    x: np.ndarray
    V: np.ndarray
    values: np.ndarray
    """By point and target."""


class Proof:
    """With a sample for each cell. A third of the seeds are proved as a large network would be,
    with few of the DERs tracked, or none, and prices from a sample of the parameters."""

    def __init__(self, seed):
        self.tiny, self._rng, self._parents = TinyModel(seed), np.random.default_rng(seed), {}
        model, box, parents = self.tiny.model, self.tiny.box, self._parents

        class Recorded(cells.Cell):
            def __init__(self, space, region, parent=None):
                super().__init__(space, region, parent)
                parents[self] = parent

        with (
            patch.multiple(provers, Cell=Recorded, CELLS_A_ROUND=5),
            patch.object(system, "CHEAP_GAINS", system.CHEAP_GAINS if seed % 3 else 0),
            patch.object(cells, "TRACKED_WORK", cells.TRACKED_WORK if seed % 3 else seed % 2 * 8),
            patch.object(region, "SORTED", region.SORTED if seed % 9 else 2),
        ):
            self.prover = prover = provers.PortProver(model, box)
            tolerance = np.full(len(prover.targets), 1e-7)
            prover.refine(tolerance > 0, lambda worst, _: worst + 1e-7, tolerance, Effort(1, 0))
        with patch.object(system, "FEW_PORTS", 0):
            self.by_node = Space(replace(model, circuit=replace(model.circuit)), box)
            """Never condensed, so that V is the nodes' own."""
        self.by_node.system.directions = prover._space.system.directions
        samples = [self._sample(cell) for cell in parents if cell.enclosure]
        self.samples = [each for each in samples if len(each.x)]

    def values(self, x):
        return self.by_node.values(self.tiny.solved(x), self.prover.targets.number, x)

    def _sample(self, cell):
        """A cell speaks only of the points that all the cells above it hold too."""
        shares = self._rng.uniform(-0.7, 1.7, (80, len(cell.half))).clip(0, 1)
        x, above = cell.x.lo + shares * cell.x.width, cell
        while above is not None:
            x, above = x[x @ above.region.normal >= above.region.level], self._parents.get(above)
        V = self.tiny.solved(x)
        x, V = (each[np.isfinite(V).all(axis=1)] for each in (x, V))
        return Sample(cell, x, V, self.by_node.values(V, self.prover.targets.number, x))


@pytest.fixture(scope="module", params=seeds(25, 55))
def proof(request):
    found = Proof(request.param)
    if not found.samples:
        assert not found.prover.solvable or found.tiny.laws.jumps.max() > 1e-9
    return found


def test_the_enclosure_holds_each_solution_and_each_term(proof):
    for cell, x, V, _ in proof.samples:
        ports, found, own = cell.space.system.ports, cell.enclosure, cell.jacobian
        y, moved = V @ proof.by_node.system.ports.linear.rows.T, (x - cell.point)[:, cell.tracked]
        u, error = y[:, : ports.size], y - own.y - moved @ cell._y_per_x
        power, g = cell.space.power(x), ports.laws.at(abs(u) ** 2)[0]
        stray = g - cell.lines.g[:, None] - cell.lines.slope[:, None] * (abs(u) ** 2 - cell.size**2)
        direct = scaled(power - cell.power, cell.lines.g) + ports.at_steered(y - own.y)
        law = scaled(cell.power, stray) + scaled(power - cell.power, g - cell.lines.g[:, None])
        swing = np.conj(own.b) * cell.u * (u - cell.u) + direct
        tracked = scaled(moved @ cell.space.per_x[:, cell.tracked].T, cell.lines.g)
        linear = own.i + own.a * (u - cell.u) + own.b * np.conj(u - cell.u)
        linear += np.conj(direct / cell.u)
        beyond = abs(ports.currents(y, power) - linear)
        beyond += (cell.mismatch * abs(error))[:, : ports.size]
        beyond += ports.at_steered(cell.mismatch * abs(error))
        beyond -= abs(tracked * (u - cell.u) / (u * cell.u))
        pairs = {
            "ε": (abs(error), found.e),
            "ε again": (abs(error), cell.reach(found)),
            "δu": (abs(u - cell.u), found.radius),
            "least u": (found.magnitude.lo, abs(u)),
            "largest u": (abs(u), found.magnitude.hi),
            "least stray": (found.bend.stray.lo[:, None], stray),
            "largest stray": (stray, found.bend.stray.hi[:, None]),
            "η": (abs(law), found.law_error),
            "φ": (abs(swing - tracked), found.swing),
            "φ beyond its linear part": (
                abs(swing - moved @ cell.swing_per_x),
                found.swing - cell.linear_swing,
            ),
            "r": (beyond, found.disturbance),
        }
        for name, (smaller, larger) in pairs.items():
            assert np.all(smaller <= larger + ROUNDING), name


def test_the_untracked_parameters_move_no_phasor_further_than_is_allowed_for(proof):
    """Within the whole of ε, the rest's slack would hide a loss here."""
    for cell, x, _, _ in proof.samples:
        # A DER that follows the voltage has another g than 1.
        space, linear, g = cell.space, cell.gains.jacobian, cell.lines.g.copy()
        g[:, -1] *= 1.3
        untracked = Untracked(space, cell.region, cell.point, cell.others, cell.gains, (cell.u, g))
        moved = x - cell.point
        moved[:, cell.tracked] = 0
        V = linear.response(np.conj(scaled(moved @ space.per_x.T, g) / cell.u))
        y, z = V @ linear.ports.linear.rows.T, V @ space.system.watched.T
        rows, ports = np.arange(z.shape[1]), np.arange(len(space.system.circuit.owner))
        assert np.all(abs(y) <= untracked.in_ports + ROUNDING)
        assert np.all(abs(z) <= untracked.reach(rows) + ROUNDING)
        if untracked.has_directions:
            turn = np.exp(-1j * np.angle(cell.z(rows)))
            radial = (y[:, ports] / cell.u[ports]).real * cell.size[ports]
            for found, part in (
                (untracked.along_watched(rows, turn, untracked.reach(rows)), (turn * z).real),
                (untracked.along_ports(ports), radial),
            ):
                assert np.all(abs(found.nearest(part) - part) <= ROUNDING)


def test_the_rough_bound_and_the_plane_lie_above_each_target(proof):
    for cell, x, _, values in proof.samples:
        numbers = cell.space.targets.number
        plane = Expansion(cell, numbers).plane()
        place = (x - cell.x.middle) / np.maximum(cell.half, 1e-300)
        above = plane.top - abs(plane.slope).sum(axis=1) + place @ plane.slope.T
        assert np.all(values <= rough_bounds(cell, numbers) + ROUNDING)
        assert np.all(values <= above + ROUNDING)


def test_the_remainder_covers_what_the_quadratic_leaves_out(proof):
    for cell, x, _, values in proof.samples:
        expansion = Expansion(cell, cell.space.targets.number)
        moved, far = (x - cell.point)[:, cell.tracked], abs(x - cell.point)
        quadratic = expansion._value + (x - cell.point) @ expansion._gradient.T
        quadratic += np.einsum("pi,tij,pj->pt", moved, expansion._curvature, moved)
        fixed, per_distance = expansion._remainder(cell.enclosure)
        allowed, plane = quadratic + fixed + far @ per_distance.T, expansion.plane()
        place = (x - cell.x.middle) / np.maximum(cell.half, 1e-300)
        above = plane.top - abs(plane.slope).sum(axis=1) + place @ plane.slope.T
        assert np.all(values <= allowed + ROUNDING)
        assert np.all(allowed <= above + ROUNDING)


def test_the_remainder_holds_for_each_port_and_any_adjoint(proof):
    """In a target's own sum over the ports, one term's slack hides another's loss."""
    for cell, x, V, _ in proof.samples:
        ports, own = proof.by_node.system.ports, cell.jacobian
        y, moved = V @ ports.linear.rows.T, (x - cell.point)[:, cell.tracked]
        change, power = y[:, : ports.size] - cell.u, cell.space.power(x)
        direct = scaled(power - cell.power, cell.lines.g) + ports.at_steered(y - own.y)
        rest = np.conj(ports.currents(y, power) - own.i - own.a * change - own.b * np.conj(change))
        rest += (moved @ cell.S) * (moved @ cell.swing_per_x) / cell.u**2 - direct / cell.u
        adjoint = np.kron(np.exp(2j * np.pi * np.arange(16) / 16)[:, None], np.eye(ports.size))
        stand_in = SimpleNamespace(
            _cell=cell, _adjoint=adjoint, _size=abs(adjoint), _weight=0, _linear_radius=0, _e=0
        )
        fixed, per_distance = Expansion._remainder(stand_in, cell.enclosure)
        allowed = fixed + abs(x - cell.point) @ per_distance.T
        assert np.all((rest @ adjoint.T).real <= allowed + ROUNDING)


def test_a_sure_sign_is_the_slope_s_own(proof):
    for cell, x, V, values in proof.samples:
        space, numbers = proof.by_node, cell.space.targets.number
        if not (sure := Expansion(cell, numbers).sure_signs(numbers)).any():
            continue
        for k in np.flatnonzero(sure.any(axis=0)):
            raised = x + 1e-6 * (np.arange(x.shape[1]) == k)
            rise = proof.values(raised) - values
            assert not np.any(rise * sure[:, k] < -1e-11)
        drift, own = _derivative_change(cell, cell.enclosure), cell.jacobian
        for at, power in zip(V[:10], space.power(x[:10]), strict=True):
            there = Jacobian(space.system.ports, at, power)
            assert np.all(abs(there.a - own.a) + abs(there.b - own.b) <= drift + ROUNDING)


def test_no_point_passes_the_bound_that_the_cuts_leave(proof):
    for sample in proof.samples:
        assert np.all(sample.values <= proof.prover.bound + ROUNDING)
