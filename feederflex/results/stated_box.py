"""One box of anyone's ranges, and when it holds."""

from dataclasses import dataclass, field
from math import nan
from typing import Literal

from dso.capacities import NodeRange
from dso.verification import At

Ends = Literal["range", "limits", "both"]
"""What a file has: p_min and p_max, import and export limits, or both, of which it is the first."""


@dataclass(frozen=True)
class StatedBox:
    """The times are those of the profile. All three are NaN where the file says nothing."""

    nodes: tuple[NodeRange, ...]
    has_rule: bool
    """Whether the file states a reactive rule."""
    interval: float = nan
    start_s: float = nan
    end_s: float = nan
    is_top_level: bool = field(default=False, compare=False)
    """Whether it stands above a list of intervals, and so repeats or rivals the first."""
    at: At | None = None
    """Whose power it bounds, where the file states that."""
    ends: Ends = "range"
