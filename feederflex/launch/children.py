"""The launcher's processes: `feederflex` commands that never outlive it."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, Any, Self

from feederflex.launch import PREFIX
from feederflex_base import CACHE_DIR, NO_CACHE, FeederflexError, InputError, RunError
from protocol.member import FAILURE_HEARD

STOP_S = 40.0
"""Longer than any child gives itself to stop, so that only a frozen one is killed."""

SAME_WARNING_S = 60.0
"""A warning that comes again within this time is left out."""

_ERROR = "feederflex: error: "
_WARNING = "warning: "

log = logging.getLogger(__name__)


class Child:
    def __init__(self, title: str, process: subprocess.Popen[str]) -> None:
        self.title = title
        self.process = process
        self.message: list[str] = []
        """The lines of its error."""
        self.released = False

    def order(self, orders: dict[str, Any]) -> None:
        """It waits for these. They go through a pipe, since they may hold secrets."""
        with suppress(OSError):  # it has died already, and its watcher says so
            print(json.dumps(orders), file=self.process.stdin, flush=True)

    def release(self, reason: str = "") -> None:
        """Ask it to stop. feederflex.launch.supervision is the other end of this pipe."""
        if not self.released and (pipe := self.process.stdin):
            self.released = True
            with suppress(OSError):
                pipe.write(reason)
            with suppress(OSError):
                pipe.close()

    def error(self) -> FeederflexError:
        code, message = self.process.returncode, "".join(self.message).strip()
        if code == InputError.exit_code and message:
            return InputError(message)
        if message:
            return RunError(f"{self.title}: {message}")
        how = f"was killed by signal {-code}" if code < 0 else f"stopped with exit code {code}"
        return RunError(f"{self.title} {how} before the run was over.")


class Children:
    """Use it in `with`. Callbacks run in the thread that calls `wait`."""

    def __init__(self) -> None:
        self.ended: list[Child] = []
        """Those that have ended by themselves and for a reason of their own, in that order."""
        self._all: list[Child] = []
        self._events: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self._warned: dict[str, float] = {}
        self._watchers: list[threading.Thread] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.stop(self._all)
        finally:
            for child in self._all:
                child.process.kill()
                child.process.wait()
        for watcher in self._watchers:
            watcher.join(timeout=1.0)
        while self.wait(0.0):
            pass

    def start(
        self,
        title: str,
        arguments: Sequence[str],
        orders: dict[str, Any] | None,
        on_line: Callable[[str], object] | None = None,
    ) -> Child:
        """Run `feederflex ARGUMENTS --supervised`. With no `orders`, it loads and then waits."""
        environment = {
            key: text
            for key, text in os.environ.items()
            if not key.startswith(PREFIX) or key in (NO_CACHE, CACHE_DIR)
        }
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "feederflex", *arguments, "--supervised"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env=environment | {"PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"},
            # Ctrl-C reaches the launcher alone, which then stops its children in order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        child = Child(title, process)
        self._all.append(child)
        self._watchers.append(_thread(self._watch, child, on_line or sys.stderr.write))
        if orders is not None:
            child.order(orders)
        return child

    def wait(self, seconds: float) -> bool:
        """Deal with one line of output or one child's end. False if there was none in time."""
        try:
            event = self._events.get(timeout=seconds)
        except Empty:
            return False
        event()
        return True

    def stop(self, children: Iterable[Child], reason: str = "") -> None:
        children = list(children)
        for child in children:
            child.release(reason)
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(STOP_S)

    def _watch(self, child: Child, on_line: Callable[[str], object]) -> None:
        readers = [
            _thread(self._read, child.process.stdout, on_line),
            _thread(self._read, child.process.stderr, lambda line: self._relay(child, line)),
        ]
        child.process.wait()
        for reader in readers:
            reader.join(timeout=2.0)  # a process that a strategy started may hold the pipe open
        if not child.released:
            self._events.put(lambda: self._note_end(child))

    def _note_end(self, child: Child) -> None:
        # The grid has the cause and its exit code, but takes longer to exit than a light role.
        if not "".join(child.message).startswith(FAILURE_HEARD):
            self.ended.append(child)

    def _read(self, pipe: IO[str], on_line: Callable[[str], object]) -> None:
        with pipe:
            for line in pipe:
                self._events.put(lambda line=line: on_line(line))  # type: ignore[misc]

    def _relay(self, child: Child, line: str) -> None:
        if child.message or line.startswith(_ERROR):
            child.message.append(line.removeprefix(_ERROR))
        elif not line.startswith(_WARNING):
            sys.stderr.write(line)
        else:  # roles that read the same file give the same warnings
            now = time.monotonic()
            self._warned = {k: at for k, at in self._warned.items() if now - at < SAME_WARNING_S}
            if line not in self._warned:
                self._warned[line] = now
                log.warning("%s", line.removeprefix(_WARNING).rstrip())


def _thread(target: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, daemon=True)
    thread.start()
    return thread
