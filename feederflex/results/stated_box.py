"""One box of anyone's ranges, and when it holds."""

from dataclasses import dataclass, field
from math import nan

from dso.capacities import NodeRange
from dso.verification import At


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
    has_limits: bool = False
    """Whether it was stated as import and export limits."""
