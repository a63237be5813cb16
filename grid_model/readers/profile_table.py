"""A table of loads and generation over time. docs/profiles.md gives its layout."""

import logging
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from feederflex import InputError
from feederflex.tables import Table, read_table
from feederflex.times import read_timeline
from grid_model.elements import listed
from grid_model.names import Names
from grid_model.network import Network
from grid_model.readers.series import Recording, Series
from grid_model.tree import Floats

_TIME_COLUMNS = (
    *("time_s", "time_min", "time_h", "time_ms", "timestamp", "datetime", "time"),
    *("seconds", "minute", "hour", "date"),
)
_TABLES = "load", "sgen", "storage"
_WHOLE_TABLE = re.compile(r"(load|sgen|storage|generation|gen)s?(?:[ _.]?(?:factor|pu))?", re.I)
_ONE_TARGET = re.compile(r"(load|sgen|storage|bus)\.(.+)\.(factor|p[_ ]?[mk]w|q[_ ]?[mk]var)", re.I)
_UNITS = {
    "pmw": ("p_mw", 1.0),
    "pkw": ("p_mw", 1e-3),
    "qmvar": ("q_mvar", 1.0),
    "qkvar": ("q_mvar", 1e-3),
}
_IMPLAUSIBLE_FACTOR = 10.0
_LAYOUT = (
    "Name a column `load` or `sgen` for a factor on all of them, or like `load.NAME.p_kw`, "
    "`sgen.NAME.factor` or `bus.NAME.q_kvar` for one."
)

log = logging.getLogger(__name__)


def read_profile_table(network: Network, path: Path) -> Recording:
    table = read_table(path, expected=_TIME_COLUMNS)
    times_s, time_columns = _times(table)
    columns = [name for name in table.columns if name not in time_columns]
    columns = [name for name in columns if not _is_aside(table, name)]
    if not columns:
        raise InputError(f"{table.source} has no column of values. {_LAYOUT}")
    targets = _Targets(network, table)
    # A column for one element overrules a column for all.
    columns.sort(key=lambda name: _WHOLE_TABLE.fullmatch(name) is None)
    for shape, column in enumerate(columns):
        targets.add(column, shape)
    shapes = np.column_stack([table.numbers(column) for column in columns])
    for shape, column in enumerate(columns):
        if column in targets.factor_columns:
            _check_factor(table, column, shapes[:, shape])
    targets.warn_of_constant_q()
    return Recording(times_s, shapes, targets.series())


def _times(table: Table) -> tuple[Floats, set[str]]:
    first = table.columns[0]
    stamped = first if table.kind(first) == "time" else None
    column = table.find(*_TIME_COLUMNS) or stamped or table.require("time", "time_s")
    date = table.find("date")
    date = None if date == column else date
    if len(table) < 2:
        raise InputError(f"{table.source} needs two rows or more, to show how long a row holds.")
    times_s = read_timeline(table, column, date_column=date).elapsed_s
    steps_s = np.diff(times_s)
    if (steps_s <= 0).any():
        row = int(np.argmax(steps_s <= 0)) + 1
        raise InputError(
            f"{table.place(row, column)}: this time is not after the one before it. "
            "Sort the rows, and keep one for each time."
        )
    if len(gaps := np.flatnonzero(steps_s > 1.5 * np.median(steps_s))):
        log.warning(
            "%s: a gap of %g s follows, and this row holds through it. Gaps in all: %d.",
            table.place(int(gaps[0]), column),
            steps_s[gaps[0]],
            len(gaps),
        )
    return times_s, {column, date or column}


def _is_aside(table: Table, column: str) -> bool:
    """Remarks, and the row count that pandas and R write first."""
    if _WHOLE_TABLE.fullmatch(column) or _ONE_TARGET.fullmatch(column):
        return False
    if table.kind(column) == "number":
        return column == table.columns[0] and column in table.unnamed
    log.warning("%s: the column %r holds no numbers, and is not read.", table.source, column)
    return True


