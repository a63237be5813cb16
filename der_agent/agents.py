"""The agents of some nodes: from a command and a range to what their devices inject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from der_agent.devices import Devices, DeviceSettings, Floats, Ideal, build_devices, clip
from der_agent.rules import Standing, column, targets_mw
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
        self._ratings_mw = column(ratings, "p_min_mw"), column(ratings, "p_max_mw")
        self._devices = _device_groups(nodes, devices, step_s)
        self._adopt(None)

    def act(
        self, command: LaneCommand | None, ranges: Ranges | None, times_s: Sequence[float]
    ) -> LaneSetpoints:
        """Act for the steps at `times_s`, for all of which `ranges` has to be valid.

        Without a command, or when guarded and without ranges, active power is zero at once.
        """
        if ranges is not self._ranges:
            self._adopt(ranges)
        if command is None:
            low = high = np.zeros(len(self._nodes))
            p_mw = np.zeros((len(times_s), len(self._nodes)))
        else:
            low, high = self._bounds_mw
            p_mw = clip(targets_mw(command, self._standing), low, high)
        for columns, devices in self._devices:
            bounds = low[columns], high[columns]
            for row, time_s in zip(p_mw, times_s, strict=True):
                row[columns] = devices.follow(row[columns], *bounds, time_s)
        q_per_p, q_offset_mvar, q_slope_mvar = self._curve
        q_mvar = clip(q_per_p * p_mw + q_offset_mvar, -LARGEST, LARGEST)
        return LaneSetpoints(
            p_mw=(p_mw + 0.0).tolist(),  # adding zero turns -0.0 into 0.0
            q_mvar=(q_mvar + 0.0).tolist(),
            q_slope_mvar=q_slope_mvar.tolist(),
        )

    def _adopt(self, ranges: Ranges | None) -> None:
        self._ranges = ranges
        given = {node.bus: node for node in ranges.nodes} if ranges else {}
        own = [given.get(node.bus, self._idle) for node in self._nodes]
        total = ranges.totals.get(self._nodes[0].aggregator, NOTHING) if ranges else NOTHING
        self._standing = Standing.of(self._nodes, own, total)

        low, high = self._ratings_mw
        if self._guarded:
            low = np.maximum(low, self._standing.p_min_mw)
            high = np.minimum(high, self._standing.p_max_mw)
        self._bounds_mw: tuple[Floats, Floats] = low, high
        curves = own if self._guarded else [self._idle] * len(own)
        self._curve = [column(curves, name) for name in Curve.model_fields]


def _device_groups(
    nodes: Sequence[Node], devices: Sequence[DeviceSettings], step_s: float
) -> list[tuple[list[int], Devices]]:
    """Each kind of device with its columns. Ideal ones without a ramp need no simulation."""
    named = {str(name): k for k, device in enumerate(devices) for name in device.nodes or ()}
    default = next((k for k, device in enumerate(devices) if device.nodes is None), None)
    columns: dict[int, list[int]] = {}
    for position, node in enumerate(nodes):
        kind = next((named[name] for name in (node.bus, *node.aliases) if name in named), default)
        if kind is not None and devices[kind] != Ideal(nodes=devices[kind].nodes):
            columns.setdefault(kind, []).append(position)
    return [(own, build_devices(devices[kind], len(own), step_s)) for kind, own in columns.items()]
