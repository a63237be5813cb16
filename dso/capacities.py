"""What a capacity method is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from math import fsum
from typing import TYPE_CHECKING, Literal

import numpy as np

from dso.box import Box
from dso.interval import Interval
from dso.reactive import Reactive
from dso.verification import At, Reach, Verdict, Verification
from feederflex_base.arrays import Floats, Indices
from grid_model.der_node import DerNode
from grid_model.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame

    from grid_model.sites import Sites

Method = Literal["certified", "cia", "paper", "nlp", "socp"]
PROVING_METHODS = "certified", "cia"
"""These shape their box until it is proved. The others keep theirs, whatever the proof says."""
Objective = Literal["linear", "log", "equal"]


@dataclass(frozen=True)
class Problem:
    feeder: Model
    ders: tuple[DerNode, ...]
    objective: Objective = "log"
    reactive: Reactive = field(default_factory=Reactive)
    load_sets: tuple[Model, ...] = ()
    """The parts of `feeder`'s span of loads that occur. Held limits are set in each by itself."""
    floor: Interval | None = None
    """At the connection point: what each range has to hold. A method finds the room beyond it."""
    sites: "Sites | None" = None
    """At the connection point: what `feeder` comes from."""
    today: "Problem | None" = None
    """At the connection point: the feeder with the sites' own power, which sets held limits."""

    @cached_property
    def nodes(self) -> Indices:
        """The feeder node of each DER. Two DERs may share one."""
        return np.array([self.feeder.node_of(der.bus_index) for der in self.ders], np.intp)

    def box(self, p_mw: Interval, q_per_p: Floats | float = 0.0) -> Box:
        """These ranges beyond the floor, with the scheme's volt-VAr curve at every DER."""
        p_mw = p_mw if self.floor is None else p_mw + self.floor
        rule = q_per_p, self.reactive.q_offset_mvar, self.reactive.q_slope_mvar
        return Box(self.nodes, p_mw, *(np.full(len(self.ders), value) for value in rule))

    @property
    def idle(self) -> Box:
        """The box with no DER acting: empty, or the floor. Volt-VAr curves act in it too."""
        zeros = np.zeros(len(self.ders))
        return self.box(Interval(zeros, zeros))

    def with_floor(self, room: "Capacities") -> "Capacities":
        return self._moved(room, 1.0)

    def beyond_floor(self, ranges: "Capacities") -> "Capacities":
        return self._moved(ranges, -1.0)

    def _moved(self, ranges: "Capacities", sign: float) -> "Capacities":
        if self.floor is None:
            return ranges
        # Twelve decimals take away the rounding of the sum, and are far inside the proof's margin.
        p, floor = box_of(self.nodes, ranges.nodes).p, self.floor
        ends = np.minimum(p.lo + sign * floor.lo, 0), np.maximum(p.hi + sign * floor.hi, 0)
        rows = zip(ranges.nodes, *(np.round(ends, 12) + 0.0).tolist(), strict=True)
        nodes = tuple(replace(node, p_min_mw=lo, p_max_mw=hi) for node, lo, hi in rows)
        return replace(ranges, nodes=nodes, at="connection")


@dataclass(frozen=True)
class NodeRange:
    """One node may inject any p in its range, with q = q_per_p · p + q_offset + q_slope · V²."""

    bus: str
    p_min_mw: float
    p_max_mw: float
    q_per_p: float = 0.0
    q_offset_mvar: float = 0.0
    q_slope_mvar: float = 0.0
    p_min_limit: str = ""
    """What binds the lower end, such as "voltage at 736", "line 702-703" or "nameplate"."""
    p_max_limit: str = ""


def box_of(nodes: Indices, ranges: Sequence[NodeRange]) -> Box:
    """The ranges as arrays, given the feeder node of each."""
    rows = [(r.p_min_mw, r.p_max_mw, r.q_per_p, r.q_offset_mvar, r.q_slope_mvar) for r in ranges]
    p_min, p_max, *rule = np.array(rows, dtype=float).T
    return Box(nodes, Interval(p_min, p_max), *rule)


@dataclass(frozen=True)
class Capacities:
    nodes: tuple[NodeRange, ...]
    method: Method
    certified: bool = False
    """True only where the proof over the whole box went through."""
    notes: tuple[str, ...] = ()
    """What the user has to be told, such as a fall back to a smaller box."""
    iterations: tuple[tuple[float, float], ...] = ()
    """The totals of the lower and the upper ends after each iteration, in MW."""
    verification: Verification | None = None
    """What stands against ranges that are not certified, such as a dispatch that violates."""
    controls: tuple[Reach, ...] = ()
    """One for each regulator and switched capacitor that acts."""
    with_fixed_taps: "Capacities | None" = None
    """For comparison only: the ranges if those stood still."""
    at: At = "der"

    @property
    def verdict(self) -> Verdict:
        if self.verification is None:
            return "certified" if self.certified else "undecided"
        return self.verification.verdict

    @property
    def p_min_mw(self) -> float:
        return fsum(node.p_min_mw for node in self.nodes)

    @property
    def p_max_mw(self) -> float:
        return fsum(node.p_max_mw for node in self.nodes)

    @property
    def share_lost(self) -> float | None:
        """Of the span from `p_min_mw` to `p_max_mw` with fixed taps. Controls can add to it."""
        fixed = self.with_fixed_taps
        if fixed is None or fixed.p_max_mw <= fixed.p_min_mw:
            return None
        return round(1 - (self.p_max_mw - self.p_min_mw) / (fixed.p_max_mw - fixed.p_min_mw), 6)

    def table(self) -> "DataFrame":
        """A row for each node, indexed by its bus."""
        from pandas import DataFrame

        table = DataFrame(map(asdict, self.nodes)).set_index("bus")
        return table if self.at == "der" else table.assign(at=self.at)
