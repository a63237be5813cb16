"""What a live DSO keeps on disk. docs/pilot.md describes the files.

    issued/2026-06-01/121500.json    one interval's box, and what it was made from
    forecasts/<sha256>/loads.csv     each forecast that a box was made from
    memory.json                      what the next process has to know of this one

A file is whole or absent, and on the disk before its content is used. No box is written twice.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dso.capacities import Capacities, Method, NodeRange
from feederflex_base import InputError, RunError, __version__
from feederflex_base.locks import lock
from feederflex_base.text import read_json
from feederflex_base.times.anchor import utc_text

FORMAT_VERSION = 1
ISSUED, FORECASTS, MEMORY, LOCK = "issued", "forecasts", "memory.json", "lock"
USUAL_PIN = 111115


class _Document(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class ForecastUsed(_Document):
    name: str
    """The file's path, or the name of a network's own profile."""
    start_s: float
    """Where the interval starts in it, from its first row."""
    sha256: str | None = Field(default=None, pattern="^[0-9a-f]{64}$")


class Site(_Document):
    """A connection point. It shares the range of its bus with the other sites there."""

    lfdi: str = Field(pattern="^([0-9A-F]{40})?$")
    """Empty for a customer without a client. Its share is served to nobody."""
    bus: str
    weight: float = Field(default=1.0, gt=0)
    import_mw: float | None = Field(default=None, ge=0)
    """Its rating."""
    export_mw: float | None = Field(default=None, ge=0)
    pin: int = Field(default=USUAL_PIN, exclude=True)


class Inputs(_Document):
    settings: dict[str, Any]
    """The scenario's [grid]."""
    files: dict[str, str]
    """The SHA-256 of each file of the network and its DERs, by path."""
    basis: str
    """A digest of all but the forecast. A box holds for as long as this stays the same."""
    forecast: ForecastUsed | None = None
    sites: tuple[Site, ...] = ()
    """Those that are served this box over CSIP-AUS."""


class Issued(_Document):
    format_version: int = FORMAT_VERSION
    record: Literal["issued ranges"]
    feederflex: str
    issued_at: str
    valid_from: str
    valid_until: str
    interval: int
    valid_from_s: float
    """Unix time."""
    valid_until_s: float
    certified: Literal[True]
    method: Method
    notes: tuple[str, ...]
    nodes: tuple[NodeRange, ...] = Field(min_length=1)
    inputs: Inputs

    @classmethod
    def of(
        cls, capacities: Capacities, interval: int, interval_s: float, inputs: Inputs, now_s: float
    ) -> Self:
        from_s, until_s = interval * interval_s, (interval + 1) * interval_s
        return cls.model_validate(
            {"record": "issued ranges", "feederflex": __version__, "issued_at": utc_text(now_s)}
            | {"valid_from": utc_text(from_s), "valid_until": utc_text(until_s)}
            | {"interval": interval, "valid_from_s": from_s, "valid_until_s": until_s}
            | {"inputs": inputs, **asdict(capacities)}
        )

    @property
    def capacities(self) -> Capacities:
        at = self.inputs.settings.get("at", "der")
        return Capacities(self.nodes, self.method, certified=True, notes=self.notes, at=at)


class Memory(_Document):
    format_version: int = FORMAT_VERSION
    since_unix_s: float | None = None
    """The start of the first interval. A forecast without dates counts from here."""
    epochs: tuple[str, ...] = ()
    """The latest in which this store's boxes were the only ones in force."""
    drivers: dict[str, list[str]] = Field(default_factory=dict)
    """By host, the nodes on which its devices may be at work."""
    release_s: float = 0.0
    """How long the slowest of those hosts can go on once it is cut off."""
    quiet_until_s: float = 0.0
    """Until this Unix time, devices may be at work inside boxes that are not in this store."""
    served: tuple[tuple[int, int, str], ...] = ()
    """The latest boxes that went out over CSIP-AUS: start, end, and a digest of their limits."""
    served_at_s: float = 0.0
    """The clock when that was last noted."""


Document = TypeVar("Document", bound=BaseModel)


class Store:
    """Use it in `with`, and write only once `lock` has succeeded."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._held = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def lock(self) -> bool:
        """False while another process has this store. The system frees it when that one dies."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            file = (self.folder / LOCK).open("ab")
        except OSError as error:
            raise InputError(
                f"the DSO cannot keep its state in {self.folder}: {error.strerror}. Name another "
                "folder with --state."
            ) from None
        try:
            lock(file.fileno())
        except OSError as error:
            file.close()
            if isinstance(error, BlockingIOError | PermissionError):
                return False
            raise InputError(
                f"{self.folder} cannot be locked: {error.strerror}. Name a folder on a local disk "
                "with --state."
            ) from None
        self._held.enter_context(file)
        return True

    def memory(self) -> Memory:
        path = self.folder / MEMORY
        return read_document(Memory, path) if path.exists() else Memory()

    def remember(self, **changes: object) -> None:
        before = self.memory()
        if (memory := before.model_copy(update=changes)) != before:
            write_whole(self.folder / MEMORY, memory.model_dump_json(indent=2).encode())

    def get(self, from_s: float) -> Issued | None:
        path = self._path(from_s)
        if not path.exists():
            return None
        issued = read_issued(path)
        if self._path(issued.valid_from_s) != path:
            raise InputError(
                f"{path} holds the ranges from {issued.valid_from}. Put the original back."
            )
        try:  # its writer may have failed, or died, just before this
            _sync(path.parents[:3])
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}.") from None
        return issued

    def put(self, issued: Issued) -> None:
        write_whole(self._path(issued.valid_from_s), issued.model_dump_json(indent=1).encode())

    def newest_first(self) -> Iterator[Path]:
        for day in sorted((self.folder / ISSUED).glob("*/"), reverse=True):
            yield from sorted(day.glob("*.json"), key=lambda path: path.stem, reverse=True)

    def keep_forecast(self, name: str, content: bytes) -> None:
        path = self.forecast_path(name, sha256(content).hexdigest())
        if not path.exists():
            write_whole(path, content)

    def forecast_path(self, name: str, digest: str) -> Path:
        return self.folder / FORECASTS / digest / name.replace("\\", "/").rpartition("/")[2]

    def _path(self, from_s: float) -> Path:
        start = datetime.fromtimestamp(round(from_s, 3), UTC)
        name = f"{start:%H%M%S.%f}".rstrip("0").removesuffix(".")
        return self.folder / ISSUED / f"{start:%Y-%m-%d}" / f"{name}.json"


def read_issued(path: Path) -> Issued:
    return read_document(Issued, path)


def read_document(kind: type[Document], path: Path) -> Document:
    content = read_json(path)
    version = content.get("format_version") if isinstance(content, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version {version} is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade feederflex."
        )
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        finding = error.errors()[0]
        raise InputError(
            f"{path} is not as the DSO wrote it ({'.'.join(map(str, finding['loc']))}: "
            f"{finding['msg']}). Put the original back."
        ) from None


def write_whole(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.part")
    try:
        new_folders = [folder for folder in path.parents if not folder.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        _sync(entry.parent for entry in (path, *new_folders))
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}.") from None


def _sync(folders: Iterable[Path]) -> None:
    """Put the names in these folders on the disk."""
    for folder in folders if sys.platform != "win32" else ():
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
