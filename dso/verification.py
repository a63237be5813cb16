"""What is known of a set of ranges: they are proved, they are refuted, or neither."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

Verdict = Literal["certified", "violated", "undecided"]
GRAVEST_FIRST = "violated", "undecided", "certified"
At = Literal["der", "connection"]
"""Whose power a range bounds: the DER's, on top of the load, or the whole site's."""


@dataclass(frozen=True)
class Reach:
    """The positions, from `lowest` to `highest`, that a control cannot leave under some ranges.

    A position is a tap's number, or the number of a capacitor's steps in service.
    """

    name: str
    lowest: float
    highest: float
    settled: float
    """With no DER acting, under the network's own loads."""


@dataclass(frozen=True)
class Verification:
    """An excess is in pu of voltage, or a share of a rating. None stands for "not known"."""

    verdict: Verdict
    limit: str | None = None
    """The one that is violated most, or that is furthest from being proved."""
    excess: float | None = None
    """By how much the worst dispatch that was found passes it."""
    gap: float | None = None
    """If undecided: by how much the proof still allows it to be passed."""
    dispatch: dict[str, float] | None = None
    """If violated: MW by DER bus."""
    extra_load: dict[str, tuple[float, float]] = field(default_factory=dict)
    """If violated: the MW and Mvar by which each bus draws more than the network states."""
    notes: tuple[str, ...] = ()
    """Which limits are held at today's value."""
    interval: int | None = None
    """The interval that the fields above are about, where ranges or loads change with time."""
    start_s: float | None = None
    end_s: float | None = None
    intervals: tuple["Verification", ...] = ()
    """Each one's own result, where there are several."""
    controls: tuple[Reach, ...] = ()
    """One for each regulator and switched capacitor that acts."""
    before: tuple[dict[str, float], ...] = ()
    """If violated: the dispatches that come first, each until the controls have followed it."""
    times_s: tuple[float, ...] = ()
    """Under a profile: the time of each of those, and then of `dispatch`."""
    positions: dict[str, float] = field(default_factory=dict)
    """If violated: where the controls stand when `dispatch` arrives."""
    at: At | None = None
    """Set where the ranges, and so `dispatch`, are taken for the sites' net power."""

    def as_json(self) -> dict[str, Any]:
        """Only what is known."""
        values = asdict(replace(self, intervals=()))
        values["intervals"] = tuple(each.as_json() for each in self.intervals)
        return {key: value for key, value in values.items() if value not in (None, {}, ())}

    def finding(self, tool: str) -> str:
        """What stands against ranges that are not certified. `tool` ran the load flow."""
        if self.verdict == "undecided":
            return f"no violation was found, but this is not proved: {self.limit}"
        if self.excess is None:
            return f"{tool} finds no solution"
        return f"{self.limit} passes its limit by {self.amount(self.excess)}, as {tool} confirms"

    def amount(self, excess: float) -> str:
        is_voltage = (self.limit or "").startswith("voltage at ")
        return f"{excess:.3g} pu" if is_voltage else f"{100 * excess:.3g} % of its rating"
