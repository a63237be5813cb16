"""Read a table's columns by their unit, and keep track of those that nobody asked for."""

from collections.abc import Mapping, Sequence

import numpy as np

from feederflex import InputError
from feederflex.tables import Table
from grid_model.elements import listed
from grid_model.tree import Floats, Mask

POWER_MW = {"mw": 1.0, "kw": 1e-3}
REACTIVE_MVAR = {"mvar": 1.0, "kvar": 1e-3}


class Columns:
    def __init__(self, table: Table) -> None:
        self.table = table
        self._used: set[str] = set()

    def find(self, *aliases: str) -> str | None:
        """Two columns for the same thing are an error, since they may disagree."""
        found = list(dict.fromkeys(filter(None, map(self.table.find, aliases))))
        if len(found) > 1:
            raise InputError(
                f"{self.table.source}: the columns {found[0]!r} and {found[1]!r} give the same "
                "thing. Remove one."
            )
        self._used.update(found)
        return found[0] if found else None

    def require(self, *aliases: str) -> str:
        """The column with the first of these names."""
        column = self.table.require(*aliases)
        self._used.add(column)
        return column

    def number(self, *aliases: str, empty: float) -> Floats:
        if (column := self.find(*aliases)) is None:
            return np.full(len(self.table), empty)
        return self.table.numbers(column, empty=empty)

    def quantity(self, stems: Sequence[str], units: Mapping[str, float], *, empty: float) -> Floats:
        """Read the column STEM_UNIT, times that unit's factor. A bare STEM is an error."""
        factors = {f"{stem}_{unit}": factor for stem in stems for unit, factor in units.items()}
        if (column := self.find(*factors)) is not None:
            factor = next(factors[name] for name in factors if self.table.find(name) == column)
            return self.table.numbers(column, empty=empty) * factor
        if bare := self.table.find(*stems):
            raise InputError(
                f"{self.table.source}: the column {bare!r} does not state its unit. Name it "
                f"{' or '.join(f'{stems[0]}_{unit}' for unit in units)}."
            )
        return np.full(len(self.table), empty)

    def refuse(self, bad: Mask, problem: str) -> None:
        if bad.any():
            raise InputError(f"{self.table.place(int(np.argmax(bad)))}: {problem}.")

    def unused(self, *ignored: str) -> list[str]:
        """A note on the columns that were not read: one of them may be a misspelt rating."""
        skipped = self._used | {self.table.find(name) for name in ignored}
        names = [repr(name) for name in self.table.columns if name not in skipped]
        return [f"these columns are not read: {listed(names)}."] if names else []
