"""Ranges as the file that `feederflex capacity` writes."""

import csv
import json
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any, TextIO

from dso.capacities import Capacities, NodeRange
from dso.verification import At
from feederflex_base.cells import safe_cell

FORMAT_VERSIONS: dict[At, int] = {"der": 1, "connection": 2}
"""A release that knows no `at` would take envelopes for ranges of the DERs, so it has to refuse."""
FINDING_COLUMNS = "certified", "verdict", "violated_limit", "violating_p_mw"
"""The last two are written only if some dispatch violates."""
_NODE_COLUMNS = [field.name for field in fields(NodeRange)]


def document(intervals: Sequence[Capacities], interval_s: float | None) -> dict[str, Any]:
    """The first interval at the top. With a profile, all of them follow, as in a run's folder."""
    top = {"format_version": FORMAT_VERSIONS[intervals[0].at], **_entry(intervals[0])}
    if interval_s is not None:
        top["intervals"] = [
            _span(index, interval_s) | _entry(each) for index, each in enumerate(intervals)
        ]
    return top


def json_text(intervals: Sequence[Capacities], interval_s: float | None) -> str:
    return json.dumps(document(intervals, interval_s), indent=2, allow_nan=False) + "\n"


def write_table(file: TextIO, intervals: Sequence[Capacities], interval_s: float | None) -> None:
    """CSV, with a row for each node, and with a profile for each interval."""
    span = [] if interval_s is None else list(_span(0, interval_s))
    has_dispatch = any(each.verification and each.verification.dispatch for each in intervals)
    findings = FINDING_COLUMNS if has_dispatch else FINDING_COLUMNS[:2]
    columns = [*span, *_NODE_COLUMNS, *findings, "at"]
    writer = csv.DictWriter(file, columns, lineterminator="\n")
    writer.writeheader()
    for index, capacities in enumerate(intervals):
        shared: dict[str, Any] = {"certified": capacities.certified, "verdict": capacities.verdict}
        shared["at"] = capacities.at
        shared |= {} if interval_s is None else _span(index, interval_s)
        for node in capacities.nodes:
            row = shared | asdict(node)
            if (found := capacities.verification) and found.dispatch:
                row |= {"violated_limit": found.limit, "violating_p_mw": found.dispatch[node.bus]}
            writer.writerow({k: safe_cell(v) if isinstance(v, str) else v for k, v in row.items()})


def _entry(capacities: Capacities) -> dict[str, Any]:
    return {
        "at": capacities.at,
        "certified": capacities.certified,
        "verdict": capacities.verdict,
        **(capacities.verification.as_json() if capacities.verification else {}),
        "p_min_mw": round(capacities.p_min_mw, 12),
        "p_max_mw": round(capacities.p_max_mw, 12),
        "method": capacities.method,
        "notes": list(capacities.notes),
        "nodes": [asdict(node) for node in capacities.nodes],
        **_of_controls(capacities),
    }


def _of_controls(capacities: Capacities) -> dict[str, Any]:
    """Only where controls act. With fixed taps there may be no ranges to compare with."""
    if not capacities.controls:
        return {}
    fixed = capacities.with_fixed_taps
    return {
        "controls": [asdict(each) for each in capacities.controls],
        "with_fixed_taps": fixed
        and {
            "p_min_mw": round(fixed.p_min_mw, 12),
            "p_max_mw": round(fixed.p_max_mw, 12),
            "share_lost": capacities.share_lost,
        },
    }


def _span(index: int, interval_s: float) -> dict[str, float]:
    return {"interval": index, "start_s": index * interval_s, "end_s": (index + 1) * interval_s}
