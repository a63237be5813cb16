"""A Mosquitto of one's own, for the benchmarks and the tests."""

import getpass
import shutil
import socket
import subprocess
import time
from pathlib import Path
from typing import Self

import psutil

LOOPBACK = "127.0.0.1"
START_S = 60.0

# As in broker/mosquitto.conf, which says why.
_TUNING = "set_tcp_nodelay true\nmax_queued_messages 1000000\nmax_inflight_messages 64"


class Mosquitto:
    """On loopback and without persistence, so that it comes back empty. Use it in `with`."""

    def __init__(self, folder: Path, settings: str = "allow_anonymous true") -> None:
        program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        if program is None:
            raise SystemExit("this part needs Mosquitto. Install it, or name other parts.")
        self.port = free_port()
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        config = folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\n{_TUNING}\nlog_dest none\n"
            f"listener {self.port} {LOOPBACK}\n{settings}\n"
        )
        self._command = [program, "-c", str(config)]
        self._log = folder / "mosquitto.log"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def pid(self) -> int:
        return self._process.pid

    def cpu_s(self) -> float:
        return float(sum(psutil.Process(self.pid).cpu_times()[:2]))

    def start(self) -> None:
        with self._log.open("w") as log:
            self._process = subprocess.Popen(self._command, stderr=log)
        deadline = time.monotonic() + START_S
        while not self._listens():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"Mosquitto did not start: {self._log.read_text()}")
            time.sleep(0.02)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, self.port)) == 0


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return int(server.getsockname()[1])
