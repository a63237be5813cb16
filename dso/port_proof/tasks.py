"""Which cells come next: targets that are in doubt in much the same part of a cell share one."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dso.interval import Interval
from dso.port_proof.cell import Cell
from dso.port_proof.region import Region
from feederflex_base.arrays import Floats, Indices, Mask

SHARED_EXCESS = 0.4
"""A target joins another's cell if it widens that by less than this share."""
PEAK, WIDEST_CUT = 1.5, 0.35
ENOUGH_PROGRESS = 0.9
"""A cell that leaves more than this share of its parent's doubt is split as well."""


class Doubts(NamedTuple):
    """Each of these targets can pass its goal only between its `lo` and its `hi`, and only where
    its plane has fallen by less than `slack`."""

    numbers: Indices
    bound: Floats
    urgency: Floats
    lo: Floats
    hi: Floats
    slope: Floats
    slack: Floats
    left: Floats
    """`slack` as a share of what it was before this cell."""
    looseness: Floats


@dataclass(order=True)
class Task:
    rank: float
    region: Region = field(compare=False)
    numbers: Indices = field(compare=False)
    bound: Floats = field(compare=False)
    parent: Cell = field(compare=False)


def tasks_for(cell: Cell, doubts: Doubts) -> Iterator[Task]:
    """Together they cover each target's doubt."""
    per_half = np.divide(1, cell.half, out=np.zeros_like(cell.half), where=cell.half > 0)
    own_level = np.abs(doubts.slope).sum(axis=1) - doubts.slack
    rest = np.argsort(-np.nan_to_num(doubts.urgency, nan=np.inf), kind="stable")
    while len(rest):
        first, lo, hi, slope = rest[0], doubts.lo[rest], doubts.hi[rest], doubts.slope[rest]
        per_width = doubts.looseness[first] * per_half
        excess = (np.maximum(lo[0] - lo, 0) + np.maximum(hi - hi[0], 0)) @ per_width
        # How low the first one's plane can be, where another target is in doubt.
        scale = np.maximum(slope @ slope[0], 0) / np.maximum((slope**2).sum(axis=1), 1e-300)
        level = scale * own_level[rest] - np.abs(slope[0] - scale[:, None] * slope).sum(axis=1)
        joins = excess <= SHARED_EXCESS * ((hi[0] - lo[0]) @ per_width)
        joins &= level >= own_level[first] - SHARED_EXCESS * doubts.slack[first]
        joins[0] = True
        group, rest = rest[joins], rest[~joins]

        x = Interval(lo[joins].min(axis=0), hi[joins].max(axis=0))
        normal = slope[0] * per_half
        region = Region(x, normal, level[joins].min() + normal @ cell.x.middle)
        if not (doubts.left[first] < 1 and np.isfinite(region.level)):
            region = replace(cell.region, x=x)
        stalls = not doubts.left[first] < ENOUGH_PROGRESS
        for part in halves(x, int((x.width * per_width).argmax())) if stalls else (x,):
            numbers, bound = doubts.numbers[group], doubts.bound[group]
            yield Task(-doubts.urgency[first], replace(region, x=part), numbers, bound, cell)


def worth_cutting(cell: Cell, doubts: Doubts) -> tuple[Doubts, Mask]:
    """For a crowded cell: flatter planes, and the targets for which their cuts promise a gain.

    A flatter plane cuts off no more. Without the peaks of its own DERs, it is like its neighbours'.
    """
    effect = np.maximum(cell.space.effects * cell.half, 1e-300)
    peak = PEAK * np.percentile(np.abs(doubts.slope) / effect, 90, axis=1, keepdims=True) * effect
    slope = np.clip(doubts.slope, -peak, peak)
    is_deep = doubts.slack < WIDEST_CUT * 2 * np.abs(slope).sum(axis=1)
    return doubts._replace(slope=slope), is_deep & (doubts.left < ENOUGH_PROGRESS)


def halves(x: Interval, parameter: int) -> tuple[Interval, Interval]:
    lo, hi = x.lo.copy(), x.hi.copy()
    lo[parameter] = hi[parameter] = x.middle[parameter]
    return Interval(x.lo, hi), Interval(lo, x.hi)
