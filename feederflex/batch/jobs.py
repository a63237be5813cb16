"""What a worker is asked for one feeder, and what comes back."""

import logging
from dataclasses import dataclass, field
from typing import Literal

from feederflex.scenario.files import file_digests
from feederflex.scenario.grid_settings import GridSettings
from feederflex_base import FeederflexError, __version__


@dataclass(frozen=True)
class Job:
    """All that a result depends on."""

    settings: str
    """`GridSettings`, as JSON."""
    files: dict[str, str]
    """The SHA-256 of each input file, by path."""
    version: str

    @classmethod
    def of(cls, settings: GridSettings) -> "Job":
        """By the files as they are now."""
        # Finding a model's files reads them, and the study repeats what that warns of.
        logging.disable(logging.WARNING)
        try:
            files = file_digests(settings, with_profile=True)
        finally:
            logging.disable(logging.NOTSET)
        return cls(settings.model_dump_json(), files, __version__)


@dataclass(frozen=True)
class Outcome:
    """A row of summary.csv. Over several intervals, the verdict and the totals are the worst."""

    status: Literal["done", "failed", "pending"]
    verdict: str | None = None
    nodes: int | None = None
    p_min_mw: float | None = None
    p_max_mw: float | None = None
    intervals: int | None = None
    certified_intervals: int | None = None
    time_s: float | None = None
    reason: str = ""
    warnings: list[str] = field(default_factory=list)


Answer = tuple[Outcome, str | None]
"""With the text of NAME.json, if the feeder is done."""


def failure(reason: str) -> Answer:
    return Outcome("failed", reason=reason), None


def reason_of(error: Exception) -> str:
    if isinstance(error, FeederflexError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the memory ran out. Give the worker more, or lower --jobs."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename} cannot be read: {error.strerror}."
    return f"{type(error).__name__}: {error}. `feederflex capacity` on this feeder shows where."
