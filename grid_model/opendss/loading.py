"""An OpenDSS model, from which any number of solved engine contexts can be started."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from feederflex_base import InputError
from grid_model.opendss.engine import Statement, rehearse, run
from grid_model.opendss.script import Script
from grid_model.opendss.settling import settle


@dataclass(frozen=True)
class DssModel:
    name: str
    files: tuple[Path, ...]
    """Every file that was read, the master first."""
    statements: tuple[Statement, ...] = field(repr=False)
    """What is left of the scripts for the engine to run."""
    copies: Mapping[str, bytes] = field(repr=False, hash=False)
    """Data files that the engine could not read as they are saved."""
    notes: tuple[str, ...] = ()
    default_ders: tuple[str, ...] = ()
    commands: tuple[str, ...] = ()
    """Run after the file, and before the snapshot is solved."""

    def with_commands(self, *commands: str) -> "DssModel":
        return replace(self, commands=(*self.commands, *commands))

    def start(self) -> Any:
        """A new dss-python context, in the state after the file, `commands` and one snapshot."""
        added = Script(self.files[0])
        added.read_lines((f"{self.name}, with `{line}`", line) for line in self.commands)
        engine = run([*self.statements, *added.statements], self.copies)
        texts = (statement.text for statement in self.statements)
        settle(engine, self.name, [t for t in texts if t.startswith(("calcvolt", "setkvbase"))])
        return engine


def load_model(path: str | Path, commands: Iterable[str] = ()) -> DssModel:
    """Read a master and all that it names. A fault in them is raised here, and not by `start`."""
    script = _read(path)
    if not script.has_circuit:
        raise InputError(
            f"{path} is a part of an OpenDSS model: it has no New Circuit. Name the master file, "
            "which has that line or redirects to it."
        )
    frequency, notes = _base_frequency(script)
    statements = [Statement(f"set defaultbasefrequency={frequency}", str(path)), *script.statements]
    if script.mode != "snapshot":
        statements.append(Statement("set mode=snapshot", str(path)))
        notes.append(
            f"the file ends in mode={script.mode}. Its snapshot is used instead: each load at its "
            "own kW, whatever the hour. Load shapes apply only with --profile opendss."
        )
    last_solve = Statement("solve", f"{path}, in the load flow", optional=True)
    for failed in rehearse([*statements, last_solve], script.sources.copies):
        if "coords" in failed.text.partition(" ")[0]:
            notes.append(f"the map lacks coordinates that OpenDSS cannot read ({failed.place}).")
    return DssModel(
        name=str(path),
        files=tuple(script.sources.files),
        statements=tuple(statements),
        copies=script.sources.copies,
        notes=(*script.notes, *notes),
        commands=tuple(commands),
    )


def model_files(path: str | Path) -> tuple[Path, ...]:
    """`load_model(path).files`, without building the circuit."""
    return tuple(_read(path).sources.files)


def _read(path: str | Path) -> Script:
    master = Path(os.path.abspath(path))  # noqa: PTH100 - a link's own folder counts, as in OpenDSS
    script = Script(master)
    script.read_file(master, shown_as=str(path))
    return script


def _base_frequency(script: Script) -> tuple[str, list[str]]:
    """OpenDSS remembers it from run to run, so owners see their last one from the first line on."""
    given = script.frequencies
    if "defaultbasefrequency" in given:
        return given["defaultbasefrequency"], []
    mend = "To choose, put Set DefaultBaseFrequency=50 or 60 before New Circuit."
    source, flow = given.get("source"), given.get("basefrequency", given.get("frequency"))
    # With only one of them at 50 Hz, the source would be dead at the frequency of the flow.
    if not (source and flow) and re.fullmatch(r"50(\.0*)?", source or flow or ""):
        return "50", [f"no base frequency is set, and the file's own 50 Hz is taken. {mend}"]
    at_50_hz = re.compile(r"basefreq\w*\s*=\s*50\b")
    if not flow and (found := [s for s in script.statements if at_50_hz.search(s.text.lower())]):
        return "60", [f"it is solved at 60 Hz, though {found[0].place} has data for 50 Hz. {mend}"]
    return "60", []
