"""`feederflex dashboard`"""

import argparse
import sys
from concurrent.futures import CancelledError
from contextlib import suppress

from feederflex.cli.flags.environment import accept_environment, fill_from_environment
from feederflex.cli.flags.grid import names
from feederflex.cli.flags.role import DEFAULT_BROKER, DEFAULT_RUN
from feederflex.cli.flags.run import DASHBOARD_PORT, add_broker_flags, given_endpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("page").add_argument
    add(
        "--host", metavar="ADDRESS", help="to listen on; the page has no login (default: 127.0.0.1)"
    )
    add("--port", type=int, help=f"0 picks a free one (default: {DASHBOARD_PORT})")
    add(
        "--allow-host",
        action="extend",
        type=names,
        metavar="NAME,NAME",
        help="answer only to these names, and to loopback's",
    )
    add_broker_flags(parser, f"default: {DEFAULT_BROKER}", f"default: {DEFAULT_RUN}")
    accept_environment(parser)


def execute(args: argparse.Namespace) -> int:
    from feederflex.launch.supervision import on_stop_signals
    from feederflex.views.dashboard.server import Dashboard, start_watching
    from feederflex_base.sockets import LOOPBACK
    from protocol.link import Wire
    from protocol.topics import checked_name

    fill_from_environment(args)
    endpoint = given_endpoint(args, args.broker or DEFAULT_BROKER)
    wire = Wire(endpoint, checked_name(args.run or DEFAULT_RUN, "the run's name"))
    port = DASHBOARD_PORT if args.port is None else args.port
    with Dashboard(port, args.host or LOOPBACK, allow_hosts=args.allow_host or ()) as page:
        watch = start_watching(page, wire)
        with on_stop_signals(watch.cancel):
            print(page.url, flush=True)
            print(f"Showing run {wire.run!r} at {endpoint.url}. Ctrl-C stops.", file=sys.stderr)
            while not watch.cancelled():
                # Windows delivers no signal during a wait without a limit.
                with suppress(TimeoutError, CancelledError):
                    watch.result(timeout=1.0)
    return 0
