"""Anyone's ranges, as `feederflex verify` reads them: every box in a file, and when it holds."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from math import isnan, nan
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from dso.capacities import NodeRange
from dso.verification import At
from feederflex.results.folder import read_document
from feederflex.results.ranges import FINDING_COLUMNS, FORMAT_VERSIONS
from feederflex.results.stated_box import Ends, StatedBox
from feederflex_base import InputError
from feederflex_base.arrays import Floats
from feederflex_base.errors import listed
from feederflex_base.tables import Table, read_table
from feederflex_base.tables.json_shapes import json_grids
from feederflex_base.tables.layout import lay_out
from feederflex_base.text import read_json
from grid_model.columns import POWER_MW, REACTIVE_MVAR, Columns
from grid_model.der_selection import BUS_COLUMNS, find_buses
from grid_model.network import Network

LARGEST_MW, LARGEST_Q_PER_P = 1e6, 1e3
_WHEN = ("interval",), ("start_s", "valid_from_s", "time_s"), ("end_s", "valid_until_s")
_NOT_NEEDED = "p_min_limit", "p_max_limit", "interval", *FINDING_COLUMNS
_LIMITS = {
    way: (f"{way}_limit", way, f"max_{way}", f"{way}_max", f"op_mod_{way[:3]}_lim")
    for way in ("import", "export")
}
_KIND_OF_VERSION: dict[Any, At] = {version: at for at, version in FORMAT_VERSIONS.items()}
_LIMIT_MW = POWER_MW | {"w": 1e-6}
_SAME_TIME_S = 1e-6
_OF_TIME = re.compile(
    r"start|begin|end|from|until|time|date|hour|minute|duration|length|period|step|interval|^t$",
    re.IGNORECASE,
)
_OF_RULE = re.compile(r"^q_|reactive|power_?factor", re.IGNORECASE)

log = logging.getLogger(__name__)


class _Kinds(NamedTuple):
    stated: list[Any]
    """Each `at` above a list of nodes."""
    by_version: At | None


def read_ranges(
    path: Path, network: Network, interval_s: float = 900.0, *, has_profile: bool = False
) -> list[StatedBox]:
    """In order of time. An interval lasts `interval_s` where the file does not tell."""
    notes: list[str] = []
    boxes = [
        replace(box, is_top_level=is_top_level)
        for table, when, at, is_top_level in _tables(path, notes, has_profile)
        for box in _boxes(table, when, at, network, notes)
    ]
    buses = [{node.bus for node in box.nodes} for box in boxes]
    if partly := {bus for each in buses for bus in each ^ buses[0]}:
        notes.append(
            f"some intervals leave out bus {listed(sorted(partly))}, which is verified as idle "
            "there. If a range goes on, list it in every interval."
        )
    if len(boxes) > 1 and all(isnan(box.start_s) and box.interval > 0 for box in boxes):
        notes.append(f"intervals count from 0, so interval 1 starts after {interval_s:g} s.")
    for note in dict.fromkeys(notes):
        log.warning("%s: %s", path, note)
    if len(boxes) == 1 and isnan(boxes[0].interval) and isnan(boxes[0].start_s):
        return boxes
    return _with_times(path, boxes, interval_s)


def _tables(
    path: Path, notes: list[str], has_profile: bool
) -> Iterator[tuple[Table, list[float], _Kinds, bool]]:
    """Each list of nodes, its interval and times, each `at` above it, and whether it is on top."""
    content = None
    with suppress(InputError):  # not JSON; the table reader says what is wrong with it
        content = read_json(path)
    if isinstance(content, list) and _has_nodes(content):
        content = {"intervals": content}
    if not isinstance(content, dict) or not content.keys() & {"nodes", "intervals"}:
        yield read_table(path, expected=BUS_COLUMNS), [nan] * 3, _Kinds([], None), False
        return
    if "format_version" in content:
        read_document(path, max(FORMAT_VERSIONS.values()))
    entries = content.get("intervals") or []
    if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        raise InputError(f"{path}: `intervals` has to be a list of objects, each with `nodes`.")
    if stray := [
        key for key in content.keys() - {"nodes", "intervals"} if _has_nodes(content[key])
    ]:
        raise InputError(
            f"{path}: `{min(stray)}` holds further ranges, which would not be verified. Move them "
            "into a list `intervals`, or remove them."
        )
    _check_keys(path, content, entries, notes, has_profile)
    parts: list[tuple[str, dict[str, Any], float]] = [
        (f"{path}, entry {k + 1} of `intervals`", each, k) for k, each in enumerate(entries)
    ]
    if entries and "nodes" in content:
        # The top level repeats the first interval, unless someone has edited one of the two.
        parts.append((str(path), entries[0] | content, 0))
    for source, entry, position in parts or [(str(path), content, nan)]:
        number, start_s, end_s = (_stated(source, entry, keys) for keys in _WHEN)
        number = position if isnan(number) and isnan(start_s) else number
        grids = json_grids(json.dumps(entry.get("nodes")), Path(source))
        if len(grids) != 1:
            raise InputError(f"{source}: the list of nodes is empty. Give each DER bus a range.")
        table = lay_out(grids.popitem()[1], path, BUS_COLUMNS)
        stated = [each["at"] for each in (content, entry) if "at" in each]
        at = _Kinds(stated, _KIND_OF_VERSION.get(content.get("format_version")))
        yield table, [number, start_s, end_s], at, source == str(path)


def _check_keys(
    path: Path,
    top: dict[str, Any],
    entries: list[dict[str, Any]],
    notes: list[str],
    has_profile: bool,
) -> None:
    """Times or a rule under other keys would be verified as something else without a word."""
    read = {"intervals", *(key for keys in _WHEN for key in keys)}
    unread = {key for entry in entries for key in entry} - read
    unread |= top.keys() - (read if "nodes" in top else {"intervals"})
    mend = "Give each interval its start_s and end_s, in seconds after --profile-start."
    if times := listed([f"`{key}`" for key in sorted(unread) if _OF_TIME.search(key)]):
        if has_profile and any(isnan(_stated(str(path), each, _WHEN[1])) for each in entries):
            raise InputError(
                f"{path}: {times} is not read, so the intervals could get the wrong loads. {mend}"
            )
        notes.append(f"these keys are not read: {times}. {mend}")
    if rules := listed([f"`{key}`" for key in sorted(unread) if _OF_RULE.search(key)]):
        notes.append(f"these keys are not read: {rules}. State a reactive rule in each node.")


def _has_nodes(value: Any) -> bool:
    """Whether this object, or one directly inside it, has records under `nodes`."""
    inside = [value, *value.values()] if isinstance(value, dict) else value
    lists = (
        (e.get("nodes") for e in inside if isinstance(e, dict)) if isinstance(inside, list) else ()
    )
    return any(isinstance(each, list) and each and isinstance(each[0], dict) for each in lists)


def _stated(source: str, entry: dict[str, Any], keys: tuple[str, ...]) -> float:
    key = next((key for key in keys if entry.get(key) is not None), None)
    if key and not (type(entry[key]) in (int, float) and abs(entry[key]) < 1e15):
        raise InputError(f"{source}: `{key}` is {entry[key]!r}. Write a plain number.")
    return float(entry[key]) if key else nan


def _boxes(
    table: Table, around: list[float], above: _Kinds, network: Network, notes: list[str]
) -> Iterator[StatedBox]:
    columns = Columns(table)
    bus_column = columns.require(*BUS_COLUMNS)
    p_min, p_max, ends = _ends(columns)
    at = _kind(columns, above, ends)
    columns.refuse(p_min > p_max, "p_min is above p_max. Import is negative, and export positive")
    columns.note(p_min > 0, "p_min is above zero, so this node has to export. Import is negative")
    rule, when = _rule(columns), _when(columns, around)
    notes += columns.notes(*_NOT_NEEDED)

    texts, buses = table.texts(bus_column), find_buses(network, table, bus_column)
    numbers = np.nan_to_num([p_min, p_max, *rule]).T.tolist()
    # Rows that share their times are in force together, whatever their interval is called.
    keys = when[:1] if np.isnan(when[1]).all() else when[1:]
    rows_at: dict[bytes, dict[int, int]] = {}
    for row, bus in enumerate(buses):
        rows = rows_at.setdefault((keys[:, row] + 0.0).tobytes(), {})
        if rows.setdefault(bus, row) != row:
            mend = ", or each row its time in a column start_s" * bool(np.isnan(when).all())
            raise InputError(
                f"{table.place(row, bus_column)}: bus {texts[row]} has a range already. "
                f"Give it one{mend}."
            )
    for rows in rows_at.values():
        first, *_ = chosen = list(rows.values())
        nodes = tuple(NodeRange(texts[row], *numbers[row]) for row in chosen)
        box = StatedBox(nodes, not np.isnan(rule[:, chosen]).all(), *when[:, first].tolist())
        yield replace(box, at=at, ends=ends)


def _kind(columns: Columns, above: _Kinds, ends: Ends) -> At | None:
    table = columns.table
    stated = [*above.stated, *(table.texts(column) if (column := table.find("at")) else ())]
    kinds = {str(each).strip().lower() for each in stated}
    if all(kind[:1].isdigit() for kind in kinds):  # There is none, or it is a time.
        if above.by_version == "connection":
            return above.by_version
        # Before `capacity` stated it, every range was the DER's. It has never written limits.
        is_older = above.by_version or (table.find("p_min_limit") and table.find("certified"))
        return "der" if is_older and ends != "limits" else None
    if len(kinds) > 1 or kinds - FORMAT_VERSIONS.keys():
        raise InputError(
            f"{table.source}: `at` is {listed(sorted(map(repr, kinds)))}. It says whose power the "
            "ranges bound: write der throughout, or connection."
        )
    columns.find("at")
    return cast("At", kinds.pop())


def _ends(columns: Columns) -> tuple[Floats, Floats, Ends]:
    def has(stems: tuple[str, ...]) -> bool:
        units = "", *_LIMIT_MW, "va", "kva", "mva"
        return any(columns.table.find(f"{stem}_{unit}") for stem in stems for unit in units)

    ends = ("p_min", "min_p"), ("p_max", "max_p")
    has_limits = any(map(has, _LIMITS.values()))
    if all(map(has, ends)) or not has_limits:
        p_min, p_max = (_end(columns, stems, POWER_MW) for stems in ends)
        return p_min, p_max, "both" if has_limits else "range"
    for stems in _LIMITS.values():
        if not columns.table.find(*stems, *(f"{s}_{unit}" for s in stems for unit in _LIMIT_MW)):
            raise InputError(
                f"{columns.table.source} has no column {stems[0]}_kw, or the same in _w or _mw. A "
                "site needs an import and an export limit, both of active power."
            )
    drawn, fed = (_end(columns, stems, _LIMIT_MW) for stems in _LIMITS.values())
    columns.refuse((drawn < 0) | (fed < 0), "a limit is negative. Write both limits without a sign")
    return 0.0 - drawn, fed, "limits"


def _end(columns: Columns, stems: tuple[str, ...], units: dict[str, float]) -> Floats:
    values = columns.quantity(stems, units, empty=np.nan)
    if np.isnan(values).all() and not columns.find(*(f"{s}_{u}" for s in stems for u in units)):
        columns.require(f"{stems[0]}_mw")
    columns.refuse(np.isnan(values), f"{stems[0]} is empty. Fill it in, with 0 for no range")
    columns.refuse(np.abs(values) > LARGEST_MW, f"{stems[0]} is beyond any feeder. Check its unit")
    return values


def _rule(columns: Columns) -> Floats:
    rule = (
        columns.number("q_per_p", empty=np.nan),
        columns.quantity(("q_offset",), REACTIVE_MVAR, empty=np.nan),
        columns.quantity(("q_slope",), REACTIVE_MVAR, empty=np.nan),
    )
    for values, largest in zip(rule, (LARGEST_Q_PER_P, LARGEST_MW, LARGEST_MW), strict=True):
        columns.refuse(
            np.abs(values) > largest, "no inverter has this reactive rule. Check its unit"
        )
    return np.array(rule)


def _when(columns: Columns, around: list[float]) -> Floats:
    """Each row's interval, start and end."""
    table, rows = columns.table, []
    for names, default in zip(_WHEN, around, strict=True):
        column = table.find(*names)
        is_label = column and names == _WHEN[0] and table.kind(column) != "number"
        values = columns.number(*(() if is_label else names), empty=default)
        if not np.isnan(values).all():
            columns.refuse(np.isnan(values), f"{column} is empty. Fill it in on every row")
        columns.refuse(values < 0, f"{names[0]} is negative. Count from the profile's start")
        rows.append(values)
    number, start_s, end_s = rows
    columns.refuse(number % 1 > 0, "the interval is not a whole number. Give times as start_s")
    columns.refuse(np.isnan(start_s) & (end_s >= 0), "there is an end_s but no start_s. Add it")
    columns.refuse(end_s <= start_s, "end_s is not after start_s. Correct one of them")
    return np.array(rows)


