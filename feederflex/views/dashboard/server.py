"""The dashboard as a web server, in a thread and an event loop of its own."""

import asyncio
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Self
from urllib.parse import urlsplit

import uvicorn

from feederflex.views.dashboard.app import dashboard_app, is_loopback
from feederflex.views.dashboard.watcher import Watcher
from feederflex_base import InputError
from feederflex_base.sockets import LOOPBACK, address_of, listen
from protocol.link import Wire
from protocol.session import stop_tasks

CATCH_UP_S = 5.0
"""How long a run waits for the dashboard to connect, and for it and its page to see the end."""


class Dashboard:
    """A live page at `url`, from now until `close`. Hand it to `run_scenario` to show a run.

    Port 0 picks a free one. The page has no login, so any `host` but loopback opens it to others.
    It then answers to every name, unless `allow_hosts` lists those that it has beside loopback.
    """

    def __init__(
        self, port: int = 0, host: str = LOOPBACK, *, allow_hosts: Sequence[str] = ()
    ) -> None:
        names = {_host_name(text) for text in allow_hosts}
        self._watcher = Watcher()
        listener = listen("the dashboard", host, port)
        address = listener.getsockname()[0]
        self.url = f"http://{address_of(listener)}/"
        config = uvicorn.Config(
            dashboard_app(self._watcher, names if names or is_loopback(address) else None),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        # The MQTT client needs the selector loop, which is not the default on Windows.
        self._loop = asyncio.SelectorEventLoop()
        self._thread = threading.Thread(target=self._serve, args=(listener,), daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()

    def _serve(self, listener: socket.socket) -> None:
        with listener, asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._server.serve([listener]))
            runner.run(stop_tasks(asyncio.all_tasks(self._loop)))


def start_watching(dashboard: Dashboard, wire: Wire) -> Future[None]:
    """The future ends only with an error, such as a refused login, or when it is cancelled."""
    if dashboard._loop.is_closed():
        raise InputError("this dashboard is closed. Make a new one.")
    return asyncio.run_coroutine_threadsafe(dashboard._watcher.watch(wire), dashboard._loop)


@contextmanager
def watching(dashboard: Dashboard, wire: Wire) -> Iterator[None]:
    """Show the one run that takes place inside. The page keeps its end afterwards."""
    watcher, watch = dashboard._watcher, start_watching(dashboard, wire)

    def wait_until(condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + CATCH_UP_S
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.02)

    try:
        wait_until(lambda: watcher.connected or watch.done())
        yield
    finally:
        try:
            wait_until(lambda: not watcher.awaits_the_end)
            # The server may stop next, so a page that is open gets to fetch the end.
            ended_at = time.monotonic()
            if ended_at - watcher.shown_at < 2 * CATCH_UP_S:
                wait_until(lambda: watcher.shown_at > ended_at)
        finally:
            watch.cancel()
            wait_until(lambda: not watcher.is_watching)  # the broker may stop next


def _host_name(text: str) -> str:
    """Without the scheme and the port, which a user may copy along from the browser."""
    with suppress(ValueError):
        if "*" not in text and (name := urlsplit(text if "//" in text else f"//{text}").hostname):
            return name
    raise InputError(f"{text!r} is not a host name. Write one such as dash.example or [fd00::1].")
