"""`feederflex run`"""

import argparse
import sys

from cosim.environment import accept_environment, fill_from_environment
from cosim.run_flags import (
    add_broker_flags,
    add_folder_flags,
    add_scenario_flags,
    given_endpoint,
    given_scenario,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder_flags(parser)
    add_scenario_flags(parser)
    add_broker_flags(parser, "default: an embedded one", "default: a new one")
    accept_environment(parser)


def execute(args: argparse.Namespace) -> int:
    from cosim.launcher import run_scenario
    from cosim.results.folder import SUMMARY, choose_folder
    from cosim.results.terminal import print_run, progress_bar
    from cosim.supervision import on_stop_signals

    fill_from_environment(args)
    scenario = given_scenario(args)
    broker = given_endpoint(args, args.broker) if args.broker else None
    folder = choose_folder(args.out, args.results)
    try:
        with on_stop_signals(_interrupt), progress_bar() as progress:
            run = run_scenario(scenario, folder, broker=broker, name=args.run, progress=progress)
    except BaseException:
        if (folder / SUMMARY).exists():
            print(f"The run ended early. The steps so far are in {folder}", file=sys.stderr)
        raise
    print_run(run, as_json=args.json)
    return 0


def _interrupt() -> None:
    raise KeyboardInterrupt
