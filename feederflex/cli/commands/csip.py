"""`feederflex csip`"""

import argparse
import socket
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from feederflex.cli.flags.environment import accept_environment, fill_from_environment
from feederflex.cli.flags.grid import add_capacity_flags, add_limit_flags, given_grid_flags
from feederflex.cli.flags.run import add_log_flag
from feederflex_base import InputError

if TYPE_CHECKING:
    from feederflex.scenario.grid_settings import GridSettings

PORT = 8443
SWITCH_THREADS_S = 0.0002
"""Python's 5 ms would be spent in each system call of a poll, for as long as a proof runs."""
_REQUIRED = {
    "--sites": "a table with each site's `bus` and `lfdi`",
    "--cert-file": "the server's certificate, in PEM",
    "--key-file": "its key",
    "--client-ca-file": "the authorities of the clients' certificates",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario", nargs="?", metavar="SCENARIO.toml", help="its [grid] is used; flags override it"
    )
    add = parser.add_argument_group("server").add_argument
    add("--network", help="a bundled name, a file, opendss:FILE, pandapower:NAME or simbench:CODE")
    for flag, meaning in _REQUIRED.items():
        add(flag, type=Path, metavar="FILE", help=f"{meaning} (required)")
    add("--host", metavar="ADDRESS", help="to listen on (default: 127.0.0.1)")
    add("--port", type=int, help=f"0 picks a free one (default: {PORT})")
    add(
        "--state",
        type=Path,
        metavar="DIR",
        help="keeps all that is served and reported (default: ./state/csip)",
    )
    add(
        "--hold",
        action="store_true",
        help="after a lost state: serve only the default until earlier controls have ended",
    )
    add_log_flag(parser)
    add_capacity_flags(parser)
    add_limit_flags(parser)
    accept_environment(parser)


def execute(args: argparse.Namespace) -> int:
    if find_spec("defusedxml") is None:
        raise InputError("this needs defusedxml. Install it: pip install 'feederflex[csip]'")
    fill_from_environment(args)
    _check_flags(args)

    from dso.csip.server import serve_csip
    from dso.csip.tls import server_context
    from dso.store import LOCK, Store
    from feederflex.launch.logs import keep_log
    from feederflex.launch.supervision import raise_file_limit, run_service
    from feederflex.scenario.setups.csip import csip_setup
    from feederflex_base.sockets import LOOPBACK, address_of, listen

    files = args.cert_file, args.key_file, args.client_ca_file
    context = server_context(*(path.expanduser() for path in files))
    place = "the server", args.host or LOOPBACK, PORT if args.port is None else args.port
    state = (args.state or Path("state", "csip")).expanduser()
    if not (state / LOCK).exists():  # else the port may be that of a server to stand by for
        listen(*place).close()  # so that a port that is taken leaves no state
    keep_log(args.log_file, stamped=True)
    setup = csip_setup(_given_grid(args), args.sites)

    def open_to_clients() -> socket.socket:
        listener = listen(*place)
        print(f"https://{address_of(listener)}/dcap", flush=True)
        print(f"Serving {len(setup.sites)} sites. Ctrl-C stops.", file=sys.stderr)
        return listener

    raise_file_limit()
    sys.setswitchinterval(SWITCH_THREADS_S)
    with Store(state) as store:
        run_service(serve_csip(setup, store, context, open_to_clients, hold=args.hold))
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    missing = [flag for flag in _REQUIRED if getattr(args, flag[2:].replace("-", "_")) is None]
    if missing:
        raise InputError(
            f"add {', '.join(missing)}. For a test, `feederflex certificates` makes these files."
        )
    if not args.scenario and not args.network:
        raise InputError("name the feeder, with --network or in a scenario.")
    if args.der:
        raise InputError("these limits bound the connection points that --sites lists. Drop --der.")


def _given_grid(args: argparse.Namespace) -> "GridSettings":
    from feederflex.scenario.files import anchored, load_scenario
    from feederflex.scenario.settings import Scenario
    from feederflex.scenario.validation import validated

    stated = load_scenario(args.scenario).grid.model_dump() if args.scenario else {}
    source = f"{args.scenario} with these flags" if args.scenario else "the flags"
    scenario = validated(Scenario, {"grid": stated | given_grid_flags(args)}, source)
    return anchored(scenario, Path.cwd()).grid
