"""`feederflex grid`"""

import argparse
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from feederflex.cli.flags.role import add_role_flags, given_role
from feederflex.cli.flags.run import add_folder_flags

GRACE_S = 30.0
"""Time to finish the run's folder."""
PROGRESS_EVERY_S = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder_flags(parser)
    add_role_flags(parser)


def execute(args: argparse.Namespace) -> int:
    scenario, wire = given_role(args, GRACE_S)

    from feederflex.results.folder import REPORT, choose_folder
    from feederflex.scenario.setups.fleet import load_signals

    # What is quick to check comes before the import of pandapower.
    folder = choose_folder(args.out, args.results)
    signals = {} if scenario.run.live else load_signals(scenario)

    from feederflex.launch.supervision import run_service
    from feederflex.results.report import report_afterwards
    from feederflex.scenario.setups.grid import folder_recorder, grid_setup, rehearsal
    from feederflex.scenario.study import Study
    from feederflex.views.terminal.run import print_run
    from grid_sim.observer import observe_live_run
    from grid_sim.service import serve_grid

    study = Study(scenario.grid_settings)
    if scenario.run.live:
        service = observe_live_run(wire, partial(rehearsal, scenario, study, folder, wire.run))
    else:
        setup = grid_setup(scenario, study, signals)
        progress = _progress_for_launcher() if args.supervised else None
        service = serve_grid(
            wire, setup, folder_recorder(folder, scenario, setup, wire.run, progress)
        )
    with report_afterwards(folder):
        summary = run_service(service)
    if not args.supervised:
        print_run(summary, folder, folder / REPORT, as_json=args.json)
    return 0


def _progress_for_launcher() -> Callable[[int, int], None]:
    """A line for each step would wake it a thousand times a second."""
    due_s = 0.0

    def tell(steps: int, planned: int) -> None:
        nonlocal due_s
        if steps == planned or time.monotonic() >= due_s:
            due_s = time.monotonic() + PROGRESS_EVERY_S
            with suppress(BrokenPipeError):  # it was killed, and the folder still needs closing
                print(steps, planned, flush=True)

    return tell
