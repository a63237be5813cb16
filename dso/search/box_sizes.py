"""The ends of a box as one array of sizes: the lower ends' magnitudes, then the upper ends."""

from collections.abc import Sequence

import numpy as np

from dso.at_rest import AtRest
from dso.box import Box
from dso.capacities import NodeRange, Problem
from dso.formulations import formulate
from dso.interval import Interval
from dso.search.allocation import allocate_equally, allocate_fairly, allocate_most
from dso.search.cuts import Cuts
from dso.targets import Targets
from feederflex_base.arrays import Floats, Mask
from grid_model.der_node import DerNode

UNPROVED = "the reach of the proof"
DECIMALS_MW = 6
PRECISION = 1e-4


class BoxSizes:
    """What the user asks of the sizes, at given ratios of q to p: weights, caps and an objective.

    With `outer`, the box has to lie inside those ranges.
    """

    def __init__(
        self, problem: Problem, rest: AtRest, q_per_p: Floats, outer: Sequence[NodeRange] = ()
    ) -> None:
        self.problem, self._feeder, self._q_per_p = problem, rest.feeder, q_per_p
        ders, self._outer = problem.ders, outer
        weights = np.tile([der.weight for der in ders], 2)
        self._weights = weights / weights.mean()
        self._nameplate = sizes_of(ders)
        self._rated = np.minimum(
            self._nameplate, np.tile(problem.reactive.largest_p_mw(q_per_p), 2)
        )
        self._cap = np.minimum(self._rated, sizes_of(outer)) if outer else self._rated
        idle = self.box(np.zeros(len(weights)))
        self.guess = formulate(rest.feeder).first_sizes(idle, self._rated, self._weights)
        if problem.objective == "equal":
            self.guess = self._evened(self.guess)

    def _evened(self, sizes: Floats) -> Floats:
        """Equal shares end near the smallest of the fair ones that no nameplate has set."""
        is_free = (sizes < self._rated) & (self._weights > 0)
        shares = np.divide(sizes, self._weights, out=np.full_like(sizes, 1e9), where=is_free)
        share = shares.reshape(2, -1).min(axis=1).repeat(len(self.problem.ders))
        return np.asarray(np.minimum(1.5 * share * self._weights, self._rated))

    def box(self, sizes: Floats) -> Box:
        lower, upper = sizes.reshape(2, -1)
        return self.problem.box(Interval(-lower, upper), self._q_per_p)

    def cap_below(self, sizes: Floats) -> None:
        """Keep the larger ends from coming back to these sizes."""
        self._cap = np.minimum(self._cap, 0.9 * np.maximum(sizes, sizes.mean()))

    def allocate(self, cuts: Cuts, reach: Floats) -> Floats:
        """The best sizes under the cuts, which are trusted only as far as `reach`."""
        weights, cap = self._weights, self._cap
        if self.problem.objective == "equal":
            shares = np.divide(reach, weights, out=np.zeros_like(reach), where=weights > 0)
            largest = shares.reshape(2, -1).max(axis=1)
            sizes = allocate_equally(cuts.rows, cap, weights, largest, PRECISION)
        elif self.problem.objective == "log":
            sizes = allocate_fairly(cuts.rows, np.minimum(cap, reach), weights, PRECISION)
        else:
            sizes = allocate_most(cuts.rows, np.minimum(cap, reach), weights, PRECISION)
        # A solver's rounding must not hide a nameplate, which users expect to see exactly.
        return rounded_inward(np.where(sizes > (1 - 1e-7) * cap, cap, sizes))

    def score(self, sizes: Floats) -> float:
        """The objective as the log of a mean size, so that a difference is a share."""
        if self.problem.objective == "linear":
            return float(np.log(np.average(sizes, weights=self._weights) + 1e-9))
        # The floor keeps ends that have no room from drowning out the others.
        floored = np.maximum(sizes, 1e-3 * self.guess + 1e-9)
        return float(np.average(np.log(floored), weights=self._weights))

    def ranges(self, sizes: Floats, cuts: Cuts, near: Mask) -> tuple[NodeRange, ...]:
        """`near` marks the targets that some dispatch brings close to their limits."""
        reactive, count = self.problem.reactive, len(self.problem.ders)
        values, limits = sizes.tolist(), self._binding_limits(sizes, cuts, near)
        return tuple(
            NodeRange(
                bus=der.bus,
                p_min_mw=0.0 - values[index],
                p_max_mw=values[count + index],
                q_per_p=float(self._q_per_p[index]),
                q_offset_mvar=reactive.q_offset_mvar,
                q_slope_mvar=reactive.q_slope_mvar,
                p_min_limit=limits[index],
                p_max_limit=limits[count + index],
            )
            for index, der in enumerate(self.problem.ders)
        )

    def _binding_limits(self, sizes: Floats, cuts: Cuts, near: Mask) -> list[str]:
        """For each end, the limit that it would meet first if it grew."""
        targets, outer = Targets.of(self._feeder), self._outer
        names = [
            targets.name(target, self._feeder) if target >= 0 and near[target] else UNPROVED
            for target in cuts.first_reached(sizes, self.problem.objective == "equal")
        ]
        given = [node.p_min_limit for node in outer] + [node.p_max_limit for node in outer]
        at_outer = sizes >= rounded_inward(sizes_of(outer)) if outer else sizes < 0
        at_rated = sizes >= rounded_inward(self._rated)
        for end in np.flatnonzero(sizes >= rounded_inward(self._cap)):
            if at_rated[end]:
                is_nameplate = self._rated[end] == self._nameplate[end]
                names[end] = "nameplate" if is_nameplate else "inverter rating"
            else:
                names[end] = (given[end] or names[end]) if at_outer[end] else UNPROVED
        return names


def sizes_of(ranges: Sequence[NodeRange] | Sequence[DerNode]) -> Floats:
    return np.abs([[each.p_min_mw, each.p_max_mw] for each in ranges], dtype=float).T.ravel()


def rounded_inward(sizes: Floats) -> Floats:
    nearest = np.round(sizes, DECIMALS_MW)
    return np.where(nearest > sizes, np.round(nearest - 10.0**-DECIMALS_MW, DECIMALS_MW), nearest)
