"""What "admissible" means. The DSO and the grid simulator share this definition and no more."""

from dataclasses import dataclass

TOLERANCE = 1e-6
"""A limit counts as passed beyond this, in pu of voltage or as a share of a rating."""

DEFAULT_V_MIN_PU = 0.95
DEFAULT_V_MAX_PU = 1.05
UNRATED_KA = 99.0
"""A line with this rating or more has none."""
UNRATED_DF = 1e9
"""Nor has a transformer with this rating factor. Infinity would not survive saving as JSON."""


@dataclass(frozen=True)
class Limits:
    """A voltage limit of None means each bus's own, else the default. Sources are exempt."""

    v_min_pu: float | None = None
    v_max_pu: float | None = None
    thermal: bool = True
    no_worse: bool = False
    """Hold a limit that is violated before any DER acts at the value that it has then."""
