"""The set that the proof is about: a tree, and every injection that may occur on it."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from dso.box import Box
from dso.interval import Interval
from feederflex_base.arrays import Complexes, Floats
from grid_model.distflow.feeder import Feeder
from grid_model.distflow.tree import Tree


@dataclass(frozen=True)
class Region:
    """Each node injects  direction · dispatch + other + per_v · v + per_root_v · √v.

    `dispatch` and `other` take any values in their intervals, independently.
    """

    tree: Tree
    z: Floats
    direction: Floats
    dispatch: Interval
    other: Interval
    per_v: Floats
    per_root_v: Floats
    usual_q_per_p: float
    """Any number is sound here. Bounds are tightest where it is the q_per_p of most DERs."""

    @classmethod
    def of(cls, feeder: Feeder, box: Box, v: Interval) -> Self:
        """The region of a box, for as long as voltages stay within `v`."""
        size = feeder.tree.size
        nominal = rows_of(feeder.injection)
        current, impedance = rows_of(feeder.current_share), rows_of(feeder.impedance_share)
        voltage = v.map(feeder.voltage_pu)
        factor = voltage.plus(-1).times(current) + voltage.squared().plus(-1).times(impedance)
        factor = factor.plus(1)

        by_node = partial(feeder.tree.by_node, box.nodes)
        usual = float(np.median(box.q_per_p))
        q_per_p = np.full(size, usual)
        q_per_p[box.nodes] = box.q_per_p
        dispatch, extra_q = _as_either_kind(
            box, factor[:, box.nodes], voltage[box.nodes], q_per_p[box.nodes]
        )
        der_q = extra_q.plus(box.q_offset).map(by_node)
        spread = rows_of(feeder.spread) * factor.magnitude
        other = Interval(-spread, spread).plus(nominal * (1 - current - impedance))
        per_v = rows_of(feeder.shunt) + nominal * impedance * feeder.v_scale
        return cls(
            tree=feeder.tree,
            z=np.array([feeder.r, feeder.x]),
            direction=np.array([np.ones(size), q_per_p]),
            dispatch=dispatch.map(by_node),
            other=other + der_q.map(reactive_only),
            per_v=per_v + reactive_only(by_node(box.q_slope) * feeder.v_scale),
            per_root_v=nominal * current * np.sqrt(feeder.v_scale),
            usual_q_per_p=usual,
        )

    @property
    def z_squared(self) -> Floats:
        return dot(self.z, self.z)

    @property
    def uneven_q(self) -> Interval:
        """The q of each dispatch, less what the usual ratio would give."""
        return self.dispatch.times(self.direction[1] - self.usual_q_per_p)

    def affine_in_v(self, v: Interval) -> tuple[Interval, Floats]:
        """All but the dispatch, as an interval plus a slope times v, while voltages are in `v`."""
        if not self.per_root_v.any():
            return self.other, self.per_v
        # √v lies between its chord and the tangent that is parallel to the chord.
        root = v.map(np.sqrt)
        ends = root.lo + root.hi
        intercept = Interval(root.lo * root.hi / ends, ends / 4)
        return self.other + intercept.times(self.per_root_v), self.per_v + self.per_root_v / ends

    def without_dispatch(self, v: Interval) -> Interval:
        """What each node injects besides its dispatch, while voltages are in `v`."""
        other, per_v = self.affine_in_v(v)
        return other + v.times(per_v)


def _as_either_kind(
    box: Box, factor: Interval, voltage: Interval, node_q_per_p: Floats
) -> tuple[Interval, Interval]:
    """Each DER's p, and the part of its q that the node's own rule leaves out.

    An inverter holds its power, but pandapower scales all that is at a bus with the voltage
    dependence of the loads there. Both readings are covered.
    """
    curve = voltage.squared().times(box.q_slope).plus(box.q_offset)
    extra_q = (box.p * (factor[1] - factor[0]).including(0)).times(box.q_per_p) + curve * factor[
        1
    ].plus(-1).including(0)
    p = box.p * factor[0].including(1)
    return p, extra_q + p.times(box.q_per_p - node_q_per_p)


def rows_of(values: Complexes) -> Floats:
    return np.array([values.real, values.imag])


def reactive_only(q: Floats) -> Floats:
    return np.array([np.zeros_like(q), q])


def dot(one: Floats, other: Floats) -> Floats:
    """Node by node, over the two rows."""
    return np.asarray(one[0] * other[0] + one[1] * other[1])


def both_rows(values: Floats) -> Floats:
    return np.asarray(values[0] + values[1])
