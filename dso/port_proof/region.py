"""The part of the box that a cell is about: a smaller box, cut by one plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dso.interval import Interval
from feederflex_base.arrays import Floats, Indices

SORTED = 128


@dataclass(frozen=True)
class Region:
    """The x in a box with  normal · x ≥ level."""

    x: Interval
    normal: Floats
    level: float

    @staticmethod
    def whole(x: Interval) -> "Region":
        return Region(x, np.zeros_like(x.lo), 0.0)

    @cached_property
    def is_cut(self) -> bool:
        return bool(self.level > -self.x.largest(-self.normal).sum())

    def centre(self, parameters: Indices, others: Indices, effect: Floats) -> Floats:
        """The box's middle, moved toward the corner that the plane leaves.

        Each of the others has an `effect`, and they go where the sum of those strays least.
        """
        half, point = self.x.width / 2, self.x.middle
        slope = np.abs(self.normal) * half
        slack = max(slope.sum() + self.normal @ point - self.level, 0)
        if slope[parameters].any():
            count = slope[parameters].sum() ** 2 / (slope[parameters] ** 2).sum()
            lean = 1 - np.minimum(slack / np.maximum(2 * count * slope, 1e-300), 1)
            point[parameters] += (np.sign(self.normal) * lean * half)[parameters]
        if slope[others].any():
            cost = slope[others] / np.maximum(effect * half[others], 1e-300)
            order = np.argsort(cost)
            # The cheapest can all stray at once, and each dearer one only in part.
            if (cheap := np.searchsorted(slope[others][order].cumsum(), slack)) < len(others):
                lean = np.minimum(cost / max(cost[order[cheap]], 1e-300), 1)
                point[others] += np.sign(self.normal[others]) * lean * half[others]
        return self.x.nearest(point)

    def span(self, parameters: Indices, per_x: Floats) -> Interval:
        """Of  Σ per_x · (x - its middle)  over these parameters, for each column."""
        if not self.is_cut:
            highest = self.highest(parameters, per_x)
            return Interval(-highest, highest)
        both = self.highest(parameters, np.hstack([-per_x, per_x]))
        return Interval(-both[: per_x.shape[1]], both[per_x.shape[1] :])

    def far(self, parameters: Indices, point: Floats, weights: Floats) -> Floats:
        """The most that  Σ weight · |x - point|  can be, by the chord of each term."""
        leaning = self.highest(parameters, -self.lean(point)[parameters, None] * weights)
        return np.asarray((self.x.width / 2)[parameters] @ weights + leaning)

    def lean(self, point: Floats) -> Floats:
        """|x - point| is at most  half its width - lean · (x - its middle),  which is its chord."""
        return (point - self.x.middle) / np.maximum(self.x.width / 2, 1e-300)

    def highest(self, parameters: Indices, per_x: Floats) -> Floats:
        """The upper end of `span`. By weak duality, any price ≥ 0 on the plane is sound."""
        half = self.x.width / 2
        slope, others = self.normal[parameters], np.abs(self.normal) * half
        others[parameters], half = 0, half[parameters]
        level, most = self.level - self.normal @ self.x.middle - others.sum(), np.abs(slope) @ half
        if level <= -most or not most:
            return np.asarray(half @ np.abs(per_x))
        some, weight = _sample(np.abs(slope) * half)
        price = _best_price(per_x[some].T, slope[some], weight, level)
        priced = np.outer(slope, price)
        priced += per_x
        return np.asarray(half @ np.abs(priced, out=priced) - price * level)


def _sample(weight: Floats) -> tuple[Indices, Floats]:
    """Few enough parameters to sort, with the weights of those that they stand for."""
    if len(weight) <= SORTED:
        return np.arange(len(weight)), weight
    step = weight.sum() / SORTED
    some = np.searchsorted(weight.cumsum(), step * (np.arange(SORTED) + 0.5))
    return some, np.full(SORTED, step)


def _best_price(rows: Floats, slope: Floats, weight: Floats, level: float) -> Floats:
    """That of the last parameter which has to give way, the cheapest first."""
    prices = np.maximum(rows * np.divide(-1, slope, out=0 * slope, where=weight > 0), 0)
    order = np.argsort(prices, axis=1)
    reached = 2 * weight[order].cumsum(axis=1) - weight.sum()
    last = np.minimum((reached < level).sum(axis=1), len(slope) - 1)
    each = np.arange(len(rows))
    return np.asarray(prices[each, order[each, last]])
