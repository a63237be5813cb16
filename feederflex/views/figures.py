"""How figures are written, the same in the terminal and on a page."""

from collections.abc import Iterable, Sequence
from decimal import ROUND_DOWN, Decimal
from math import floor, log10
from statistics import median_high
from typing import Any

NOT_CERTIFIED = (
    "The ranges are NOT certified: nothing proves that a dispatch inside them keeps the limits."
)
LONGEST_IN_SECONDS = 1200
NO_LOADING = 1e-5
"""A branch that stays below this carries nothing that is worth a chart or a row."""


def figure(value: Any, form: str, unit: str = "") -> str:
    return "-" if value is None else f"{value:{form}}{unit}"


def phase_name(phase: str) -> str:
    return f"phases {phase.replace('.', '-')}" if "." in phase else f"phase {phase}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def pace(speed: float | None) -> str:
    if speed is None:
        return "lock step"
    return "real time" if speed == 1 else f"{speed:g} times real time"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    minutes, rest_s = divmod(round(seconds, 3), 60)
    parts = zip((*divmod(minutes, 60), rest_s), ("h", "min", "s"), strict=True)
    return " ".join(f"{amount:g} {unit}" for amount, unit in parts if amount) or "0 s"


def decimals_for(values: Iterable[float]) -> int:
    """Three, or as many as give a typical value three digits."""
    typical = median_high([abs(value) for value in values if value] or [1.0])
    return min(max(3, 2 - floor(log10(typical))), 9)


def toward_zero(value: float, decimals: int) -> str:
    """A range that is copied from a page must not be wider than the one that was proved."""
    # Rounding first keeps 0.1 + 0.7 from being shown as 0.799.
    exact = Decimal(f"{value:.12f}").quantize(Decimal(1).scaleb(-decimals), ROUND_DOWN)
    return f"{exact + 0:f}"


def proof_label(certified: bool, method: str) -> str:
    return "certified" if certified else f"NOT certified, method {method}"


def span_mw(p_min_mw: float, p_max_mw: float) -> str:
    decimals = decimals_for([p_min_mw, p_max_mw])
    return f"{toward_zero(p_min_mw, decimals)} to {toward_zero(p_max_mw, decimals)} MW"
