"""The agents of some nodes: from a command and a range to what their devices inject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from der_agent.devices import Devices, DeviceSettings, Floats, Ideal, build_devices, clip, tables_of
from der_agent.outlook import Due
from der_agent.rules import Standing, row_of, targets_mw
from protocol.messages import Ranges
from protocol.parts import LARGEST, NOTHING, Curve, LaneCommand, LaneSetpoints, Node, NodeRange


@dataclass(frozen=True)
class AgentSettings:
    """An agent's own configuration, which no message can change."""

    unguarded: frozenset[str] = frozenset()
    """The lanes in which commands are not clamped to the DSO's range."""
    devices: tuple[DeviceSettings, ...] = ()
    command_timeout_s: float = 20.0
    """In real time, how long a command is held without a newer one."""
    clock_error_s: float = 2.0
    """How far its clock may be off, in run time. Beyond that it does not act."""
    ramp_time_s: float = 0.0
    """How long a device takes to follow a setpoint, on top of what its own ramp needs."""


class Agents:
    """The agents of one aggregator's nodes in one lane. Each uses only its own column."""

    def __init__(
        self,
        nodes: Sequence[Node],
        step_s: float,
        *,
        guarded: bool = True,
        curve: Curve | None = None,
        devices: Sequence[DeviceSettings] = (),
    ) -> None:
        self._nodes = nodes
        self._guarded = guarded
        self._idle = NodeRange(bus="", **dict(NOTHING), **dict(curve or Curve()))
        ratings = [node.rating for node in nodes]
        self._ratings_mw = row_of(ratings, "p_min_mw"), row_of(ratings, "p_max_mw")
        self._devices = _device_groups(nodes, devices, step_s)
        self.ramp_mw_per_s = np.full(len(nodes), np.inf)
        for columns, group in self._devices:
            self.ramp_mw_per_s[columns] = group.ramp_mw_per_s
        self._any_ramp = bool(np.isfinite(self.ramp_mw_per_s).any())
        self._curves: list[tuple[float, float, float]] = []
        self._adopt(None)

    def act(
        self,
        command: LaneCommand | None,
        ranges: Ranges | None,
        times_s: Sequence[float],
        dues: Sequence[Due] = (),
    ) -> LaneSetpoints:
        """Act for the steps at `times_s`, for all of which `ranges` has to be valid.

        Without a command the target is zero. Guarded devices stay where their ramp still takes
        them inside each of `dues` in time.
        """
        self.prepare(ranges)
        low, high = self._bounds_mw
        for due in dues if self._guarded else ():
            if due.from_s > max(times_s) and not self._any_ramp:
                continue
            lowest, highest = self._ends_of(due.ranges)
            if due.from_s > min(times_s):
                left_s = np.maximum(due.from_s - np.array(times_s)[:, None], 0.0)
                slack_mw = np.where(left_s > 0, self.ramp_mw_per_s, 0.0) * left_s
                lowest, highest = lowest - slack_mw, highest + slack_mw
            low, high = np.maximum(low, lowest), np.minimum(high, highest)
        if command is None:
            p_mw = np.zeros((len(times_s), len(self._nodes)))
        else:
            p_mw = clip(targets_mw(command, self._standing), low, high)
        for columns, devices in self._devices:
            lows, highs = (np.zeros_like(p_mw) + bound for bound in (low, high))
            for row, lowest, highest, time_s in zip(p_mw, lows, highs, times_s, strict=True):
                row[columns] = devices.follow(
                    row[columns], lowest[columns], highest[columns], time_s
                )
        return self._setpoints(p_mw)

    def prepare(self, ranges: Ranges | None) -> None:
        """Do now what `act` would do first on these ranges."""
        if ranges is not self._ranges:
            self._adopt(ranges)

    def let_go(self) -> LaneSetpoints:
        return self._setpoints(np.zeros((1, len(self._nodes))))

    def hold_until_s(self, p_mw: Sequence[float], dues: Sequence[Due]) -> float:
        """The run time at which devices at `p_mw` have to start down, to meet all of `dues`."""
        until_s = np.inf
        for due in dues if self._guarded else ():
            held_mw = np.array([p_mw])
            inside_mw = clip(held_mw, *self._ends_of(due.ranges))
            if inside_mw.tolist() != held_mw.tolist():  # quicker than numpy's, for one node
                beyond_mw = np.abs(held_mw - inside_mw)
                until_s = min(until_s, due.from_s - (beyond_mw / self.ramp_mw_per_s).max())
        return float(until_s)

    def _ends_of(self, ranges: Ranges | None) -> tuple[Floats, Floats]:
        """Another interval's ranges. Where its ratio of q to p differs, only zero is in both."""
        if ranges is None:
            return np.zeros((1, len(self._nodes))), np.zeros((1, len(self._nodes)))
        if ranges.interval not in self._ends_mw:
            own = self._own(ranges)
            ends_mw = np.array(
                [
                    (node.p_min_mw, node.p_max_mw) if node.q_per_p == q_per_p else (0.0, 0.0)
                    for node, (q_per_p, _, _) in zip(own, self._curves, strict=True)
                ]
            ).T
            self._ends_mw[ranges.interval] = ends_mw[:1], ends_mw[1:]
        return self._ends_mw[ranges.interval]

    def _own(self, ranges: Ranges | None) -> list[NodeRange]:
        given = {node.bus: node for node in ranges.nodes} if ranges else {}
        return [given.get(node.bus, self._idle) for node in self._nodes]

    def _setpoints(self, p_mw: Floats) -> LaneSetpoints:
        if self._q_follows_p:
            q_mvar = clip(self._q_per_p * p_mw + self._q_offset_mvar, -LARGEST, LARGEST)
            q_rows = (q_mvar + 0.0).tolist()  # adding zero turns -0.0 into 0.0
        else:
            q_rows = self._q_offset_mvar.tolist() * len(p_mw)
        return LaneSetpoints(
            p_mw=(p_mw + 0.0).tolist(), q_mvar=q_rows, q_slope_mvar=self._q_slope_mvar
        )

    def _adopt(self, ranges: Ranges | None) -> None:
        self._ranges = ranges
        self._ends_mw: dict[int, tuple[Floats, Floats]] = {}
        own = self._own(ranges)
        total = ranges.totals.get(self._nodes[0].aggregator, NOTHING) if ranges else NOTHING
        self._standing = Standing.of(self._nodes, own, total)

        low, high = self._ratings_mw
        if self._guarded:
            low = np.maximum(low, self._standing.p_min_mw)
            high = np.minimum(high, self._standing.p_max_mw)
        self._bounds_mw: tuple[Floats, Floats] = low, high
        followed = own if self._guarded else [self._idle] * len(own)
        curves = [(each.q_per_p, each.q_offset_mvar, each.q_slope_mvar) for each in followed]
        if curves != self._curves:
            self._curves, self._q_follows_p = curves, any(q_per_p for q_per_p, _, _ in curves)
            self._q_per_p = row_of(followed, "q_per_p")
            self._q_offset_mvar = row_of(followed, "q_offset_mvar") + 0.0
            self._q_slope_mvar = [each.q_slope_mvar for each in followed]


def _device_groups(
    nodes: Sequence[Node], devices: Sequence[DeviceSettings], step_s: float
) -> list[tuple[list[int], Devices]]:
    """Each kind of device with its columns. Ideal ones without a ramp need no simulation."""
    columns: dict[int, list[int]] = {}
    for position, kind in enumerate(tables_of(nodes, devices)):
        if kind is not None and devices[kind] != Ideal(nodes=devices[kind].nodes):
            columns.setdefault(kind, []).append(position)
    return [(own, build_devices(devices[kind], len(own), step_s)) for kind, own in columns.items()]
