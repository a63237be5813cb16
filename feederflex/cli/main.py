"""The `feederflex` command."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from feederflex.launch.startup import tune_process
from feederflex_base import FeederflexError, __version__

COMMANDS = {
    "run": "run the co-simulation; with no arguments, the IEEE 37 demo",
    "capacity": "compute and prove a range for each DER node",
    "verify": "prove anyone's ranges, or find a dispatch that violates a limit",
    "batch": "compute and prove the ranges of many feeders",
    "inspect": "show a network as it is read, with no DER acting",
    "signal": "show a signal file as it is read",
    "init": "write a commented scenario to start from",
    "report": "make a run's report.html again",
    "paper": "regenerate the results of Nazir and Almassalkhi",
    "dso": "run the distribution operator alone",
    "csip": "serve each site's proved import and export limits over CSIP-AUS",
    "certificates": "make a test authority, and certificates for a CSIP-AUS server and its sites",
    "aggregator": "run an aggregator alone",
    "der": "run DER agents alone",
    "grid": "run the grid simulator alone",
    "broker": "run the embedded broker alone",
    "dashboard": "serve a live page of a run",
}
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # The process is our own.
        tune_process()
    arguments = list(sys.argv[1:] if argv is None else argv)
    args = _parser(arguments[0] if arguments else "").parse_args(arguments)
    _log_to_stderr()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name from a user's file may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(args.execute(args))
    except FeederflexError as error:
        print(f"feederflex: error: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError:
        print(
            "feederflex: error: the memory ran out. Use a smaller input, such as a part of the "
            "signal or the profile, or give feederflex more memory.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="feederflex",
        description="Proved DER ranges for distribution feeders, and their dispatch over MQTT.",
    )
    parser.add_argument("--version", action="version", version=f"feederflex {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        if name == chosen:
            command = import_module(f"feederflex.cli.commands.{name}")
            command.add_arguments(subparser)
            subparser.set_defaults(execute=command.execute)
    return parser


def _log_to_stderr() -> None:
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
    logging.addLevelName(logging.WARNING, "warning")
    # pandapower advises on numba and on its own file versions; neither is the user's concern.
    logging.getLogger("pandapower").setLevel(logging.ERROR)
