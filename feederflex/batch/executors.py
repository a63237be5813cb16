"""Where jobs run: on this machine, or on a Dask cluster. Both are a standard `Executor`."""

import logging
import os
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from feederflex.batch import processes
from feederflex.batch.jobs import Answer, Job
from feederflex_base import InputError, RunError
from feederflex_base.errors import listed

_POLL_S = 0.2
_PARTING_S = 5.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Workers:
    executor: Executor
    batch: str
    room: Callable[[], int]
    """How many jobs to keep in flight now. Raises RunError if none can run any more."""

    def submit(self, job: Job) -> Future[Answer]:
        return self.executor.submit(processes.compute, self.batch, job)


@contextmanager
def local(jobs: int | None) -> Iterator[Workers]:
    batch, count = secrets.token_hex(8), jobs or _cores()
    with ThreadPoolExecutor(count) as executor:
        try:
            # One job waits for each that runs, so that no process does.
            yield Workers(executor, batch, lambda: 2 * count)
        finally:
            processes.stop(batch)


@contextmanager
def cluster(address: str, jobs: int | None, timeout_s: float) -> Iterator[Workers]:
    batch, client = secrets.token_hex(8), _connect(address, timeout_s)
    executor = client.get_executor(pure=False)
    checked: set[str] = set()

    def room() -> int:
        try:
            threads = _threads(client, address, timeout_s)
            if threads.keys() - checked:
                _require_same_versions(client)
                checked.update(threads)
        except OSError:
            raise _lost(address) from None
        return jobs or 2 * sum(threads.values())

    try:
        yield Workers(executor, batch, room)
    finally:
        if client.status == "running":
            with suppress(Exception):  # The cluster may have gone, and idle processes end anyway.
                executor.shutdown(wait=False)
                client.run(processes.stop, batch, on_error="ignore", callback_timeout=_PARTING_S)
        with suppress(OSError):
            client.close(_PARTING_S)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _connect(address: str, timeout_s: float) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs the package distributed: pip install 'feederflex[dask]'."
        ) from None
    # It logs a traceback for each thing that is told here in plain words.
    for name in "distributed", "distributed.client":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return Client(address, timeout=timeout_s, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: {error}. Give the address that `dask scheduler` prints, such "
            "as tcp://127.0.0.1:8786."
        ) from None
    except OSError:
        raise RunError(
            f"no Dask scheduler answers at {address} within {timeout_s:g} s. Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None


def _threads(client: Any, address: str, timeout_s: float) -> dict[str, int]:
    """Of each worker. Waits for the first, since workers may be starting, or starting again."""
    began, told = time.monotonic(), False
    while client.status == "running":
        if threads := client.nthreads():
            return dict(threads)
        if time.monotonic() - began > timeout_s:
            raise RunError(
                f"the scheduler at {address} has had no worker for {timeout_s:g} s. Start one with "
                f"`dask worker {address}`, or wait longer with --timeout."
            )
        if not told:
            log.warning("the scheduler at %s has no worker. Waiting for one.", address)
            told = True
        time.sleep(_POLL_S)
    raise _lost(address)


def _lost(address: str) -> RunError:
    return RunError(f"the connection to the scheduler at {address} is lost. Start it again.")


def _require_same_versions(client: Any) -> None:
    """The scheduler too has to import what it passes on."""
    found = client.get_versions(packages=["feederflex"])
    own = found["client"]["packages"]["feederflex"]
    machines = {f"the worker {address}": each for address, each in found["workers"].items()}
    others = [
        f"{who} has {version or 'none'}"
        for who, each in ({"the scheduler": found["scheduler"]} | machines).items()
        if (version := each["packages"]["feederflex"]) != own
    ]
    if others:
        raise RunError(
            f"this is feederflex {own}, but {listed(others, most=5)}. Install the same version "
            "there, and start Dask again."
        )
