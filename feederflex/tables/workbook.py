"""Take the cells out of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.errors import InputError, did_you_mean
from feederflex.tables.grid import BareFormula, Grid, StoredNumber, check_extent, pad_rows
from feederflex.text import MAX_FILE_BYTES

_BARE_FORMULA = re.compile(
    rb"(?:f>|<(?:\w+:)?f\b[^<>]*/>)\s*(?:</(?:\w+:)?c>|<(?:\w+:)?v ?(?:/>|></))"
)
_DAY_ZERO = datetime(1899, 12, 31)


def workbook_grids(data: bytes, path: Path, sheet: str | None) -> dict[str, Grid]:
    """The chosen sheet, or else every visible one, by name."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions.
            return _read_sheets(data, path, sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets any error of zipfile and its XML parser through.
        raise InputError(
            f"{path} is a damaged workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def check_archive(data: bytes, path: Path) -> None:
    """Refuse a zip archive that is no xlsx workbook, or unpacks to more than a file may hold."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile:
        raise InputError(f"{path} is damaged or cut off. Save it again as .xlsx or CSV.") from None
    # zipfile never unpacks more than the size that the archive states.
    if sum(member.file_size for member in members) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB for a file. "
            "Save the table as CSV, or keep only the part that you need."
        )
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise InputError(
            f"{path} is a zip archive, but no xlsx workbook. Unpack it, or save it as .xlsx or CSV."
        )


def _read_sheets(data: bytes, path: Path, sheet: str | None) -> dict[str, Grid]:
    from openpyxl import load_workbook

    check_archive(data, path)
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    formulas = load_workbook(io.BytesIO(data), read_only=True) if _has_bare_formula(data) else None
    grids = {}
    for name in _chosen_sheets(book, path, sheet):
        source = f"{path}, sheet {name!r}" if len(book.worksheets) > 1 else str(path)
        rows = _with_bare_formulas(book[name], formulas[name]) if formulas else _rows(book[name])
        grids[name] = _grid(rows, source)
    return grids


def _chosen_sheets(book: Any, path: Path, sheet: str | None) -> list[str]:
    if sheet is None:
        return [each.title for each in book.worksheets if each.sheet_state == "visible"]
    names = [each.title for each in book.worksheets]
    if chosen := [name for name in names if name.strip().casefold() == sheet.strip().casefold()]:
        return chosen[:1]
    raise InputError(
        f"{path} has no sheet {sheet!r}.{did_you_mean(sheet, names)} "
        f"Its sheets are: {', '.join(names)}."
    )


def _has_bare_formula(data: bytes) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(data))
    sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    return any(re.search(rb"[<:]f[ >]", xml) and _BARE_FORMULA.search(xml) for xml in sheets)


def _rows(sheet: Any, *, values_only: bool = True) -> Iterable[Sequence[Any]]:
    sheet.reset_dimensions()  # Some writers state too few rows, and openpyxl would stop there.
    rows: Iterable[Sequence[Any]] = sheet.iter_rows(values_only=values_only)
    return rows


def _grid(rows: Iterable[Sequence[Any]], source: str) -> Grid:
    cells: list[str] = []
    widths = []
    for row in rows:
        texts = list(map(_text, row))
        while texts and not texts[-1]:
            texts.pop()
        cells += texts
        widths.append(len(texts))
        check_extent(source, len(widths), len(cells))
    counts = np.array(widths, dtype=np.int64)
    return Grid(source, pad_rows(source, cells, counts), np.arange(len(counts)) + 1, counts, "row")


def _with_bare_formulas(results: Any, formulas: Any) -> Iterable[Sequence[Any]]:
    rows = zip(_rows(results, values_only=False), _rows(formulas, values_only=False), strict=True)
    for pair in rows:
        # A formula that gave "" has the type of a string, and is an empty cell.
        yield [
            BareFormula(formula.value)
            if formula.data_type == "f" and result.value is None and result.data_type == "n"
            else result.value
            for result, formula in zip(*pair, strict=True)
        ]


def _text(value: Any) -> str:
    if type(value) in (float, int):
        return StoredNumber.of(value)
    if isinstance(value, BareFormula):
        return value
    if isinstance(value, datetime) and value.year == 1900:
        value -= _DAY_ZERO  # A clock time of 24:00:00 or more
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(value, date | time):
        return value.isoformat().replace("T", " ")
    return "" if value is None else str(value).strip()
