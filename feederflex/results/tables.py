"""Reads a run's tables back, with every name exactly as it was."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd

from feederflex.results.folder import read_document
from feederflex_base import InputError
from feederflex_base.cells import original_name

CHUNK_ROWS = 20_000

_NAMES = "strategy", "bus", "limit"
_TYPES = {"step": "int64", "admissible": "bool"} | dict.fromkeys(_NAMES, "str")
_INTERVALS = '"intervals": [\n'


def read_table(path: Path) -> pd.DataFrame:
    return pd.concat(read_chunks(path), ignore_index=True)


def read_chunks(
    path: Path, rows: int = CHUNK_ROWS, only: Sequence[str] = (), exact: bool = True
) -> Iterator[pd.DataFrame]:
    """steps.csv or dispatch.csv, without the half row that a killed run can leave at the end.

    Unless `exact`, the last digits can be off, and reading takes half as long.
    """
    with _table(path) as (file, columns):
        columns = list(only) or columns
        chunks = pd.read_csv(
            io.BufferedReader(_WholeLines(file)),
            usecols=columns,
            chunksize=rows,
            dtype={name: _TYPES.get(name, "float64") for name in columns},
            # A bus may be named "NA" or "007".
            keep_default_na=False,
            na_values={name: [""] for name in columns if name not in _TYPES},
            float_precision="round_trip" if exact else "high",
        )
        for chunk in chunks:
            for name in set(_NAMES).intersection(columns):
                cells = chunk[name]
                chunk[name] = cells.map({cell: original_name(cell) for cell in cells.unique()})
            yield chunk


def further_columns(path: Path) -> list[str]:
    """Those of steps.csv that only some networks have. They stand after the limit."""
    with _table(path) as (_, columns):
        return columns[columns.index("limit") + 1 :] if "limit" in columns else []


@contextmanager
def _table(path: Path) -> Iterator[tuple[IO[bytes], list[str]]]:
    """The open file, and its columns."""
    try:
        with path.open("rb") as file:
            columns = next(csv.reader([file.readline().decode("utf-8-sig")]))
            if "step" not in columns:
                raise ValueError("it has no column named step")
            yield file, columns
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(
            f"{path} is not as the run wrote it ({str(error).strip()}). Put the original back, or "
            "run scenario.toml again."
        ) from None


def read_intervals(path: Path) -> Iterator[dict[str, Any]]:
    """The intervals of capacities.json, one at a time: a day of a large fleet is too much at once.

    A run that ended before its first ranges has no such file, and no intervals.
    """
    if not path.exists():
        return
    try:
        with path.open(encoding="utf-8") as file:
            if _INTERVALS in file:  # this reads up to the line, after which each has its own
                # The last line closes the list, unless the run was killed while it wrote there.
                whole = (line for line in file if line.endswith("\n") and line.startswith("{"))
                yield from (json.loads(line.rstrip(",\n")) for line in whole)
                return
    except (OSError, ValueError):
        pass  # `read_document` says what is wrong, and also reads a file that was laid out anew
    yield from read_document(path).get("intervals", ())


class _WholeLines(io.RawIOBase):
    """A file from its start up to its last line end, as it is now."""

    def __init__(self, file: IO[bytes]) -> None:
        start = file.seek(max(0, file.seek(0, io.SEEK_END) - 2**16))
        self._left = start + file.read().rfind(b"\n") + 1
        self._file = file
        file.seek(0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(min(len(buffer), self._left))
        buffer[: len(data)] = data
        self._left -= len(data)
        return len(data)
