"""The strategies that come with feederflex. Each broadcasts one scalar."""

from bisect import bisect_right
from itertools import accumulate
from math import copysign

from aggregator.strategy import NodeOffer, Step, Strategy


class GridAware(Strategy):
    """Nazir and Almassalkhi's rule: each node takes a part of P_ref in proportion to its range."""

    def command(self, step: Step) -> float:
        return step.p_ref_mw


class GridAgnostic(GridAware):
    """The baseline: each node takes a part of P_ref in proportion to its nameplate."""

    rule = "nameplate"


class MeritOrder(Strategy):
    """Cheapest nodes first. A level of 2.5 means all of ranks 0 and 1, and half of rank 2."""

    rule = "merit-order"

    def __init__(self) -> None:
        self._nodes: tuple[NodeOffer, ...] = ()
        self._reached_mw = {False: [0.0], True: [0.0]}

    def command(self, step: Step) -> float:
        if step.nodes is not self._nodes:
            self._stack(step.nodes)
        wanted_mw = abs(step.p_ref_mw)
        reached_mw = self._reached_mw[step.p_ref_mw >= 0]
        full = bisect_right(reached_mw, wanted_mw) - 1
        part = 0.0
        if full + 1 < len(reached_mw):
            part = (wanted_mw - reached_mw[full]) / (reached_mw[full + 1] - reached_mw[full])
        # Without any range, a level that is past every rank must not outlive this interval.
        return copysign(full + part, step.p_ref_mw) if reached_mw[-1] else 0.0

    def _stack(self, nodes: tuple[NodeOffer, ...]) -> None:
        """The power that is reached at each whole level, for export (True) and import."""
        self._nodes = nodes
        for exports in self._reached_mw:
            by_rank = [0.0] * (1 + max(node.merit_rank for node in nodes))
            for node in nodes:
                by_rank[node.merit_rank] += node.p_max_mw if exports else -node.p_min_mw
            self._reached_mw[exports] = list(accumulate(by_rank, initial=0.0))


class Feedback(Strategy):
    """Asks the fleet for more by the factor by which it last fell short, within the ranges."""

    closed_loop = True
    _NOISE_MW = 1e-9

    def __init__(self, gain: float = 0.5, largest_factor: float = 10.0) -> None:
        if not 0 < gain <= 1 or not largest_factor >= 1:
            raise ValueError("gain is above 0 and at most 1, and largest_factor is 1 or more")
        self._gain, self._largest_factor = gain, largest_factor
        # A full battery falls short in one direction only.
        self._factors = {False: 1.0, True: 1.0}
        self._learnt_from = -1

    def command(self, step: Step) -> float:
        last = step.last
        if last and last.step > self._learnt_from and isinstance(last.command, float):
            self._learnt_from = last.step
            self._learn(last.command, last.p_mw)
        wanted_mw = self._factors[step.p_ref_mw >= 0] * step.p_ref_mw
        return min(max(wanted_mw, step.p_min_mw), step.p_max_mw)

    def _learn(self, asked_mw: float, delivered_mw: float) -> None:
        # No delivery, or one in the other direction, says nothing of how much more to ask for.
        if asked_mw * delivered_mw <= 0 or abs(delivered_mw) < self._NOISE_MW:
            return
        needed = min(max(asked_mw / delivered_mw, 1.0), self._largest_factor)
        self._factors[asked_mw > 0] += self._gain * (needed - self._factors[asked_mw > 0])


BUILT_IN: dict[str, type[Strategy]] = {
    "grid-aware": GridAware,
    "grid-agnostic": GridAgnostic,
    "merit-order": MeritOrder,
    "feedback": Feedback,
}
