"""How an agent works out its setpoint from one scalar, its own range and the fleet's totals."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from der_agent.devices import Floats, clip
from protocol.parts import LaneCommand, Node, NodeRange, Span


class Standing:
    """What the agents of some nodes know for one interval, with a column for each node."""

    def __init__(self, nodes: Sequence[Node], ranges: Sequence[NodeRange], total: Span) -> None:
        self.nodes, self._total = nodes, total
        self.p_min_mw, self.p_max_mw = row_of(ranges, "p_min_mw"), row_of(ranges, "p_max_mw")

    @cached_property
    def range_shares(self) -> tuple[Floats, Floats]:
        """Each node's part of its aggregator's total, for import and for export."""
        total = self._total
        return _shares(self.p_min_mw, total.p_min_mw), _shares(self.p_max_mw, total.p_max_mw)

    @cached_property
    def nameplate_shares(self) -> tuple[Floats, Floats]:
        return row_of(self.nodes, "import_share"), row_of(self.nodes, "export_share")

    @cached_property
    def merit_ranks(self) -> Floats:
        return row_of(self.nodes, "merit_rank")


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
            targets[row] = [value.get(node.bus, 0.0) for node in standing.nodes]
    return targets


def row_of(records: Sequence[object], name: str) -> Floats:
    """As the one row of a table: numpy is quickest where both operands have one shape."""
    return np.array([[getattr(record, name) for record in records]], dtype=float)


def _shares(ends_mw: Floats, total_mw: float) -> Floats:
    """A total of zero gives shares of zero, and no total gives a share above one."""
    if total_mw == 0:
        return np.zeros_like(ends_mw)
    sizes_mw: Floats = np.abs(ends_mw)
    return sizes_mw / np.maximum(sizes_mw, abs(total_mw))
