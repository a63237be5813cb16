"""The table that compares a run's lanes, the same in the terminal and on a page."""

from collections.abc import Iterator, Mapping
from typing import Any

from feederflex.views.figures import NO_LOADING, figure, listed, phase_name
from protocol.history import OPERATIONS, UNBALANCE, members

VIOLATIONS = "Steps with a violation"
MOST_CONTROLS = 12

# Heading, key in the summary, format, and whether the row shows when it is zero in every lane
_ROWS = (
    (VIOLATIONS, "violations", ",", True),
    ("Lowest voltage (pu)", "v_min_pu", ".4f", True),
    ("Highest voltage (pu)", "v_max_pu", ".4f", True),
    ("Worst unbalance", UNBALANCE, ".2%", False),
    ("Highest loading", "max_loading", ".1%", False),
    ("Tap and capacitor operations", OPERATIONS, ",.0f", False),
    ("Tracking error, RMS (MW)", "rmse_mw", ".3f", True),
    ("  within the sum of the ranges (MW)", "rmse_in_range_mw", ".3f", True),
    ("Energy injected (MWh)", "injected_mwh", ",.3f", True),
    ("Energy absorbed (MWh)", "absorbed_mwh", ",.3f", True),
    ("Feeder losses (MWh)", "loss_mwh", ",.3f", False),
    ("Regulation score", "score", ".2f", False),
    ("Load flows that failed", "failed_flows", ",", False),
    ("Steps that the strategy failed", "strategy_errors", ",", False),
)


def figure_rows(lanes: Mapping[str, Mapping[str, Any]]) -> Iterator[tuple[str, list[str]]]:
    """A heading, and a cell for each lane."""
    for heading, key, form, always in _ROWS:
        values: list[Any] = [lane.get(key) for lane in lanes.values()]
        values = [value["total"] if isinstance(value, dict) else value for value in values]
        nothing = NO_LOADING if key == "max_loading" else 0
        if key == OPERATIONS:
            yield from _operations(heading, form, lanes)
            continue
        if always or any(abs(value or 0) > nothing for value in values):
            cells = [figure(value, form) for value in values]
            if key == "score":
                pairs = zip(cells, lanes.values(), strict=True)
                cells = [f"* {cell}" if _score_misleads(lane) else cell for cell, lane in pairs]
            yield heading, cells
        for phase in members(key, next(iter(lanes.values()))):
            own = [lane.get(f"{key}_{phase}") for lane in lanes.values()]
            yield f"  {phase_name(phase)}", [figure(value, form) for value in own]


def _operations(
    heading: str, form: str, lanes: Mapping[str, Mapping[str, Any]]
) -> Iterator[tuple[str, list[str]]]:
    rows = {f"{OPERATIONS}_{name}": f"  {name}" for name in busiest_controls(lanes)}
    for key, title in ({OPERATIONS: heading} | rows).items() if rows else ():
        yield title, [figure(lane.get(key), form) for lane in lanes.values()]


def busiest_controls(lanes: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Those that act, in the network's order. Of many, the ones with the most operations."""
    names = members(OPERATIONS, next(iter(lanes.values())))

    def operations(name: str) -> float:
        return sum(lane.get(f"{OPERATIONS}_{name}") or 0 for lane in lanes.values())

    shown = sorted(names, key=operations, reverse=True)[:MOST_CONTROLS]
    return [name for name in names if name in shown]


def score_note(lanes: Mapping[str, Mapping[str, Any]]) -> str:
    """The footnote to `figure_rows`, where they need one."""
    names = [name for name, lane in lanes.items() if _score_misleads(lane)]
    note = (
        "* The score and the tracking error measure only how closely a lane follows the signal. "
        "{} violated the limits while doing so."
    )
    return note.format(listed(names)) if names else ""


def _score_misleads(lane: Mapping[str, Any]) -> bool:
    return bool(lane["violations"] and lane.get("score"))
