"""The task that an executor runs: hand one job to a process, and wait for its answer.

A process has one feeder at a time, so a crash names its feeder and touches no other. The standard
process pool fails all its tasks when one process dies, and cannot start inside a Dask worker.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict
from tempfile import TemporaryFile

from feederflex.batch.jobs import Answer, Job, Outcome, failure

# The processes fill the cores already.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LAST_WORDS_BYTES = 300


def compute(batch: str, job: Job) -> Answer:
    """A death may come from outside, or from an earlier feeder, so a new process tries again."""
    pool = _pool_of(batch)
    for fresh in False, True:
        if (process := pool.take(fresh)) is None:
            return Outcome("pending"), None
        if answer := process.ask(job):
            pool.give_back(process)
            return answer
        ending = pool.bury(process)
    return failure(f"its process died twice: {ending}")


def stop(batch: str) -> None:
    """End the processes that this one has started for the batch, and start no more."""
    _pool_of(batch).stop()


class _Process:
    def __init__(self) -> None:
        self._printed = TemporaryFile()  # noqa: SIM115
        self.popen = subprocess.Popen(
            [sys.executable, "-P", "-m", "feederflex.batch.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._printed,
            env=_ONE_THREAD | os.environ,
            # Ctrl-C reaches the command alone. In a session of its own, Linux would ignore `nice`.
            process_group=0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def ask(self, job: Job) -> Answer | None:
        """None if the process has died."""
        assert self.popen.stdin and self.popen.stdout
        try:
            self.popen.stdin.write(json.dumps(asdict(job)).encode() + b"\n")
            self.popen.stdin.flush()
            outcome, text = json.loads(self.popen.stdout.readline())
        except (OSError, ValueError):
            return None
        return Outcome(**outcome), text

    def close(self) -> str:
        """Return how it ended."""
        with suppress(OSError), self.popen:  # This closes the pipes, and waits.
            pass
        code = self.popen.wait()
        with self._printed as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LAST_WORDS_BYTES))
            last_line = file.read().decode(errors="replace").strip().rpartition("\n")[2]
        ending = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
        if code == -9:
            ending += ", as when the memory runs out. Give it more, or lower --jobs"
        return f"{ending}." + (f" It last printed: {last_line}" if last_line else "")


class _Pool:
    """Processes are kept from feeder to feeder, since a start takes longer than most feeders."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Process] = []
        self._busy: set[_Process] = set()
        self._stopped = False

    def take(self, fresh: bool) -> _Process | None:
        with self._lock:
            if self._stopped:
                return None
            while self._idle and self._idle[-1].popen.poll() is not None:
                self._idle.pop().close()
            process = self._idle.pop() if self._idle and not fresh else _Process()
            self._busy.add(process)
            return process

    def give_back(self, process: _Process) -> None:
        with self._lock:
            self._busy.remove(process)
            self._idle.append(process)
            if self._stopped:
                self._idle.pop().close()

    def bury(self, process: _Process) -> str:
        with self._lock:
            self._busy.remove(process)
        return process.close()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for process in (*self._busy, *self._idle):
                process.popen.kill()
            while self._idle:
                self._idle.pop().close()


_POOLS: dict[str, _Pool] = {}
"""By batch, since several may share a Dask worker."""


def _pool_of(batch: str) -> _Pool:
    return _POOLS.setdefault(batch, _Pool())
