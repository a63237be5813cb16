"""Turn `--der` into the buses that host DERs."""

import logging
from collections.abc import Sequence
from math import inf
from pathlib import Path

import numpy as np

from feederflex import InputError
from feederflex.tables import Table, read_table
from feederflex.text import TABLE_SUFFIXES
from grid_model import topology
from grid_model.der_node import DerNode
from grid_model.network import Network
from grid_model.readers.columns import POWER_MW, Columns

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


def find_buses(network: Network, table: Table, column: str) -> list[int]:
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
        hosts = _load_buses(network) if text == "loads" else _leaves(network)
        buses = network.net.bus.index[hosts & _can_host(network)]
        return [DerNode(network.label(bus), bus) for bus in buses.tolist()]
    if network.buses.knows(text):
        return _named(network, [text])
    if text.lower().endswith(TABLE_SUFFIXES) or ("," not in text and "/" in text):
        return _from_table(network, read_table(Path(text).expanduser(), expected=BUS_COLUMNS))
    return _named(network, [part for part in text.split(",") if part.strip()])


def _named(network: Network, texts: Sequence[str | int]) -> list[DerNode]:
    return [DerNode(str(text).strip(), network.find_bus(text)) for text in texts]


def _can_host(network: Network) -> np.ndarray:
    return np.asarray(network.net.bus.in_service & ~topology.at_source(network.net))


def _load_buses(network: Network) -> np.ndarray:
    net = network.net
    tables = net.load, net.motor, net.asymmetric_load
    buses = np.concatenate([table.bus[table.in_service].to_numpy(np.intp) for table in tables])
    return np.asarray(net.bus.index.isin(buses))


def _leaves(network: Network) -> np.ndarray:
    """Fused buses count as one, and the first of them stands for all."""
    groups = topology.fused_groups(network.net)
    pairs = np.unique(np.sort(groups[topology.links(network.net)], axis=1), axis=0)
    neighbours = np.bincount(pairs[pairs[:, 0] != pairs[:, 1]].ravel(), minlength=len(groups))
    is_first = np.isin(np.arange(len(groups)), np.unique(groups, return_index=True)[1])
    return np.asarray(is_first & (neighbours[groups] == 1))


def _from_table(network: Network, table: Table) -> list[DerNode]:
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
    for note in columns.notes():
        log.warning("%s: %s", table.source, note)

    low, high = np.maximum(p_min, -rating).tolist(), np.minimum(p_max, rating).tolist()
    buses = find_buses(network, table, bus_column)
    rows = zip(table.texts(bus_column), buses, low, high, weight.tolist(), strict=True)
    return [DerNode(*row) for row in rows]


def _check_hosts(network: Network, ders: Sequence[DerNode]) -> None:
    bus = network.net.bus
    hosts = set(bus.index[_can_host(network)].tolist())
    seen = set()
    for der in ders:
        if der.bus_index in seen:
            problem = "is named twice as a DER bus. Name it once, for all its DERs"
        elif der.bus_index in hosts:
            seen.add(der.bus_index)
            continue
        elif bus.in_service[der.bus_index]:
            problem = "is a source, where no limit bounds a DER. Choose a bus on the feeder"
        else:
            problem = "is out of service or cut off from every source. Choose a supplied bus"
        raise InputError(f"{network.name}: bus {der.bus} {problem}.")
