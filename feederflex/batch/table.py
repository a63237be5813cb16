"""The table of a batch: a name and the keys of `[grid]`, with a row for each feeder."""

import re
import sys
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np

from feederflex.scenario.files import anchored
from feederflex.scenario.grid_settings import GridSettings
from feederflex.scenario.settings import Scenario
from feederflex.scenario.validation import validated
from feederflex_base import InputError
from feederflex_base.errors import did_you_mean
from feederflex_base.tables import Table, read_table
from feederflex_base.tables.numbers import is_number

_KEYS = GridSettings.model_fields
_FOR_PEOPLE = "note", "notes", "comment", "comments", "remarks", "description"
_LONGEST_NAME_BYTES = 200
# By the rules of every system, so that a folder of results can be copied to any.
_UNFIT = re.compile(r'[<>:"/\\|?*]|^\.|\.$|^(?:con|prn|aux|nul|com\d|lpt\d) *(?:\.|$)', re.I)


@dataclass(frozen=True)
class Feeder:
    name: str
    place: str
    given: dict[str, Any]
    """The cells that are not empty, by key."""
    folder: Path

    def settings(self) -> GridSettings:
        """With absolute paths. Raises InputError for a bad cell, which concerns this row alone."""
        if "network" not in self.given:
            raise InputError(f"{self.place}: the network is missing. Fill it in.")
        grid = validated(GridSettings, self.given, self.place)
        return anchored(Scenario(grid=grid), self.folder).grid


def read_feeders(path: Path) -> list[Feeder]:
    table = read_table(path, expected=("name", *_KEYS))
    name_column = table.require("name")
    table.require("network")
    columns = {key: column for key in _KEYS if (column := table.find(key))}
    _refuse_others(table, {name_column, *columns.values(), *map(table.find, _FOR_PEOPLE)})
    values = {key: _values(table, column, _KEYS[key].annotation) for key, column in columns.items()}
    # Resolved, so that a row means the same from whichever folder the command is run.
    folder = path.absolute().parent.resolve()
    return [
        Feeder(name, table.place(row), {k: v[row] for k, v in values.items() if row in v}, folder)
        for row, name in enumerate(_names(table, name_column))
    ]


def _refuse_others(table: Table, known: set[str | None]) -> None:
    """A misspelt limit that is passed over would give ranges that are too wide."""
    counts = [[str(first + row) for row in range(len(table))] for first in (0, 1)]
    for column in table.columns:
        if column not in known and not (column in table.unnamed and table.texts(column) in counts):
            raise InputError(
                f"{table.source}: unknown column {column!r}.{did_you_mean(column.lower(), _KEYS)} "
                f"The columns are name, {', '.join(_KEYS)}, and note for your own remarks."
            )


def _values(table: Table, column: str, annotation: Any) -> dict[int, Any]:
    """By row. What does not fit stays text, for the settings to refuse: "#N/A" is no default."""
    texts = {row: text for row, text in enumerate(table.texts(column)) if text}
    if {float, int} & {annotation, *get_args(annotation)}:
        rows = [row for row, text in texts.items() if is_number(text)]
        numbers = table.take(np.array(rows)).numbers(column).tolist() if rows else []
        return texts | dict(zip(rows, numbers, strict=True))
    if get_origin(annotation) is list:
        return {row: list(filter(None, re.split(r" *, *", text))) for row, text in texts.items()}
    if get_origin(annotation) is Literal:
        return {row: text.lower() for row, text in texts.items()}
    return texts


def _names(table: Table, column: str) -> list[str]:
    names, first_rows = table.texts(column), dict[str, int]()
    for row, name in enumerate(names):
        place = table.place(row, column)
        if not name:
            raise InputError(f"{place}: the name is missing. Fill it in, or delete the row.")
        if _UNFIT.search(name) or not name.isprintable():
            raise InputError(
                f"{place}: {name!r} cannot name a file on every system. Leave out "
                '< > : " / \\ | ? *, unseen characters, a point at either end, and names like CON.'
            )
        if b"?" in name.encode(sys.getfilesystemencoding(), "replace"):
            raise InputError(f"{place}: {name!r} cannot name a file in this locale. Use UTF-8.")
        if len(name.encode()) > _LONGEST_NAME_BYTES:
            raise InputError(f"{place}: the name is over {_LONGEST_NAME_BYTES} bytes. Shorten it.")
        first = first_rows.setdefault(unicodedata.normalize("NFD", name).casefold(), row)
        if first != row:
            raise InputError(
                f"{place}: {name!r} would share its file with {names[first]!r} "
                f"({table.place(first)}). Give each feeder a name that differs by more than case."
            )
    return names
