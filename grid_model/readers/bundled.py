"""The feeders that come with feederflex: NAME.csv or NAME.dss, and NAME.toml about it."""

import tomllib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grid_model.readers.reading import Reading, Source

if TYPE_CHECKING:
    from grid_model.opendss.loading import DssModel

_FOLDER = Path(__file__).parent.parent / "bundled"
_EQUIVALENT = "this is a balanced equivalent. Its ranges do not hold on the real feeder, {}."


def bundled_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def balanced_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.csv"))


def bundled_title(name: str) -> str | None:
    return _about(name)["title"] if name in bundled_names() else None


def read_bundled(name: str) -> "Source | DssModel":
    if name in balanced_names():
        return Source(("bundled", name), partial(read_balanced, name))
    from grid_model.opendss.loading import load_model

    model = load_model(_FOLDER / f"{name}.dss")
    return replace(model, name=name, default_ders=tuple(_about(name)["default_ders"]))


def read_balanced(name: str) -> Reading:
    from feederflex_base.tables import read_table
    from grid_model.readers.branch_table import HEADER, read_branch_table

    about = _about(name)
    reading = read_branch_table(read_table(_FOLDER / f"{name}.csv", expected=HEADER))
    reading.net.name = about["title"]
    # The reader's notes tell users how to mend a table, and this one is not theirs to mend.
    has_twin = (twin := f"{name}-3ph") in bundled_names()
    notes = (_EQUIVALENT.format(twin),) if has_twin else ()
    default_ders = tuple(about["default_ders"])
    return replace(reading, name=name, notes=notes, default_ders=default_ders, bundled=True)


def _about(name: str) -> dict[str, Any]:
    return tomllib.loads((_FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
