"""The long layout, with a row for each sample: which column is the time, and which the value."""

import logging
import re

import numpy as np

from aggregator.signals.series import Samples
from aggregator.signals.settings import SignalSettings
from feederflex import InputError
from feederflex.errors import did_you_mean
from feederflex.stamps import is_compact_date, stamp_parts
from feederflex.tables import Table
from feederflex.tables.table import listing
from feederflex.times import Timeline, name_words, read_timeline, time_unit_s

TIME_NAMES = ("time_s", "time", "timestamp", "datetime", "date")
_TIME_WORDS = frozenset(
    ["t", "ts", "time", "times", "timestamp", "timestamps", "datetime", "date", "dtm", "epoch", "unix", "unixtime", "utc", "elapsed", "zeit", "uhrzeit", "zeitstempel", "datum", "temps", "heure", "tiempo", "hora", "fecha", "tempo", "tijd", "tid"]
)
_COUNT_WORDS = frozenset(
    ["i", "k", "n", "no", "nr", "id", "idx", "index", "count", "counter", "row", "sample", "samples", "step", "steps", "timestep", "tick", "unnamed"]
)

log = logging.getLogger(__name__)


def long_samples(table: Table, settings: SignalSettings) -> Samples:
    picked = None if settings.column is None else named_column(table, settings.column)
    others = [column for column in table.columns if column != picked]
    # The only column, or the last of two, holds the values whatever its name.
    leading = others if picked else others[:-1] if len(others) <= 2 else others
    counts = [column for column in leading if _counts_samples(table, column)]
    times = [column for column in others if table.kind(column) == "time"]
    times += [c for c in leading if c not in counts and _holds_numeric_times(table, c, times)]
    if settings.time_column not in (None, "none"):
        times.insert(0, named_column(table, settings.time_column or ""))
    column = picked or _only_value_column(table, [c for c in others if c not in times + counts])
    values = table.numbers(column, empty=np.nan)
    timeline = None
    if times and settings.time_column != "none":
        timeline = _timeline(table, times, settings)
    elif settings.time_column is None:
        _check_nothing_is_skipped(table, column, counts)
    return Samples(values, timeline, lambda row: table.place(row, column), column)


def named_column(table: Table, name: str) -> str:
    if column := table.find(name):
        return column
    if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(table.columns):
        return table.columns[int(name) - 1]
    raise InputError(
        f"{table.source} has no column {name!r}.{did_you_mean(name, table.columns)} "
        f"Its columns are: {listing(table.columns)}."
    )


def _counts_samples(table: Table, column: str) -> bool:
    """A count has the name of one. Without a name, it stands first and steps by 1 from 0 or 1."""
    if table.kind(column) != "number":
        return False
    words = name_words(column)
    if column not in table.unnamed:
        is_count = column == "#" or (words and words[-1] in _COUNT_WORDS | {"number"})
        return bool(is_count) and _steps_by_one(table, column)
    return column == table.columns[0] and _steps_by_one(table, column)


def _steps_by_one(table: Table, column: str) -> bool:
    values = table.numbers(column, empty=np.nan)
    if values[0] > 1e8 or values[0] % 1:  # Seconds from 1970
        return False
    return len(values) == 1 or bool(np.mean(np.abs(np.diff(values)) == 1) >= 0.5)


def _holds_numeric_times(table: Table, column: str, stamped: list[str]) -> bool:
    if table.kind(column) != "number":
        return False
    words = name_words(column)
    if column not in table.unnamed:
        return bool(_TIME_WORDS.intersection(words)) or (
            len(words) == 1 and time_unit_s(column) is not None
        )
    if is_compact_date(table.first(column)):
        return True
    if stamped or column != table.columns[0]:
        return False
    steps = np.diff(table.numbers(column, empty=np.nan))
    return bool(steps.size and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.8)


def _only_value_column(table: Table, columns: list[str]) -> str:
    numeric = [column for column in columns if table.kind(column) == "number"]
    if len(numeric) > 1:
        raise InputError(
            f"{table.source} has {len(numeric)} columns of values: {listing(numeric)}. Pick one "
            "with --signal-column NAME. If one holds the time, name it with --signal-time-column."
        )
    if not columns:
        raise InputError(
            f"{table.source} has no column of values, only {listing(table.columns)}. "
            "Add one, or name it with --signal-column NAME."
        )
    # Without a column of numbers, reading the likeliest one names the cell at fault.
    return (numeric or columns)[-1]


def _timeline(table: Table, times: list[str], settings: SignalSettings) -> Timeline:
    parts = {column: stamp_parts(table.first(column)) for column in times}
    dates = [column for column in times if "date" in parts[column]]
    clocks = [column for column in times if parts[column] == {"clock"}]
    whole = [column for column in dates if "clock" in parts[column]]
    if dates and clocks and _is_one_day(table, dates[0]):
        whole = []
    # Of local time and UTC side by side, UTC has no change of clocks.
    whole.sort(key=lambda column: not {"utc", "gmt"} & set(name_words(column)))
    numeric = [column for column in times if not parts[column]]
    column = times[0] if settings.time_column else (whole or clocks or numeric or times)[0]
    date_column = dates[0] if dates and column in clocks else None
    return read_timeline(table, column, date_column=date_column, order=settings.date_order)


def _is_one_day(table: Table, column: str) -> bool:
    """Whether a column holds dates alone, which a workbook gives as midnight."""
    return all(re.search(r"[ T]0?0:00(?::00)?$", text) for text in set(table.texts(column)))


def _check_nothing_is_skipped(table: Table, column: str, counts: list[str]) -> None:
    """Without times, a lost row would move every later sample unnoticed."""
    for count in counts:
        numbers = table.numbers(count)
        if (wrong := np.flatnonzero(np.diff(numbers) != 1)).size:
            row = int(wrong[0]) + 1
            raise InputError(
                f"{table.place(row, count)}: the count goes from {numbers[row - 1]:.0f} to "
                f"{numbers[row]:.0f}. Restore the rows, or take them as they stand with "
                "--signal-time-column none."
            )
    for other in table.columns:
        if _TIME_WORDS.intersection(name_words(other)) and table.kind(other) == "text":
            read_timeline(table, other)  # Raises, and names the cell.
    skipped = np.flatnonzero(np.diff(table.lines) > 1)
    if not counts and 0 < len(skipped) < len(table) - 1:
        log.warning(
            "%s: the empty row above is skipped (%d such places). If a sample is missing there, "
            "write NaN.",
            table.place(int(skipped[0]) + 1, column),
            len(skipped),
        )
