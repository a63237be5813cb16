"""Life as a process: stopping on a signal, and never outliving a launcher.

A launcher gives its child one line of JSON on standard input, and keeps the pipe open. When the
pipe closes, for whatever reason, the child stops. Text before that says why the run has failed.
"""

import asyncio
import gc
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from feederflex.launch.startup import ALLOCATIONS_PER_COLLECTION

Result = TypeVar("Result")

_reason: list[str] = []


def obey_launcher(grace_s: float) -> dict[str, Any]:
    """Return the launcher's orders. Once it lets go, this process has `grace_s` left."""
    pipe = take_standard_input()
    # An unbuffered reader holds no lock that could block the interpreter's shutdown.
    received = b""
    while b"\n" not in received:
        if not (chunk := os.read(pipe, 2**16)):
            raise KeyboardInterrupt
        received += chunk
    line, _, rest = received.partition(b"\n")
    threading.Thread(target=_stop_with_launcher, args=(pipe, rest, grace_s), daemon=True).start()
    orders: dict[str, Any] = json.loads(line)
    return orders


def run_service(service: Coroutine[Any, Any, Result]) -> Result:
    """Run it to its end. SIGINT and SIGTERM cancel it, and then raise KeyboardInterrupt."""

    async def main() -> Result:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(service)
        with on_stop_signals(lambda: loop.call_soon_threadsafe(task.cancel, "".join(_reason))):
            return await task

    # What is loaded by now lives as long as the service, so the collector need not walk it.
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    # The MQTT client needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        try:
            return runner.run(main())
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None
        finally:
            gc.set_threshold(*thresholds)
            gc.unfreeze()


@contextmanager
def on_stop_signals(handler: Callable[[], object]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, lambda *_: handler()) for number in numbers}
    try:
        yield
    finally:
        for number, former in before.items():
            signal.signal(number, former)


def raise_file_limit() -> None:
    """A thousand connections pass the usual soft limit on open files."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 2**16 if hard == resource.RLIM_INFINITY else min(hard, 2**16)
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def take_standard_input() -> int:
    """Move the pipe to a descriptor of its own, and leave the null device in its place.

    On Windows, scipy's Fortran library looks at standard input as it loads, and has to wait for
    any read that is under way there.
    """
    pipe = os.dup(sys.stdin.fileno())
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return pipe


def _stop_with_launcher(pipe: int, received: bytes, grace_s: float) -> None:
    while chunk := os.read(pipe, 2**16):
        received += chunk
    if received:
        _reason.append(received.decode(errors="replace"))
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGTERM)
    else:
        os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(grace_s)
    os._exit(1)
