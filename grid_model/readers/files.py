"""Tell a network file's format by its content, and hand it to its reader."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from feederflex_base import InputError
from feederflex_base.tables import Table, read_table
from feederflex_base.text import decode, parse_json
from grid_model.readers.branch_table import (
    HEADER,
    NoVoltageError,
    is_branch_table,
    read_branch_table,
)
from grid_model.readers.bundled import balanced_names, read_balanced
from grid_model.readers.matpower_files import read_m_file, read_mat_file
from grid_model.readers.pandapower_json import is_pandapower_json, read_pandapower_json
from grid_model.readers.pandapower_workbook import read_pandapower_workbook
from grid_model.readers.reading import ACCEPTED, Reading

_PICKLE_SUFFIXES = ".p", ".pkl", ".pickle", ".joblib"
_PICKLE = re.compile(rb"\x80[\x02-\x05]|c[\w.]+\n\w+\n[pq(]|\(dp\d+\n")
_MATLAB = re.compile(r"^[ \t]*(?:function\b.*=|mpc\.\w+[ \t]*=)", re.M)
_OTHER_PROGRAMS = {
    ".glm": "a GridLAB-D",
    ".raw": "a PSS/E",
    ".dgs": "a PowerFactory",
    ".pfd": "a PowerFactory",
    ".xml": "an XML or CIM",
    ".sqlite": "an SQLite",
    ".db": "an SQLite",
    ".py": "a Python",
}


def read_file(path: Path, data: bytes, vn_kv: float | None) -> Reading:
    """`vn_kv` is for a branch table that does not state its voltage."""
    if (reading := _read_unless_table(path, data)) is None:
        return _read_table(path, data, vn_kv)
    if vn_kv is not None:
        raise InputError(f"{path} states its own voltages. Leave off @{vn_kv:g}kV.")
    return reading


def _read_unless_table(path: Path, data: bytes) -> Reading | None:
    suffix = path.suffix.lower()
    if suffix in _PICKLE_SUFFIXES or _PICKLE.match(data):
        raise InputError(
            f"{path} is a pickle, and loading one can run any code. If you trust it, convert it "
            "yourself: pandapower.to_json(pandapower.from_pickle(file), 'network.json')."
        )
    if suffix in _OTHER_PROGRAMS:
        raise InputError(f"{path} is {_OTHER_PROGRAMS[suffix]} file. Convert it. {ACCEPTED}")
    if data.startswith(b"MATLAB") or suffix == ".mat":
        return read_mat_file(data, path)
    if data.startswith(b"PK\x03\x04"):
        return read_pandapower_workbook(data, path)
    if suffix in (".csv", ".tsv"):
        return None
    text = decode(data, path)
    if re.match(r"\s*\{", text) or suffix == ".json":
        document = parse_json(text, path)
        return read_pandapower_json(document, path) if is_pandapower_json(document) else None
    return read_m_file(text, path) if suffix == ".m" or _MATLAB.search(text) else None


def _read_table(path: Path, data: bytes, vn_kv: float | None) -> Reading:
    try:
        table = read_table(path, expected=HEADER, data=data)
    except InputError as error:
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
            raise
        raise InputError(f"{error} {ACCEPTED}") from None
    if not is_branch_table(table):
        raise InputError(
            f"{path} is not a network: it has no columns 'bus' and 'parent'. {ACCEPTED} "
            "Of an OpenDSS model, name the master file."
        )
    try:
        return read_branch_table(table, vn_kv)
    except NoVoltageError:
        if reading := _as_copy_of_bundled(table):
            return reading
        raise


def _as_copy_of_bundled(table: Table) -> Reading | None:
    """A table with exactly the branches of a bundled feeder has that feeder's voltage."""
    for name in balanced_names():
        net = read_balanced(name).net
        if len(table) not in (len(net.line), len(net.line) + 1) or len(net.trafo):
            continue
        vn_kv = float(net.bus.vn_kv.iloc[0])
        reading = read_branch_table(table, vn_kv)
        if _lines(reading.net) == _lines(net):
            note = (
                f"no nominal voltage is given. The branches are those of {name}, so its "
                f"{vn_kv:g} kV is taken. To set it, add a column vn_kv or append @{vn_kv:g}kV."
            )
            return replace(reading, notes=(*reading.notes, note))
    return None


def _lines(net: Any) -> set[tuple[Any, ...]]:
    line = net.line
    ends = (net.bus.name[line[end]] for end in ("from_bus", "to_bus"))
    return set(zip(*ends, line.r_ohm_per_km.round(9), line.x_ohm_per_km.round(9), strict=True))
