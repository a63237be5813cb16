"""Intervals that hold every solution whose voltages lie in an assumed range."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dso.interval import Interval
from dso.proof.region import Region, both_rows, dot
from feederflex_base.arrays import Floats, Indices
from grid_model.distflow.tree import Tree

MAX_PASSES = 8
WORTH_ANOTHER_PASS = 0.2
"""The share by which some voltage interval has to shrink."""
POWER_STEPS = 30


@dataclass(frozen=True)
class Enclosure:
    flow: Interval
    """P and Q into each branch."""
    v: Interval
    l: Interval
    dispatch_below: Interval
    """The sum of the dispatches at and below each node."""


def enclose(region: Region, assumed_v: Interval, tight: bool) -> tuple[Enclosure, Interval]:
    """Sweep back for the flows and forward for the voltages. No pass can widen the result.

    Also gives the rise along each branch, if asked as `tight_rise` has it.
    """

    def rise(flow: Interval, v: Interval) -> Interval:
        l = squared_current(flow, v)
        return tight_rise(region, flow, v, l) if tight else voltage_rise(region, flow, l)

    levels = _levels(region.tree)
    v = assumed_v
    for _ in range(MAX_PASSES):
        flow = _sweep_back(region, v, levels)
        previous, v = v, v.narrowed(voltages(region, rise(flow, v)))
        if np.all(v.width >= (1 - WORTH_ANOTHER_PASS) * previous.width - 1e-12):
            break
    below = region.dispatch.map(region.tree.subtree_sum)
    return Enclosure(flow, v, squared_current(flow, v), below), rise(flow, v)


def squared_current(flow: Interval, v: Interval) -> Interval:
    power = flow.squared().map(both_rows)
    return Interval(power.lo / v.hi, power.hi / v.lo)


def voltage_rise(region: Region, flow: Interval, l: Interval) -> Interval:
    """From the parent to each node."""
    return flow.times(2 * region.z).map(both_rows) - l.times(region.z_squared)


def tight_rise(region: Region, flow: Interval, v: Interval, l: Interval) -> Interval:
    """Where DERs tie q to p, P and Q do not reach their worst ends at once. For any ratio k,

    r P + x Q = (r + k x) P + x (Q - k P)
    """
    rise, ratio, (r, x) = voltage_rise(region, flow, l), region.usual_q_per_p, region.z
    if ratio == 0:
        return rise
    # A branch's own loss comes after its flow, so it is taken out of the sum again.
    arriving, lost = unmatched_q(region, v, l), l.times(x - ratio * r)
    unmatched = Interval(arriving.lo + lost.hi, arriving.hi + lost.lo)
    by_flow = flow[0].times(2 * (r + ratio * x)) + unmatched.times(2 * x)
    return rise.narrowed(by_flow - l.times(region.z_squared))


def unmatched_q(region: Region, v: Interval, l: Interval) -> Interval:
    """Q - k P of what each branch delivers to its parent, with k the usual ratio of q to p."""
    shear = np.array([[-region.usual_q_per_p], [1.0]])
    injected = region.without_dispatch(v).times(shear)
    by_node = region.uneven_q + injected[0] + injected[1] - l.times(dot(shear, region.z))
    return by_node.map(region.tree.subtree_sum)


def voltages(region: Region, rise: Interval) -> Interval:
    return rise.map(region.tree.path_sum).plus(1)


def delivered(flow: Interval, z: Floats, v: Interval) -> Interval:
    """What reaches the parent: P - r (P² + Q²) / v, and the like for Q.

    The parabola in a row's own flow is bounded exactly, which plain interval arithmetic is not.
    """
    k = Interval.between(z / v.lo, z / v.hi)
    own = Interval(-_parabola_max(flow.times(-1.0), -k.hi), _parabola_max(flow, k.lo))
    return own - flow[::-1].squared() * k


def sweep_contracts(region: Region, enclosure: Enclosure) -> bool:
    """Whether the sweep, as a map of the voltages, is a contraction on the whole enclosure.

    If a change of at most `dv` in the voltages comes back as less than `dv` at every node, the
    Jacobian has a weighted norm below 1. Power iteration looks for such a `dv`.
    """
    tree, z, v = region.tree, np.abs(region.z), enclosure.v
    injection_per_v = np.abs(region.per_v) + np.abs(region.per_root_v) / (2 * np.sqrt(v.lo))
    l_per_flow, l_per_v = 2 * enclosure.flow.magnitude / v.lo, enclosure.l.hi / v.lo
    dv, dl = np.ones(tree.size), np.zeros(tree.size)
    for _ in range(POWER_STEPS):
        dflow = tree.subtree_sum(injection_per_v * dv + z * dl) - z * dl
        next_dl = dot(l_per_flow, dflow) + l_per_v * dv
        next_dv = tree.path_sum(2 * dot(z, dflow) + region.z_squared * dl)
        # dl must cover its own image too, or dflow would not bound the change in the losses.
        if np.all(next_dv < 0.999 * dv) and np.all(next_dl <= dl):
            return True
        dv, dl = 1 + next_dv / 0.99, 1e-6 + next_dl / 0.9
    return False


def _sweep_back(region: Region, v: Interval, levels: list[Indices]) -> Interval:
    flow = region.dispatch.times(region.direction) + region.without_dispatch(v)
    for nodes in reversed(levels[1:]):
        upward = delivered(flow[:, nodes], region.z[:, nodes], v[nodes])
        parents: Any = (slice(None), region.tree.parent[nodes])
        np.add.at(flow.lo, parents, upward.lo)
        np.add.at(flow.hi, parents, upward.hi)
    return flow


def _levels(tree: Tree) -> list[Indices]:
    order = np.argsort(tree.depth, kind="stable")
    return np.split(order, np.cumsum(np.bincount(tree.depth))[:-1])


def _parabola_max(y: Interval, k: Floats) -> Floats:
    """The largest y - k y²: at the peak if there is one, else at an end."""
    peak = y.nearest(0.5 / np.maximum(k, 1e-300))
    return np.maximum(peak - k * peak**2, y.lo - k * y.lo**2)
