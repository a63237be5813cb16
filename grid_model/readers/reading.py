"""What a reader of networks returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

ACCEPTED = (
    "The accepted formats are OpenDSS (.dss), pandapower (.json, .xlsx), MATPOWER (.m, .mat) and "
    "a branch table (.csv, .xlsx) with the columns bus, parent, r_ohm, x_ohm, p_kw, q_kvar and "
    "vn_kv."
)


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


@dataclass(frozen=True)
class Source:
    """A balanced network that is yet to be read, since the cache may make that needless."""

    key: tuple[object, ...] | None
    """Stands for all that is read. None where nothing can."""
    read: Callable[[], Reading]
    """Gives the same whenever it is called, even if a file has changed by then."""
