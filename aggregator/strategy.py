"""The interface of a strategy. docs/strategies.md shows how to write one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from protocol.parts import Rule


@dataclass(frozen=True, slots=True)
class NodeOffer:
    """One of the aggregator's nodes, with the DSO's range for it."""

    bus: str
    p_min_mw: float
    p_max_mw: float
    cost_per_mwh: float | None = None
    merit_rank: int = 0


@dataclass(frozen=True, slots=True)
class Delivery:
    """What the aggregator's nodes injected, in this strategy's lane, at an earlier step."""

    step: int
    p_ref_mw: float
    command: float | Mapping[str, float] | None
    """What the strategy returned for that step; None if it failed."""
    p_mw: float


@dataclass(frozen=True, slots=True)
class Step:
    index: int
    time_s: float
    step_s: float
    p_ref_mw: float
    p_min_mw: float
    """The sum of the nodes' lower ends. Without valid ranges, every end is zero."""
    p_max_mw: float
    nodes: tuple[NodeOffer, ...]
    last: Delivery | None = None
    """For a closed loop: the step before this one, or in real time the latest that is known."""


class Strategy(ABC):
    """The parameters in a scenario become the keyword arguments of the constructor."""

    rule: ClassVar[Rule] = "proportional"
    """How each agent turns the scalar into its own setpoint."""
    closed_loop: ClassVar[bool] = False
    """Set this to get `Step.last`. In lock step, it allows only one step in flight."""

    @abstractmethod
    def command(self, step: Step) -> float | Mapping[str, float]:
        """The scalar to broadcast, or else MW by bus. Agents clamp either to their ranges."""
