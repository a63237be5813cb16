"""Make a current pandapower net from the tables of any release, from a file or from Python."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from feederflex_base import InputError
from grid_model.pandapower_net.checks import NUMBERS, check_bus_count, check_flags
from grid_model.readers.assemble import empty_net, geojson_points
from grid_model.readers.pandapower_controllers import tap_settings

_SETTINGS = "name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options"
# None of these changes a power flow, and some hold Python objects.
_LEFT_OUT = {
    *("measurement", "poly_cost", "pwl_cost", "polynomial_cost", "piecewise_linear_cost", "group"),
    *("characteristic", "output_writer", "protection", "line_geodata", "bus_geodata"),
    *("q_capability_characteristic", "q_capability_curve_characteristic", "controller"),
}


def is_needed(key: str) -> bool:
    return key in NUMBERS or key in _SETTINGS


def net_from_entries(entries: Mapping[str, Any], source: str) -> Any:
    """The result shares no table with `entries`."""
    if not isinstance(entries.get("bus"), pd.DataFrame):
        raise InputError(
            f"{source} has no table 'bus' as pandapower 2 or 3 writes it. Load it in pandapower, "
            "and save it again."
        )
    check_bus_count(len(entries["bus"]), source)
    net = empty_net()
    current = net.version, net.format_version
    for key, value in entries.items():
        if key in _SETTINGS and (value is not None or key == "f_hz"):
            net[key] = value
        elif key in _LEFT_OUT or key.startswith(("res_", "_")):
            continue
        elif isinstance(value, pd.DataFrame):
            net[key] = _typed(value, net.get(key), f"{source}: the table {key!r}")
        elif key in NUMBERS:
            raise InputError(f"{source}: {key!r} is not a table. Save the network again.")
    for key in "f_hz", "sn_mva":
        with suppress(TypeError, ValueError):
            net[key] = float(net[key])
    if "version" in entries and "format_version" not in entries:
        net.format_version = net.version
    check_flags(net, source)
    # pandapower's conversion of drawings fails on several of its own old files.
    geo = _positions(net.bus, entries.get("bus_geodata"))
    net.bus["geo"] = net.line["geo"] = None
    if (str(net.version), str(net.format_version)) != current:
        _convert(net, source)
    net.bus["geo"] = geo
    _add_controllers_and_profiles(net, entries)
    return net


def _typed(frame: Any, template: Any, place: str) -> Any:
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{place} has two columns {twice!r}. Remove one.")
    if frame.empty and isinstance(template, pd.DataFrame):
        return template
    typed = pd.DataFrame(frame, copy=True).infer_objects()
    kinds = {column: dtype.kind for column, dtype in getattr(template, "dtypes", {}).items()}
    for column in typed:
        if column == "name":
            typed[column] = frame[column].astype(object)
        elif column not in ("in_service", "closed") and typed[column].dtype.kind != kinds.get(
            column
        ):
            typed[column] = _typed_column(typed[column], kinds.get(column), place)
    return typed


def _typed_column(values: Any, kind: str | None, place: str) -> Any:
    """`kind` is numpy's letter for the type that pandapower expects."""
    if kind == "b":
        _refuse(values, ~values.isin([True, False, 0, 1]), f"{place} needs true or false")
        return values.eq(True)  # A cast would turn NaN into True.
    if values.dtype != "object" or kind not in ("f", "i", "u", None):
        return values
    # JSON writes NaN as null, and a workbook may hold numbers as text.
    numbers = pd.to_numeric(values, errors="coerce")
    if kind is None and (numbers.isna() & values.notna()).any():
        return values
    _refuse(values, numbers.isna(), f"{place} needs a plain number")
    return numbers


def _refuse(values: Any, bad: Any, problem: str) -> None:
    if len(written := values[bad & values.notna()]):
        raise InputError(
            f"{problem}, and has {written.iloc[0]!r} as {values.name} of row {written.index[0]}. "
            "Correct it."
        )


def _positions(bus: Any, geodata: Any) -> Any:
    if "geo" in bus and bus.geo.notna().any():
        return bus.geo.to_numpy()
    if not isinstance(geodata, pd.DataFrame) or not {"x", "y"} <= set(geodata):
        return None
    points = geodata[~geodata.index.duplicated()].reindex(bus.index)
    return geojson_points(
        *(pd.to_numeric(points[c], errors="coerce").to_numpy(float) for c in "xy")
    )


def _convert(net: Any, source: str) -> None:
    from pandapower.convert_format import convert_format  # It brings matplotlib, among others.

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            convert_format(net)
    except Exception as error:  # It has no error class of its own.
        raise InputError(
            f"{source}, saved by pandapower {net.version}, cannot be brought to the present "
            f"format ({type(error).__name__}: {error})."
        ) from error


def _add_controllers_and_profiles(net: Any, entries: Mapping[str, Any]) -> None:
    """A tap controller leaves its settings. Any other leaves a row, for the note on it."""
    controllers, profiles = entries.get("controller"), entries.get("profiles")
    if isinstance(controllers, pd.DataFrame) and len(controllers):
        table = controllers.reindex(columns=net.controller.columns)
        # Early releases name the column "controller".
        cells = controllers.get("controller", table["object"])
        table["object"] = pd.Series([tap_settings(cell) for cell in cells], table.index, object)
        net.controller = table.assign(in_service=controllers.get("in_service", True), recycle=None)
    if isinstance(profiles, dict):
        net["profiles"] = {
            group: frame for group, frame in profiles.items() if isinstance(frame, pd.DataFrame)
        }