def _check_factor(table: Table, column: str, values: Floats) -> None:
    row = int(np.argmax(np.abs(values)))
    if abs(values[row]) > _IMPLAUSIBLE_FACTOR:
        log.warning(
            "%s: %g is read as a factor on the network's value, not as percent or kW.",
            table.place(row, column),
            values[row],
        )


class _Targets:
    """The elements that each column sets."""

    def __init__(self, network: Network, table: Table) -> None:
        self._network, self._source = network, table.source
        self._names: dict[str, Names] = {}
        self._set: dict[tuple[str, str], dict[int, tuple[int, float]]] = defaultdict(dict)
        self._owner: dict[tuple[str, str, int | None], str] = {}
        self.factor_columns: set[str] = set()

    def add(self, column: str, shape: int) -> None:
        table, elements, quantity = self._parse(column)
        frame = self._network.net[table]
        if quantity == "factor":
            self.factor_columns.add(column)
            factors = {key: frame[key][elements].tolist() for key in ("p_mw", "q_mvar")}
        else:
            key, unit = _UNITS[quantity]
            factors = {key: [unit]}
        for key, values in factors.items():
            for claim in [None] if _WHOLE_TABLE.fullmatch(column) else elements:
                if (other := self._owner.setdefault((table, key, claim), column)) != column:
                    raise self._error(column, f"it sets what {other!r} sets. Remove one of them.")
            for element, factor in zip(elements, values, strict=True):
                self._set[table, key][element] = shape, factor

    def series(self) -> tuple[Series, ...]:
        return tuple(
            Series(
                table,
                key,
                np.array(list(entries)),
                *map(np.array, zip(*entries.values(), strict=True)),
            )
            for (table, key), entries in self._set.items()
        )

    def warn_of_constant_q(self) -> None:
        for table in _TABLES:
            q_mvar = self._network.net[table].q_mvar
            p_set, q_set = (self._set.get((table, key), {}) for key in ("p_mw", "q_mvar"))
            if constant := [index for index in p_set if index not in q_set and q_mvar[index]]:
                names = listed(self._network.elements.described(table, constant[:50]), most=3)
                log.warning(
                    "%s sets P but not Q of %s, so Q stays as in the network. Add a column for "
                    "Q, or use a factor.",
                    self._source,
                    names,
                )

    def _parse(self, column: str) -> tuple[str, list[int], str]:
        if whole := _WHOLE_TABLE.fullmatch(column):
            table = whole[1].lower() if whole[1].lower() in _TABLES else "sgen"
            if self._network.net[table].empty:
                raise self._error(column, f"{self._network.name} has no {table}. Remove it.")
            return table, self._network.net[table].index.tolist(), "factor"
        if not (one := _ONE_TARGET.fullmatch(column)):
            raise self._error(column, f"this name does not say what it sets. {_LAYOUT}")
        table, name, quantity = one[1].lower(), one[2], re.sub("[_ ]", "", one[3].lower())
        try:
            if table == "bus":
                return "load", self._loads_at(name, several=quantity == "factor"), quantity
            return table, [self._element(table, name)], quantity
        except InputError as error:
            raise self._error(column, str(error)) from None

    def _element(self, table: str, name: str) -> int:
        network = self._network
        if table not in self._names:
            frame = network.net[table]
            self._names[table] = Names(frame, table, network.name, by_index=network.by_index)
        return self._names[table].find(name)

    def _loads_at(self, bus: str, *, several: bool) -> list[int]:
        load = self._network.net.load
        here = (load.bus.to_numpy() == self._network.find_bus(bus)) & load.in_service.to_numpy()
        loads: list[int] = load.index[here].tolist()
        if not loads:
            raise InputError(f"bus {bus} has no load. Add one to the network, if only of 0 kW.")
        if len(loads) > 1 and not several:
            raise InputError(f"bus {bus} has {len(loads)} loads. Set each as load.NAME.p_kw.")
        return loads

    def _error(self, column: str, problem: str) -> InputError:
        return InputError(f"{self._source}, column {column!r}: {problem}")
