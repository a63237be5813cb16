"""A real Dask scheduler and its workers, each a process of its own, on loopback only."""

import json
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

# Without its dashboard Dask still serves HTTP, and by default on every interface.
_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class DaskCluster:
    def __init__(self, folder: Path, environment: Mapping[str, str] | None = None) -> None:
        self._folder, self._environment = folder, environment
        self.processes: list[subprocess.Popen[bytes]] = []
        """The scheduler first."""

    def __enter__(self) -> Self:
        file = self._folder / "scheduler.json"
        self._start("scheduler", "Scheduler at", "--port", "0", "--scheduler-file", str(file))
        while not file.exists() or not file.read_text().endswith("}"):
            time.sleep(0.05)
        self.address: str = json.loads(file.read_text())["address"]
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.wait()
        (self._folder / "scheduler.json").unlink(missing_ok=True)

    def add_worker(self, threads: int = 1) -> subprocess.Popen[bytes]:
        """With no nanny, so one that is killed stays dead."""
        flags = "--no-nanny", "--nthreads", str(threads), "--local-directory", str(self._folder)
        return self._start("worker", "Registered to", self.address, *flags)

    def _start(self, role: str, ready: str, *arguments: str) -> subprocess.Popen[bytes]:
        log = self._folder / f"dask-{len(self.processes)}.log"
        command = [sys.executable, "-P", "-m", "dask", role, *arguments, *_LOOPBACK]
        with log.open("wb") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file, env=self._environment)
        self.processes.append(process)
        while ready not in log.read_text():
            if process.poll() is not None:
                raise RuntimeError(f"the Dask {role} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        return process
