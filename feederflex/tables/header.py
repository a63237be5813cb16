"""Find the header among the first rows of a table, below any title."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from feederflex.cells import original_name
from feederflex.tables.kinds import Kind, fold, kind_of, usual_kind

Row = Sequence[str]

_UNIT = re.compile(
    r"\[.*\]|\(.*\)|[kmg]?(?:w|va|var|v|a|hz)|m?s|sec|min|h|p\.?u\.?|ohms?|ω|k?m|%|-|utc"
    r"|[ymdhs]{2,4}(?:[-/.: ][ymdhs]{2,4})+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Header:
    names: list[str] | None
    """None where the table has no header."""
    row: int
    """Where the header stands, or else the first row of data. Any title is above it."""
    first_data_row: int


def find_header(rows: Sequence[Row], expected: Sequence[str]) -> Header:
    """`rows` are the first rows of a file, without the empty ones."""
    row = _row_with_expected(rows, expected)
    if row is None:
        body = rows[len(rows) // 2 :][-30:]
        kinds = [usual_kind(column) for column in zip(*body, strict=True)]
        start = next((n for n, each in enumerate(rows) if _is_data(each, kinds)), None)
        row = _widest_row(rows) if start is None else _row_above_data(rows[:start], kinds)
        if row is None:
            first = _first_without_header(rows, start or 0)
            return Header(None, first, first)
    names = [_name(cell) for cell in rows[row]]
    if row + 2 < len(rows) and _is_units(rows[row + 1]) and not _is_units(rows[row + 2]):
        return Header(list(map(_with_unit, names, rows[row + 1])), row, row + 2)
    return Header(names, row, row + 1)


def _row_with_expected(rows: Sequence[Row], expected: Sequence[str]) -> int | None:
    wanted = {fold(name) for name in expected} - {""}
    if not wanted:
        return None
    width = max(map(_filled, rows))
    matches = [len(wanted & {fold(_name(cell)) for cell in row}) for row in rows]
    for number, row in enumerate(rows):
        # A title such as "Time" or "Date,2024-01-31" holds an expected word too.
        is_title = _filled(row) < width - 1 or (matches[number] == 1 and _is_title(rows, number))
        if is_title and matches[number] < 2:
            matches[number] = 0
    best = max(range(len(rows)), key=lambda number: (matches[number], _filled(rows[number])))
    return best if matches[best] else None


def _is_title(rows: Sequence[Row], number: int) -> bool:
    """Whether a row of words, at least as wide, follows before the numbers start."""
    for row in rows[number + 1 :]:
        if any(kind_of(cell) in ("number", "time") for cell in row):
            return False
        if _filled(row) >= max(2, _filled(rows[number])) and not _is_units(row):
            return any(kind_of(cell) == "number" for cell in rows[-1])
    return False


def _is_data(row: Row, kinds: Sequence[Kind]) -> bool:
    """Judge by the first column of numbers or times, since others may be named by numbers."""
    typed = [
        (cell, kind) for cell, kind in zip(row, kinds, strict=True) if kind in ("number", "time")
    ]
    if not typed:
        return False
    if len(typed) > 1 and _filled(row) == 1 and kind_of(typed[0][0]) == "text":
        return False
    has_fraction = any(
        kind == kind_of(cell) == "number" and re.search(r"[.,]\d", cell) for cell, kind in typed
    )
    return kind_of(typed[0][0]) == typed[0][1] or has_fraction


def _row_above_data(rows: Sequence[Row], kinds: Sequence[Kind]) -> int | None:
    """The last row that names the columns of numbers. The first column may lack a name."""
    needed = [n for n, kind in enumerate(kinds) if kind == "number" and (n or len(kinds) == 1)]
    candidates = [
        number
        for number, row in enumerate(rows)
        if 2 * sum(kind_of(row[n]) != "empty" for n in needed) >= len(needed)
        and (len(row) == 1 or any(row[1:]))
    ]
    if len(candidates) > 1 and _is_units(rows[candidates[-1]]):
        candidates.pop()
    # A row of data with a typing error in its first cell is no header.
    while len(candidates) > 1 and _outranks(rows[candidates[-2]], rows[candidates[-1]]):
        candidates.pop()
    return candidates[-1] if candidates else None


def _outranks(above: Row, below: Row) -> bool:
    has_numbers = [any(kind_of(cell) == "number" for cell in row) for row in (above, below)]
    return has_numbers == [False, True] and _filled(above) >= _filled(below)


def _first_without_header(rows: Sequence[Row], start: int) -> int:
    """Take in the rows just above the first number that say "n/a": they are data, not titles."""
    while start and all(kind_of(cell) != "text" for cell in rows[start - 1]):
        start -= 1
    return start


def _widest_row(rows: Sequence[Row]) -> int:
    return max(range(len(rows)), key=lambda number: _filled(rows[number]))


def _is_units(row: Row) -> bool:
    units = [cell for cell in row if cell]
    return all(_UNIT.fullmatch(cell) for cell in units) and any(cell != "-" for cell in units)


def _with_unit(name: str, cell: str) -> str:
    unit = cell.strip("[]()- ")
    stated = name.casefold().rstrip("])").endswith(tuple(mark + unit.casefold() for mark in "_ (["))
    return name if stated or not unit else f"{name} [{unit}]".strip()


def _name(cell: str) -> str:
    return original_name(" ".join(cell.removeprefix("# ").split()))


def _filled(row: Row) -> int:
    return sum(map(bool, row))
