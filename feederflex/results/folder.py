"""Where a run's files are, and how its JSON documents are written and read."""

import json
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from feederflex_base import InputError
from feederflex_base.text import read_json

FORMAT_VERSION = 1

SUMMARY = "summary.json"
STEPS = "steps.csv"
DISPATCH = "dispatch.csv"
CAPACITIES = "capacities.json"
SCENARIO = "scenario.toml"
FEEDER = "feeder.json"
WORST_STEPS = "worst_steps.json"
RUN = "run.json"
REPORT = "report.html"
_FILES = SUMMARY, STEPS, DISPATCH, CAPACITIES, SCENARIO, FEEDER, WORST_STEPS, RUN, REPORT


def choose_folder(out: str | Path | None = None, results: Path | None = None) -> Path:
    """`out` if a run can be written there without loss, else a new folder under `results`.

    Nothing is made yet, so that a run that never starts leaves nothing behind.
    """
    if out is None:
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        out = (results or Path("results")) / name
    folder = Path(out).expanduser()
    try:
        taken = [name for name in _FILES if (folder / name).exists()]
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose another folder with --out.") from None
    if taken:
        raise InputError(
            f"{folder} already holds {taken[0]}, and a run overwrites nothing. Choose another "
            "folder with --out, or remove that one."
        )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another --out.")
    return folder


def write_document(path: Path, content: dict[str, Any], indent: int | None = 2) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=indent, allow_nan=False)
    replace_file(path, text + "\n")


def replace_file(path: Path, text: str) -> None:
    """In one move, so that the file is whole even if the process is killed."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_bytes(text.encode(errors="replace"))
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise


def read_document(path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    content = read_json(path)
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} has no format_version, so it is not from a run of feederflex.")
    if version > newest:
        raise InputError(
            f"{path}: format_version {version} is newer than this release reads "
            f"({newest}). Upgrade feederflex."
        )
    return dict(content)
