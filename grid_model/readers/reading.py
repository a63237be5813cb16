"""What a reader of networks returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reading:
    net: Any
    """A pandapower net that nobody else holds."""
    name: str
    notes: tuple[str, ...] = ()
    default_ders: tuple[str, ...] = ()
    by_index: bool = True
    """False where the reader made the row indices up, so that they mean nothing to the user."""
    bundled: bool = False
    """Its branches of zero impedance are meant as switches, and are not reported."""
