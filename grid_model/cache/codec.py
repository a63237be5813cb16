"""Data as JSON, followed by the bytes of its arrays. It comes back exactly, or is refused.

Beside plain values, arrays and tables there are only records of this package's own classes.
Decoding fills in their attributes, and calls nothing that the data names.
"""

import json
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

_OWN_MODULES = "grid_model."
_PLAIN = {type(None), bool, int, float, str}
_COLLECTIONS = {"tuple": tuple, "frozenset": frozenset}
_SPARSE = {"csr_array": sparse.csr_array, "csc_array": sparse.csc_array}
_CONSTANTS = {"NaN": np.nan, "Infinity": np.inf, "-Infinity": -np.inf}
"""In places, pandapower asks whether a value `is` numpy's NaN."""
_NUMERIC = "biufc"


class NotDataError(Exception):
    """The value cannot be kept, or the content is not one that was."""


def encode(value: object) -> bytes:
    encoder = _Encoder()
    text = json.dumps(encoder.tagged(value), separators=(",", ":")).encode()
    return b"".join([len(text).to_bytes(8), text, *encoder.arrays])


def decode(content: bytes | memoryview) -> Any:
    end = 8 + int.from_bytes(content[:8])
    arrays = content[end:]
    try:
        return json.loads(
            bytes(content[8:end]),
            object_hook=lambda tag: _built(tag, arrays),
            parse_constant=_CONSTANTS.get,
        )
    except (ValueError, TypeError, LookupError, AttributeError, ImportError) as error:
        raise NotDataError(error) from None


class _Encoder:
    """All but plain values and lists become {kind: [parts]}."""

    def __init__(self) -> None:
        self.arrays: list[bytes] = []
        self._size = 0

    def tagged(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if type(value) is list:
            return [each if type(each) in _PLAIN else self.tagged(each) for each in value]
        kind, *parts = self._parts(value)
        return {kind: self.tagged(parts)}

    def _parts(self, value: Any) -> tuple[Any, ...]:
        kind, name = type(value), type(value).__name__
        if kind is _COLLECTIONS.get(name):
            return name, list(value)
        if kind is complex:
            return "complex", value.real, value.imag
        if kind is range:
            return "range", value.start, value.stop, value.step
        if kind is dict:
            return "dict", list(value), list(value.values())
        if kind is np.ndarray and value.dtype == object and value.ndim == 1:
            return "objects", value.tolist()
        if kind is np.ndarray and value.dtype.kind in _NUMERIC:
            order = "F" if value.flags.fnc else "C"  # Sums round by it.
            self.arrays.append(value.tobytes(order))
            start, self._size = self._size, self._size + value.nbytes
            return "array", value.dtype.str, list(value.shape), order, start, self._size
        if isinstance(value, np.generic):
            return "scalar", np.asarray(value)
        if kind is _SPARSE.get(name):
            return name, value.data, value.indices, value.indptr, value.shape
        if _is_record(kind) and hasattr(value, "__dict__"):
            derived = {k for k in vars(value) if isinstance(getattr(kind, k, 0), cached_property)}
            stated = {k: each for k, each in vars(value).items() if k not in derived}
            return "record", kind.__module__, name, stated
        if kind.__module__.partition(".")[0] == "pandas":
            return _pandas_parts(value)
        raise NotDataError(kind)


def _built(tag: dict[str, list[Any]], arrays: bytes | memoryview) -> Any:
    [(kind, parts)] = tag.items()
    match kind, parts:
        case "tuple" | "frozenset", [items]:
            return _COLLECTIONS[kind](items)
        case "complex", [real, imaginary]:
            return complex(real, imaginary)
        case "range", [start, stop, step]:
            return range(start, stop, step)
        case "dict", [keys, values]:
            return dict(zip(keys, values, strict=True))
        case "objects", [items]:
            return np.fromiter(items, object, len(items))
        case "array", [dtype, shape, order, start, end]:
            return np.frombuffer(arrays[start:end], dtype).copy().reshape(shape, order=order)
        case "scalar", [array]:
            return array[()]
        case "csr_array" | "csc_array", [data, indices, indptr, shape]:
            return _SPARSE[kind]((data, indices, indptr), shape)
        case "record", [module, name, stated] if module.startswith(_OWN_MODULES):
            if _is_record(own := getattr(import_module(module), name)):
                record = object.__new__(own)
                vars(record).update(stated)
                return record
        case "NA" | "Index" | "Series" | "DataFrame", _:
            return _pandas_built(kind, parts)
    raise NotDataError(kind)


def _pandas_parts(value: Any) -> tuple[Any, ...]:
    import pandas as pd

    if value is pd.NA:
        return ("NA",)
    if type(value) is pd.DataFrame:
        columns = [value.iloc[:, k] for k in range(value.shape[1])]
        return "DataFrame", value.index, value.columns, columns
    if type(value) in (pd.Series, pd.Index, pd.RangeIndex) and value.dtype != "category":
        cells = value.to_numpy(None if isinstance(value.dtype, np.dtype) else object)
        kind = "Index" if isinstance(value, pd.Index) else "Series"
        return kind, cells, str(value.dtype), value.name
    raise NotDataError(type(value))


def _pandas_built(kind: str, parts: list[Any]) -> Any:
    import pandas as pd

    if kind == "NA":
        return pd.NA
    if kind == "DataFrame":
        index, names, columns = parts
        table = pd.DataFrame(dict(enumerate(columns)), range(len(index)))
        table.index, table.columns = index, names
        return table
    cells, dtype, name = parts
    return (pd.Index if kind == "Index" else pd.Series)(cells, dtype=dtype, name=name)


def _is_record(kind: Any) -> bool:
    is_own = isinstance(kind, type) and kind.__module__.startswith(_OWN_MODULES)
    return is_own and kind.__new__ is object.__new__
