"""Look for each target's worst point. The proof is sound whatever is found here."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dso.box import Box
from dso.formulation import Effort, Goal, Prover
from dso.interval import Interval
from dso.port_proof.cell import Cell
from dso.port_proof.expansion import Expansion, Plane
from dso.port_proof.gains import in_parts
from dso.port_proof.region import Region
from dso.port_proof.space import Space
from dso.slopes import Slopes
from feederflex_base.arrays import Floats, Indices, Mask
from grid_model.model import DivergedError
from grid_model.ports.circuit import PortModel

FLIPPED, NEIGHBOUR_WORK = 6, 60_000
"""Parameters that are tried at their other ends, and those points times the unknowns."""
FULLNESS_POWER = 20
"""How much a full limit counts, beside how fast an end fills it."""


class Finder(Prover):
    """Holds the worst points that were found. By itself it bounds nothing."""

    def __init__(self, feeder: PortModel, box: Box) -> None:
        self.feeder, self.box = feeder, box
        self._space = space = Space(feeder, box)
        self.targets = space.targets
        count = len(self.targets)
        self.bound, self.worst = np.full(count, np.inf), np.full(count, -np.inf)
        self._points: list[Floats] = []
        self._point_of = np.full(count, -1)
        self._gradients: dict[int, Floats] = {}
        self._centre: Cell | None = None
        # A wild box overflows. NaN then fails every comparison, so it proves nothing.
        with np.errstate(all="ignore"), suppress(DivergedError):
            self._centre = Cell(space, Region.whole(space.x))

    @property
    def solvable(self) -> bool:
        return False

    def refine(
        self, chosen: Mask, goal_for: Goal, tolerance: Floats, effort: Effort, whole: bool = False
    ) -> None:
        """Only the targets that some end meets first get a search of their own."""
        numbers, centre = np.flatnonzero(chosen), self._centre
        if centre is None:
            self._note(self._space.x.middle[None], numbers, np.full((1, len(numbers)), np.inf))
        elif len(numbers):
            with np.errstate(all="ignore"):
                self._begin(centre, numbers)
                first = _first_met(centre, numbers)
                for _ in self._expanded(centre, first, tolerance):
                    pass
                # Losses bend a limit, so that a far corner can be worse than the nearest one.
                self._try(centre, _neighbours(centre, self._leaders(tolerance)[1]))
                again = np.union1d(first, self._leaders(tolerance)[0])
                for _ in self._expanded(centre, again, tolerance + np.inf):
                    pass

    def slopes(self, chosen: Mask) -> tuple[Indices, Slopes]:
        numbers = np.array([n for n in sorted(self._gradients) if chosen[n]], np.intp)
        overloaded = self.targets.is_current[numbers] & (self.worst[numbers] > 0)
        self._measure_gradients(numbers[overloaded | bool(len(self._space.system.ports.steered))])
        return numbers, Slopes.of(self._rates(numbers), self.box.nodes)

    def witness(self, number: int) -> tuple[Floats, Floats]:
        x, space = self._points[self._point_of[number]], self._space
        loads = np.zeros(2 * len(self.feeder.spread))
        loads[space.uncertain] = x[space.settings.stop :]
        return x[: space.ders], loads.reshape(2, -1)

    def _rates(self, numbers: Indices) -> Floats:
        gradients = np.array([self._gradients[n] for n in numbers]).reshape(-1, self._space.ders)
        return np.asarray(np.maximum(np.hstack([-gradients, gradients]), 0))

    def _leaders(self, tolerance: Floats) -> tuple[Indices, Floats]:
        """For each worst point, the target that it takes nearest to its limit, and the point."""
        ranked = self._chosen[np.argsort(-(self.worst / tolerance)[self._chosen], kind="stable")]
        leaders = ranked[np.sort(np.unique(self._point_of[ranked], return_index=True)[1])]
        return leaders, np.array([self._points[k] for k in self._point_of[leaders]])

    def _measure_gradients(self, numbers: Indices) -> None:
        """At each worst point itself, where a centre says too little.

        A generator may be on a limit there, and a wide cell flattens a current that changes sign.
        """
        for point in np.unique(self._point_of[numbers]).tolist():
            own, x = numbers[self._point_of[numbers] == point], self._points[point]
            with np.errstate(all="ignore"), suppress(DivergedError):
                cell = Cell(self._space, Region.whole(Interval(x, x)))
                gradients = Expansion(cell, own).gradients(np.tile(x, (len(own), 1)))
                self._gradients |= zip(own.tolist(), gradients[:, : self._space.ders], strict=True)

    def _begin(self, cell: Cell, numbers: Indices) -> None:
        """From now on, each point that is tried counts for these targets."""
        self._chosen = numbers
        self._tried: set[bytes] = set()
        self._note_centre(cell, numbers)

    def _expanded(
        self, cell: Cell, numbers: Indices, tolerance: Floats
    ) -> Iterator[tuple[Indices, Expansion, Plane]]:
        """Part by part: positions in `numbers`, and those targets on the cell, once searched."""
        values_each = len(cell.jacobian.V) + len(cell.u) * (4 + len(cell.tracked))
        for part in in_parts(len(numbers), values_each):
            own = numbers[part]
            expansion = Expansion(cell, own)
            plane = expansion.plane()
            promising = ~(plane.expected <= self.worst[own] + tolerance[own] / 4)
            self._try(cell, plane.guess[promising])
            points = np.array([self._points[k] for k in self._point_of[own]])
            holds_worst = (cell.x.nearest(points) == points).all(axis=1)
            gradients = expansion.gradients(points)[holds_worst, : self._space.ders]
            self._gradients |= zip(own[holds_worst].tolist(), gradients, strict=True)
            yield part, expansion, plane

    def _try(self, cell: Cell, points: Floats) -> None:
        fresh = {x.tobytes(): x for x in points if x.tobytes() not in self._tried}
        if fresh:
            self._tried |= fresh.keys()
            points = np.array(list(fresh.values()))
            flows = cell.jacobian.solve_near(self._space.power(points))
            self._note(points, self._chosen, self._space.values(flows, self._chosen, points))

    def _note_centre(self, cell: Cell, numbers: Indices) -> None:
        self._note(
            cell.point[None],
            numbers,
            self._space.values(cell.jacobian.V[None], numbers, cell.point),
        )

    def _note(self, points: Floats, numbers: Indices, values: Floats) -> None:
        """`values` has a row for each point, with NaN where it has no solution."""
        values = np.where(np.isnan(values), np.inf, values)
        higher = values.max(axis=0) > self.worst[numbers]
        kept, place = np.unique(values.argmax(axis=0)[higher], return_inverse=True)
        self.worst[numbers[higher]] = values.max(axis=0)[higher]
        self._point_of[numbers[higher]] = len(self._points) + place
        self._points.extend(points[kept])


class Scout(Finder):
    """Takes the worst that it finds for a bound, so that a search can settle before any proof."""

    @property
    def solvable(self) -> bool:
        return True

    @property
    def proved(self) -> bool:
        return False

    def refine(
        self, chosen: Mask, goal_for: Goal, tolerance: Floats, effort: Effort, whole: bool = False
    ) -> None:
        super().refine(chosen, goal_for, tolerance, effort, whole)
        self.bound[chosen] = self.worst[chosen]


def _neighbours(centre: Cell, points: Floats) -> Floats:
    """The first of these points, each with one of the largest parameters at its other end."""
    reach = centre.half[centre.tracked] * np.abs(centre.S).max(axis=1, initial=0)
    largest = centre.tracked[np.argsort(-reach)[:FLIPPED]]
    points = points[: max(1, NEIGHBOUR_WORK // len(centre.jacobian.V) // FLIPPED), None]
    is_flipped = np.arange(len(centre.half)) == largest[:, None]
    far_end = centre.x.best_end(centre.x.middle - points)
    return np.where(is_flipped, far_end, points).reshape(-1, len(centre.half))


def _first_met(centre: Cell, numbers: Indices) -> Indices:
    """For each end, the target that holds it back most, on the linear model at the centre."""
    space = centre.space
    half, middle = centre.half[: space.ders], centre.x.middle[: space.ders]
    rates = space.system.rates_for(centre.jacobian, space.per_mw)
    rows, sign = space.row[numbers], space.targets.sign[numbers]
    shift = sign * (rates.along @ middle.astype(np.float32))[rows]
    at_zero = np.maximum(space.rooms(centre.jacobian.V, numbers) + shift, 1e-9)
    fullness = np.maximum(rates.reach(half)[rows] + shift, 1e-9) / at_zero
    hold = (fullness / fullness.max()) ** FULLNESS_POWER / at_zero
    return np.unique(numbers[rates.fullest(rows, sign * hold)])