def _with_times(path: Path, boxes: list[StatedBox], interval_s: float) -> list[StatedBox]:
    """Without an end, a box holds until the next one, and the last as long as the one before."""
    boxes = [
        replace(box, start_s=box.interval * interval_s, end_s=(box.interval + 1) * interval_s)
        if isnan(box.start_s)
        else box
        for box in boxes
    ]
    starts = sorted({box.start_s for box in boxes})
    last_s = starts[-1] - starts[-2] if starts[1:] else interval_s
    ends = dict(pairwise([*starts, starts[-1] + last_s]))
    positions = {start_s: position for position, start_s in enumerate(starts)}
    timed = dict.fromkeys(
        replace(
            box,
            interval=positions[box.start_s] if isnan(box.interval) else box.interval,
            end_s=ends[box.start_s] if isnan(box.end_s) else box.end_s,
        )
        for box in sorted(boxes, key=lambda box: box.start_s)
    )
    for one, other in pairwise(timed):
        is_rival = (
            other.is_top_level
            and (one.start_s, one.end_s) == (other.start_s, other.end_s)
            and {node.bus for node in one.nodes} == {node.bus for node in other.nodes}
        )
        if other.start_s < one.end_s - _SAME_TIME_S and not is_rival:
            raise InputError(
                f"{path}: the ranges from {one.start_s:g} to {one.end_s:g} s overlap those from "
                f"{other.start_s:g} to {other.end_s:g} s. Ranges that are in force together are "
                "safe only as one box: give each time one box, with all buses."
            )
    return list(timed)
