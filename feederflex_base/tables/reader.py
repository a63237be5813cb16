"""Tell a file's format by its content, and pick the one table in it."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from feederflex_base.errors import InputError, did_you_mean
from feederflex_base.memory import check_memory
from feederflex_base.tables.delimited import delimited_grid
from feederflex_base.tables.grid import Grid
from feederflex_base.tables.json_shapes import json_grids
from feederflex_base.tables.layout import lay_out
from feederflex_base.tables.table import Table, listing
from feederflex_base.tables.workbook import workbook_grids
from feederflex_base.text import HEAD_BYTES, decode, read_bytes

log = logging.getLogger(__name__)


class SeveralTablesError(InputError):
    """A caller that lets its user name a sheet can catch this, and say how."""


def read_table(
    path: Path, *, expected: Sequence[str] = (), sheet: str | None = None, data: bytes | None = None
) -> Table:
    """Read a CSV, TSV, xlsx or JSON table.

    The `expected` column names help to find the header under a title, and the table among several
    sheets. `sheet` names a workbook's sheet, or the key of a table in a JSON document. `data` is
    the content of the file, where the caller has read it already.
    """
    grids = _grids(path, sheet, data)
    if len(grids) == 1:
        return lay_out(next(iter(grids.values())), path, expected)
    tables = {}
    for name, grid in grids.items():
        with suppress(InputError):  # An empty sheet, or one with a line of notes
            tables[name] = lay_out(grid, path, expected)
    if not tables:
        raise InputError(f"{path} holds no table. Give it a list of rows, or a header and rows.")
    return _only_table(tables, path, expected)


def _grids(path: Path, sheet: str | None, data: bytes | None) -> dict[str, Grid]:
    if data is None:
        data = read_bytes(path, _growth)
    elif len(data) > HEAD_BYTES:
        check_memory(path, len(data) * _growth(data[:HEAD_BYTES]))
    if data.startswith(b"PK\x03\x04"):
        return workbook_grids(data, path, sheet)
    text = decode(data, path)
    del data
    if re.match(r"\s*<(?:\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError(f"{path} is a web page or XML. Save the table as CSV, xlsx or JSON.")
    is_json = path.suffix.lower() == ".json" or re.match(r'\s*(?:\{\s*"|\[\s*[-\d\[{])', text)
    grids = json_grids(text, path) if is_json else {"": delimited_grid(text, str(path))}
    if sheet is not None and sheet not in grids:
        keys = f" Its keys are: {listing(list(grids))}." if any(grids) else ""
        raise InputError(f"{path} has no sheet or key {sheet!r}.{did_you_mean(sheet, grids)}{keys}")
    return grids if sheet is None else {sheet: grids[sheet]}


def _growth(head: bytes) -> float:
    """About how many bytes of memory each byte of a file takes, if the rest is like its head."""
    if head.startswith(b"PK\x03\x04"):
        return 1.0  # It is checked again once its unpacked size is known.
    cells = re.split(rb"[,;|\t\n]", head)
    if re.match(rb"(?:\xef\xbb\xbf)?\s*[\[{]", head):
        return 1 + (120 * head.count(b",") + 180 * head.count(b"{")) / len(head)
    strings = sum(56 + len(cell) for cell in set(cells))
    return 1 + (strings + 16 * len(cells) + 40 * head.count(b"\n")) / len(head)


def _only_table(tables: dict[str, Table], path: Path, expected: Sequence[str]) -> Table:
    """Pass over sheets without the expected columns or without numbers, but never pick a rival."""

    def rank(table: Table) -> tuple[bool, bool]:
        has_numbers = any(table.kind(column) == "number" for column in table.columns)
        return table.find(*expected) is not None, has_numbers

    ranks = {name: rank(table) for name, table in tables.items()}
    best = [name for name in tables if ranks[name] == max(ranks.values())]
    if len(best) > 1:
        raise SeveralTablesError(
            f"{path} holds several tables: {listing(best)}. Keep only the one that you mean."
        )
    if others := [name for name in tables if name != best[0] and ranks[name][1]]:
        log.warning("%s: reading %r, and not %s.", path, best[0], listing(others))
    return tables[best[0]]
