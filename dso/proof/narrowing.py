"""Shrink a case to the part where its target could still pass the goal, or cut it in two."""

from dataclasses import replace

import numpy as np

from dso.interval import Interval
from dso.proof.cases import Cases
from dso.proof.enclosure import Enclosure, squared_current, voltage_rise, voltages
from dso.proof.linear_bound import Expansion
from dso.proof.region import Region, dot, reactive_only
from feederflex_base.arrays import Floats, Indices, Mask

THRESHOLDS = (0.5, 0.1, 0.02, 0.004)
"""Shares of a case's steepest slope. Any positive numbers are sound."""
PASSES = 2


def narrow(cases: Cases, expansion: Expansion, gap: Floats) -> Cases:
    """Keep the injections at which the linear bound is within `gap` of its largest value."""
    region, tree = cases.region, cases.tree
    gap = gap[tree.tree_of]
    slope = dot(expansion.price, region.direction)
    below = _near_corner_in_sum(region, slope, gap)
    region = replace(
        region,
        dispatch=_near_corner(region.dispatch, slope, gap),
        other=_near_corner(region.other, expansion.price, gap),
    )
    return _tightened(cases, region, below)


def looseness(cases: Cases, expansion: Expansion) -> Floats:
    """About how much each branch's secant can add to the bound, for lack of a known dispatch."""
    per_l = np.maximum(expansion.per_l, 0)
    per_l[cases.at] += np.where(cases.targets.is_current, 1 / cases.targets.limit, 0)
    return np.asarray(per_l * cases.enclosure.dispatch_below.width**2 / 4)


def halve(cases: Cases, cut: Indices, side: Indices) -> Cases:
    """Keep the upper (side 1) or lower (-1) half of the dispatch below each `cut`, or both (0)."""
    region, tree = cases.region, cases.tree
    position, at = np.arange(tree.size), cut[tree.tree_of]
    inside = (position >= at) & (position < tree.end[at])
    around = (position < at) & (tree.end > at)
    whole = cases.enclosure.dispatch_below[at]
    side = side[tree.tree_of]
    half = Interval(
        np.where(side > 0, whole.middle, whole.lo), np.where(side < 0, whole.middle, whole.hi)
    )
    sums = region.dispatch.map(tree.subtree_sum)

    def within_half(part: Interval) -> Interval:
        return half - Interval(sums.lo[at] - part.lo, sums.hi[at] - part.hi)

    beyond_cut = Interval(sums.lo - sums.lo[at], sums.hi - sums.hi[at])
    below = _where(inside, within_half(sums), _where(around, half + beyond_cut, sums))
    dispatch = _where(inside, within_half(region.dispatch), region.dispatch)
    return _tightened(cases, replace(region, dispatch=region.dispatch.narrowed(dispatch)), below)


def _near_corner(values: Interval, slope: Floats, gap: Floats) -> Interval:
    corner, reach = values.best_end(slope), gap / np.maximum(np.abs(slope), 1e-200)
    return values.narrowed(Interval(corner - reach, corner + reach))


def _near_corner_in_sum(region: Region, slope: Floats, gap: Floats) -> Interval:
    """How far the dispatch below each node can be from its value at the corner.

    Moving the dispatches by d costs Σ |slope| d ≤ gap. So for any threshold t, by weak duality,
    Σ d ≤ gap / t + Σ width · max(0, 1 - |slope| / t).
    """
    tree, width, steepness = region.tree, region.dispatch.width, np.abs(slope)
    steepest = np.maximum(tree.tree_max(steepness * (width > 0)), 1e-200)[tree.tree_of]
    can_move = np.array([slope > 0, slope <= 0]) * width
    reach = np.full((2, tree.size), np.inf)
    for share in THRESHOLDS:
        threshold = share * steepest
        free = tree.subtree_sum(can_move * np.maximum(1 - steepness / threshold, 0))
        reach = np.minimum(reach, gap / threshold + free)
    corner = tree.subtree_sum(region.dispatch.best_end(slope))
    return Interval(corner - reach[0], corner + reach[1])


def _tightened(cases: Cases, region: Region, below: Interval) -> Cases:
    """Carry new knowledge of the dispatch through to the flows, currents and voltages."""
    tree, known = cases.tree, cases.enclosure
    below = known.dispatch_below.narrowed(below).narrowed(region.dispatch.map(tree.subtree_sum))
    from_dispatch = below.times(np.array([[1.0], [region.usual_q_per_p]]))
    uneven = region.uneven_q.map(reactive_only)
    flow, v, l = known.flow, known.v, known.l
    for _ in range(PASSES):
        lost = l.times(region.z)
        net = (uneven + region.without_dispatch(v) - lost).map(tree.subtree_sum)
        # A branch's own loss comes after its flow, so it is taken out of the sum again.
        flow = flow.narrowed(from_dispatch + Interval(net.lo + lost.hi, net.hi + lost.lo))
        l = l.narrowed(squared_current(flow, v))
        v = v.narrowed(voltages(region, voltage_rise(region, flow, l)))
    return replace(cases, region=region, enclosure=Enclosure(flow, v, l, below))


def _where(mask: Mask, one: Interval, other: Interval) -> Interval:
    return Interval(np.where(mask, one.lo, other.lo), np.where(mask, one.hi, other.hi))
