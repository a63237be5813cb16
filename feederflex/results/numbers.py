"""Tables of floats as text, with the bytes that `str` gives, but several times as fast."""

from math import isfinite

import numpy as np
from pydantic_core import to_json

from feederflex_base.arrays import Floats

_PLAIN = 1e-4, 1e15
"""Here both write the shortest digits, with no exponent. Beyond, each has its own style."""


def number_rows(table: Floats, not_finite: str | None = None) -> list[str]:
    """Each row, with commas. `not_finite` stands for NaN and infinity, instead of their names."""
    rows, sizes = table.tolist(), np.abs(table)
    is_plain = (sizes == 0) | ((sizes >= _PLAIN[0]) & (sizes < _PLAIN[1]))
    if not is_plain.all():
        for row, column in np.argwhere(~is_plain).tolist():
            value = rows[row][column]
            rows[row][column] = str(value) if not_finite is None or isfinite(value) else not_finite
    return to_json(rows).decode().replace('"', "")[2:-2].split("],[")
