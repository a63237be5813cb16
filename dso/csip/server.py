"""The CSIP-AUS server: proofs in one thread, reports in another, and polls beside them."""

import asyncio
import logging
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from dso.csip.app import csip_app
from dso.csip.reports import Reports
from dso.csip.schedule import Schedule
from dso.csip.tls import lfdi_of
from dso.issuing import RETRY_S, Source, take_over
from dso.store import MEMORY, Site, Store
from feederflex_base import FeederflexError, InputError

FIRST_PROOFS_S = 30.0
"""With no control to serve, the server opens this much later at most."""
REQUEST_S = 30.0
"""A connection that completes no request in this time is dropped."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CsipSetup:
    source: Source
    sites: Sequence[Site]
    interval_s: int
    check: Callable[[], None]
    """Raises if the source can never give ranges. It may take as long as a proof."""


async def serve_csip(
    setup: CsipSetup,
    store: Store,
    context: ssl.SSLContext,
    listen: Callable[[], socket.socket],
    *,
    hold: bool = False,
) -> None:
    """Until it is cancelled. The controls that are out stay valid after that."""
    await take_over(store)
    try:
        is_new = store.memory().since_unix_s is None
    except InputError as error:
        raise InputError(
            f"{error} If there is no sound copy, delete {MEMORY} and start with --hold."
        ) from None
    schedule = Schedule(store, setup.source, setup.sites, setup.interval_s)
    if hold:
        schedule.hold("an earlier state is lost")
    elif is_new:
        log.warning(
            "%s is a new state. If clients may still have controls from another, restart with "
            "--hold.",
            store.folder,
        )
    reports = Reports(store.folder, schedule)
    first_round, stopped = Future[None](), threading.Event()
    failure = asyncio.wrap_future(_keep_issuing(setup, schedule, first_round, stopped))
    try:
        if not schedule.has_boxes_out():
            waits = asyncio.wrap_future(first_round), failure
            await asyncio.wait(waits, timeout=FIRST_PROOFS_S, return_when=asyncio.FIRST_COMPLETED)
        if not failure.done():
            with ThreadPoolExecutor(1) as writer, listen() as listener:
                server = _web_server(csip_app(schedule, reports, writer), context)
                serving = asyncio.ensure_future(server.serve([listener]))
                try:
                    while not failure.done() and not serving.done():
                        await asyncio.wait((failure, serving), timeout=0.5)
                        schedule.now_s()
                finally:
                    server.should_exit = True
                    await serving
        if failure.done():
            failure.result()
    finally:
        stopped.set()


def _keep_issuing(
    setup: CsipSetup, schedule: Schedule, first_round: Future[None], stopped: threading.Event
) -> Future[None]:
    """In a daemon thread, so that stopping waits for no proof. The future only ever fails."""
    failure = Future[None]()

    def issue() -> None:
        try:
            try:
                setup.check()
            except FeederflexError as error:
                if not schedule.has_boxes_out():
                    raise
                log.warning(
                    "no new limits, but clients have to hear of those that are out: %s", error
                )
            schedule.extend()
            first_round.set_result(None)
            while not stopped.wait(min(RETRY_S, -time.time() % setup.interval_s)):
                schedule.extend()
        except Exception as error:
            failure.set_exception(error)

    threading.Thread(target=issue, daemon=True).start()
    return failure


def _web_server(app: ASGIApp, context: ssl.SSLContext) -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        http=_Connection,
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="error",  # it would warn of every request that is no HTTP
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    config.load()
    config.ssl = context
    return uvicorn.Server(config)


class _Connection(H11Protocol):
    """uvicorn neither passes on a client's certificate, nor limits the time for a request."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        certificate = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        self.app_state = {"lfdi": lfdi_of(certificate)}
        self._time_limit = self.loop.call_later(REQUEST_S, transport.abort)

    def on_response_complete(self) -> None:
        self._time_limit.cancel()
        self._time_limit = self.loop.call_later(REQUEST_S, self.transport.abort)
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._time_limit.cancel()
        super().connection_lost(exc)
