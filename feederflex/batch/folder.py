"""A batch's folder. Each file that a batch writes has a receipt, by which it knows its own."""

import csv
import io
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

from feederflex.batch.jobs import Job, Outcome
from feederflex.results.folder import read_document, replace_file, write_document
from feederflex_base import InputError, RunError
from feederflex_base.cells import safe_cell
from feederflex_base.errors import listed
from feederflex_base.locks import lock

SUMMARY = "summary.csv"
EARLIER = "earlier"
_RECEIPTS = ".receipts"

log = logging.getLogger(__name__)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def held(self, names: Iterable[str]) -> Iterator[None]:
        """For one batch alone, and only if no file of the user's is in the way."""
        try:
            self._refuse_foreign([SUMMARY, *map(_result, names)])
            (self.path / _RECEIPTS).mkdir(parents=True, exist_ok=True)
            file = (self.path / _RECEIPTS / "lock").open("ab")
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}. Choose another --out."
            ) from None
        with file:
            try:
                lock(file.fileno())
            except (BlockingIOError, PermissionError):
                raise InputError(
                    f"another batch is writing to {self.path}. Wait, or choose another --out."
                ) from None
            except OSError:
                log.warning("%s cannot be locked. Run only one batch in it at a time.", self.path)
            yield

    def has(self, name: str) -> bool:
        return self._exists(_result(name))

    def outcome(self, name: str, job: Job) -> Outcome | None:
        """That of an earlier batch, if its result is whole and answers this very job."""
        receipt = self._fitting_receipt(_result(name))
        if receipt and receipt.get("job") == asdict(job):
            with suppress(KeyError, TypeError):
                return Outcome(**receipt["outcome"])
        return None

    def retire(self, name: str) -> None:
        """Move a result that no longer counts out of the way."""
        self._set_aside(_result(name))

    def keep(self, name: str, job: Job, outcome: Outcome, text: str) -> None:
        self._write(_result(name), text, job=asdict(job), outcome=asdict(outcome))

    def write_summary(self, outcomes: Mapping[str, Outcome]) -> None:
        table = io.StringIO()
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(["name", *(field.name for field in fields(Outcome))])
        for name, outcome in outcomes.items():
            row = asdict(outcome) | {"warnings": " | ".join(outcome.warnings)}
            writer.writerow(
                safe_cell(" ".join(cell.splitlines())) if isinstance(cell, str) else cell
                for cell in (name, *row.values())
            )
        if self._fitting_receipt(SUMMARY):
            with self._writing(SUMMARY):
                (self.path / SUMMARY).unlink()
        self._write(SUMMARY, table.getvalue())

    def _write(self, file: str, text: str, **facts: Any) -> None:
        if self._exists(file):
            log.warning("%s is not as a batch left it. It is now %s.", file, self._set_aside(file))
        digest = sha256(text.encode(errors="replace")).hexdigest()
        with self._writing(file):
            # The receipt goes first: without its file it counts for nothing.
            write_document(self._receipt(file), {"sha256": digest, **facts})
            replace_file(self.path / file, text)

    def _set_aside(self, file: str) -> Path:
        source = self.path / file
        with self._writing(EARLIER):
            (self.path / EARLIER).mkdir(exist_ok=True)
            names = (f"{EARLIER}/{source.stem}.{number}{source.suffix}" for number in count(1))
            return source.rename(self.path / next(each for each in names if not self._exists(each)))

    def _fitting_receipt(self, file: str) -> dict[str, Any] | None:
        with suppress(InputError, OSError):
            receipt = read_document(self._receipt(file)) if self._receipt(file).exists() else {}
            if receipt.get("sha256") == sha256((self.path / file).read_bytes()).hexdigest():
                return receipt
        return None

    def _refuse_foreign(self, files: Iterable[str]) -> None:
        foreign = [
            each for each in files if self._exists(each) and not self._receipt(each).exists()
        ]
        if foreign:
            raise InputError(
                f"{self.path} holds {listed(foreign, most=5)}, which no batch wrote, and nothing "
                "is overwritten. Choose another --out."
            )

    def _receipt(self, file: str) -> Path:
        return self.path / _RECEIPTS / f"{file}.receipt"

    def _exists(self, file: str) -> bool:
        return (self.path / file).is_symlink() or (self.path / file).exists()

    @contextmanager
    def _writing(self, file: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write {self.path / file}: {error.strerror}.") from None


def _result(name: str) -> str:
    return f"{name}.json"
