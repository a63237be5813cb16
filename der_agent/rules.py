"""How an agent works out its setpoint from one scalar, its own range and the fleet's totals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from der_agent.devices import Floats, clip
from protocol.parts import LaneCommand, Node, NodeRange, Span


@dataclass(frozen=True)
class Standing:
    """What the agents of some nodes know for one interval, with a column for each node."""

    buses: list[str]
    p_min_mw: Floats
    p_max_mw: Floats
    range_shares: tuple[Floats, Floats]
    """Each node's part of its aggregator's total, for import and for export."""
    nameplate_shares: tuple[Floats, Floats]
    merit_ranks: Floats

    @classmethod
    def of(cls, nodes: Sequence[Node], ranges: Sequence[NodeRange], total: Span) -> "Standing":
        p_min_mw, p_max_mw = row_of(ranges, "p_min_mw"), row_of(ranges, "p_max_mw")
        return cls(
            [node.bus for node in nodes],
            p_min_mw,
            p_max_mw,
            (_shares(p_min_mw, total.p_min_mw), _shares(p_max_mw, total.p_max_mw)),
            (row_of(nodes, "import_share"), row_of(nodes, "export_share")),
            row_of(nodes, "merit_rank"),
        )


def targets_mw(command: LaneCommand, standing: Standing) -> Floats:
    """A row for each step and a column for each node, before any clamp."""
    scalars = np.array([[value if isinstance(value, float) else 0.0] for value in command.values])
    exports = scalars >= 0
    if command.rule == "merit-order":
        used = clip(np.abs(scalars) - standing.merit_ranks, 0.0, 1.0)
        targets: Floats = used * np.where(exports, standing.p_max_mw, standing.p_min_mw)
    else:
        by_range = command.rule == "proportional"
        down, up = standing.range_shares if by_range else standing.nameplate_shares
        targets = scalars * np.where(exports, up, down)
    for row, value in enumerate(command.values):
        if isinstance(value, dict):
            targets[row] = [value.get(bus, 0.0) for bus in standing.buses]
    return targets


def row_of(records: Sequence[object], name: str) -> Floats:
    """As the one row of a table: numpy is quickest where both operands have one shape."""
    return np.array([[getattr(record, name) for record in records]], dtype=float)


def _shares(ends_mw: Floats, total_mw: float) -> Floats:
    """A total of zero gives shares of zero, and no total gives a share above one."""
    if total_mw == 0:
        return np.zeros_like(ends_mw)
    return np.abs(ends_mw) / np.maximum(np.abs(ends_mw), abs(total_mw))
