"""What was read and modelled, kept for later processes. docs/cache.md gives the rules.

Ranges and verdicts are never kept: nothing above this package has a use for it.
"""

import os
import platform
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import TypeVar, cast

import feederflex_base
from grid_model.cache.codec import NotDataError, decode, encode
from grid_model.cache.entry import Entry

Value = TypeVar("Value")

_LIBRARIES = "numpy", "scipy", "pandas", "pandapower", "simbench", "openpyxl"
_PACKAGES = Path(__file__).parent.parent, Path(feederflex_base.__file__).parent


def remembered(key: object, compute: Callable[[], Value], *, wait: bool = False) -> Value:
    """What `compute` gives, or gave before. An error is never kept.

    The `repr` of the key has to tell all that the value depends on, apart from the software. None
    keeps nothing. With `wait`, a process that is computing the same value is waited for.
    """
    if key is None or (folder := _folder()) is None:
        return compute()
    entry = Entry(folder, sha256(ascii((key, _software())).encode()).hexdigest())
    with entry.turn() if wait else nullcontext():
        if (content := entry.read()) is not None:
            with suppress(NotDataError):
                return cast(Value, decode(content))
        value = compute()
        with suppress(NotDataError):
            entry.write(encode(value))
        return value


def _folder() -> Path | None:
    if os.environ.get(feederflex_base.NO_CACHE, "").strip().lower() not in ("", "0", "false", "no"):
        return None
    with suppress(RuntimeError, OSError):  # There is no home.
        if given := os.environ.get(feederflex_base.CACHE_DIR):
            return Path(given).expanduser()
        from platformdirs import user_cache_path

        if (usual := user_cache_path("feederflex", appauthor=False)).is_absolute():
            return usual
    return None


@cache
def _software() -> tuple[str, ...]:
    """The source counts, since it changes under one version where it is installed for editing."""
    source = sha256()
    for package in _PACKAGES:
        for path in sorted(package.rglob("*")):
            if path.suffix in (".py", ".csv", ".toml") and path.is_file():
                source.update(sha256(path.read_bytes()).digest())
    versions = feederflex_base.__version__, sys.version, platform.machine()
    return source.hexdigest(), *versions, *map(_version, _LIBRARIES)


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "absent"
