"""Turn `--der` into the buses that host DERs."""

import logging
from collections.abc import Sequence
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from feederflex_base import InputError
from feederflex_base.text import TABLE_SUFFIXES
from grid_model.der_node import DerNode
from grid_model.network import Network

if TYPE_CHECKING:
    from feederflex_base.tables import Table

BUS_COLUMNS = "bus", "node", "bus_name", "name"
_HOW = "Name buses with --der B,B, or use --der loads, --der leaves or --der TABLE.csv."

log = logging.getLogger(__name__)


def select_ders(network: Network, spec: str | Sequence[str | int] | None) -> tuple[DerNode, ...]:
    """`spec` is buses, "loads", "leaves", a table's path, or None for a bundled feeder's own.

    A bus that the user names keeps that text in the results.
    """
    if spec is None:
        if not network.default_ders:
            raise InputError(f"{network.name} has no DER buses of its own. {_HOW}")
        spec = network.default_ders
    ders = _from_text(network, spec.strip()) if isinstance(spec, str) else _named(network, spec)
    if not ders:
        raise InputError(f"{network.name}: {spec!r} selects no DER bus. {_HOW}")
    _check_hosts(network, ders)
    return tuple(ders)


def find_buses(network: Network, table: "Table", column: str) -> list[int]:
    """The bus that each row names. An error gives its place in the file."""
    buses = []
    for row, text in enumerate(table.texts(column)):
        try:
            buses.append(network.find_bus(text))
        except InputError as error:
            raise InputError(f"{table.place(row, column)}: {error}") from None
    return buses


def _from_text(network: Network, text: str) -> list[DerNode]:
    if text in ("loads", "leaves"):
        buses = network.load_buses() if text == "loads" else network.leaves()
        return [DerNode(network.label(bus), bus) for bus in buses]
    if network.knows(text):
        return _named(network, [text])
    if text.lower().endswith(TABLE_SUFFIXES) or ("," not in text and "/" in text):
        from feederflex_base.tables import read_table

        return ders_of_table(network, read_table(Path(text).expanduser(), expected=BUS_COLUMNS))
    return _named(network, [part for part in text.split(",") if part.strip()])


def _named(network: Network, texts: Sequence[str | int]) -> list[DerNode]:
    return [DerNode(str(text).strip(), network.find_bus(text)) for text in texts]


def ders_of_table(network: Network, table: "Table", *also_read: str) -> list[DerNode]:
    """`also_read` are the columns that the caller reads."""
    from grid_model.columns import POWER_MW, Columns

    columns = Columns(table)
    bus_column = columns.require(*BUS_COLUMNS)
    rating = columns.quantity(("rating", "p_rated"), POWER_MW, empty=inf)
    p_min = columns.quantity(("p_min", "min_p"), POWER_MW, empty=-inf)
    p_max = columns.quantity(("p_max", "max_p"), POWER_MW, empty=inf)
    weight = columns.number("weight", empty=1.0)
    columns.refuse(rating < 0, "a rating cannot be negative")
    columns.refuse(p_min > 0, "p_min is the bound on import. Write it as zero or less")
    columns.refuse(p_max < 0, "p_max is the bound on export. Write it as zero or more")
    columns.refuse(weight <= 0, "a weight must be above zero")
    for note in columns.notes(*also_read):
        log.warning("%s: %s", table.source, note)

    low, high = np.maximum(p_min, -rating).tolist(), np.minimum(p_max, rating).tolist()
    buses = find_buses(network, table, bus_column)
    rows = zip(table.texts(bus_column), buses, low, high, weight.tolist(), strict=True)
    return [DerNode(*row) for row in rows]


def _check_hosts(network: Network, ders: Sequence[DerNode]) -> None:
    seen = set()
    for der in ders:
        problem = network.unfit_for_der(der.bus_index)
        if der.bus_index in seen:
            problem = "is named twice as a DER bus. Name it once, for all its DERs"
        if problem:
            raise InputError(f"{network.name}: bus {der.bus} {problem}.")
        seen.add(der.bus_index)
