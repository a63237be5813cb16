"""Read a workbook that pandapower's to_excel wrote, as plain data.

pandapower's own loader hands some cells to its JSON decoder, which imports what they name.
"""

import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from feederflex import InputError
from feederflex.tables.workbook import check_archive
from grid_model.readers.pandapower_tables import net_from_entries
from grid_model.readers.reading import Reading

_UNREAD_STARTS = "res_", "_", "line_geodata", "dtypes"


def read_pandapower_workbook(data: bytes, path: Path) -> Reading | None:
    """None if the workbook is not pandapower's."""
    check_archive(data, path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sheets = _sheets(data)
    except Exception as error:  # A damaged file raises nearly anything.
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx."
        ) from None
    if not sheets:
        return None
    entries: dict[str, Any] = {"profiles": {}}
    for name, sheet in sheets.items():
        if name == "parameters":
            entries |= _parameters(sheet)
        elif name == "user_pf_options":
            entries[name] = _parameters(sheet)
        elif name.endswith("_profiles"):
            entries["profiles"][name.removesuffix("_profiles")] = sheet
        else:
            entries[name] = sheet
    if "f_hz" not in entries:
        raise InputError(
            f"{path} lacks pandapower's sheet 'parameters' with f_hz, sn_mva and the version. "
            "Save the network with to_excel again."
        )
    return Reading(net_from_entries(entries, str(path)), str(path))


def _sheets(data: bytes) -> dict[str, Any]:
    with pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
        if "bus" not in book.sheet_names or not {"ext_grid", "parameters"} & {*book.sheet_names}:
            return {}
        return {
            name: _indexed(book.parse(name, dtype=object, keep_default_na=False, na_values=[""]))
            for name in book.sheet_names
            if not name.startswith(_UNREAD_STARTS) and not name.endswith("_std_types")
        }


def _indexed(sheet: Any) -> Any:
    sheet = sheet.dropna(how="all").rename(columns=lambda column: str(column).strip())
    return sheet.set_index(sheet.columns[0]).rename_axis(None) if len(sheet.columns) else sheet


def _parameters(sheet: Any) -> dict[str, Any]:
    """One row with a column for each, or in early releases one column with a row for each."""
    if sheet.empty:
        return {}
    values = sheet["parameter"] if "parameter" in sheet else sheet.iloc[0]
    return dict(values.dropna().items())
