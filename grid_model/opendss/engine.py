"""Run vetted statements in the OpenDSS engine: first in a process that may die, then in ours."""

import json
import re
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from feederflex_base import InputError, RunError
from grid_model.opendss.library import engine_error, load_library

_SWITCHES = threading.RLock()
_FRAME = re.compile(
    r"Error \d+ Reported From OpenDSS Intrinsic Function:|Error Description:"
    r"|ProcessCommand: Exception Raised While Processing DSS Command:"
    r"|Y matrix build aborted.*?follows\.|T\w+Obj\.\w+|Probable Cause: Error in command.*"
)
_CRASH = (
    "the OpenDSS engine crashes here. Check this element and those that it names: the usual cause "
    "is a count, such as nconds, phases, windings or npts, that does not fit its lists."
)


class Statement(NamedTuple):
    text: str
    place: str
    """The file and the line, for messages."""
    optional: bool = False
    """If it fails, the model is still whole."""


def new_context() -> Any:
    """An empty dss-python context, which is freed once nobody holds it."""
    load_library()
    from dss import DSS
    from dss_python_backend.events import EventCallbackManager

    with _staying_in_this_folder():
        engine = DSS.NewContext()
    # dss-python 0.15 keeps every context alive, for callbacks that only its sibling AltDSS uses.
    api = engine._api_util
    api.unregister_callbacks()
    api.unregister_callbacks = lambda: None
    for registry in (engine._ctx_to_dss, api._ctx_to_util, EventCallbackManager._ctx_to_manager):
        del registry[api.ctx]
    return engine


def run(statements: Sequence[Statement], copies: Mapping[str, bytes]) -> Any:
    """A new context that has run the statements. `copies` are files that they read, by name."""
    engine = new_context()
    with _scratch_folder(copies) as folder, _staying_in_this_folder():
        engine.DataPath = str(folder)
        for statement in statements:
            try:
                engine.Text.Command = statement.text
            except engine_error() as error:
                if not statement.optional:
                    raise _refusal(statement, error.args[1], statements) from None
    return engine


def rehearse(statements: Sequence[Statement], copies: Mapping[str, bytes]) -> list[Statement]:
    """Raise where `run` would fail or crash. Return the optional statements that fail."""
    job = {"path": sys.path, "statements": [(each.text, each.optional) for each in statements]}
    with _scratch_folder(copies) as folder:
        child = subprocess.run(
            [sys.executable, "-I", "-S", str(Path(__file__).with_name("rehearsal.py"))],
            input=json.dumps(job, default=str).encode(),
            capture_output=True,
            cwd=folder,
        )
        if not (log := folder / "outcomes").exists():
            reason = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise RunError(f"the OpenDSS engine does not start: {reason} Reinstall dss-python.")
        outcomes = log.read_text(encoding="utf-8", errors="replace").split("\n")[:-1]
    failed = [(each, error) for each, error in zip(statements, outcomes, strict=False) if error]
    for statement, error in failed:
        if not statement.optional or _is_crash(error):
            raise _refusal(statement, error, statements)
    if child.returncode:
        raise InputError(f"{statements[min(len(outcomes), len(statements) - 1)].place}: {_CRASH}")
    return [statement for statement, _ in failed]


def plain_words(error: str) -> str:
    """The engine's message on one line, without its frame."""
    words = " ".join(_FRAME.sub("", error).split())
    return (words if len(words) < 400 else f"{words[:400]}…").rstrip(". ")


def _refusal(statement: Statement, error: str, statements: Sequence[Statement]) -> InputError:
    if _is_crash(error):
        return InputError(f"{statement.place}: {_CRASH}")
    words = plain_words(error.replace(" ".join(statement.text.split()), ""))
    place = statement.place
    if statement.text.startswith("calcvoltagebases"):
        # It builds the matrix, so the fault lies in the element that the message names.
        named = re.findall(r'(\w+)(?:\.| ")([^\s":]+)', words.lower())
        starts = tuple(f'new "{kind}.{name}"' for kind, name in named)
        place = next((s.place for s in statements if s.text.lower().startswith(starts)), place)
    return InputError(f"{place}: OpenDSS says: {words}. Correct that, and try again.")


def _is_crash(error: str) -> bool:
    """The engine catches some of its own crashes, and its memory is not to be trusted then."""
    return "access violation" in error.lower() or "invalid pointer" in error.lower()


@contextmanager
def _scratch_folder(copies: Mapping[str, bytes]) -> Iterator[Path]:
    with TemporaryDirectory(prefix="feederflex-", ignore_cleanup_errors=True) as name:
        for file, content in copies.items():
            Path(name, file).write_bytes(content)
        yield Path(name)


@contextmanager
def _staying_in_this_folder() -> Iterator[None]:
    """The switch is the whole process's, and the caller may use OpenDSS too, so it is put back."""
    from dss import DSS

    with _SWITCHES:
        before, DSS.AllowChangeDir = DSS.AllowChangeDir, False
        try:
            yield
        finally:
            DSS.AllowChangeDir = before
