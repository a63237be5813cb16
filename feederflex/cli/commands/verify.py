"""`feederflex verify`: prove anyone's ranges, or find a dispatch that violates a limit."""

import argparse
import json
from pathlib import Path

from feederflex.cli.flags.grid import (
    add_at_flag,
    add_limit_flags,
    add_network_argument,
    add_profile_flags,
    given_grid,
    given_grid_flags,
)

EXIT_CODES = {"certified": 0, "violated": 1, "undecided": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit codes: 0 certified, 1 violated, 2 bad input, 3 undecided."
    add_network_argument(parser)
    parser.add_argument(
        "capacities",
        type=Path,
        metavar="CAPACITIES",
        help="JSON with a list `nodes`, or a table with the columns bus, p_min_mw and p_max_mw, "
        "or with each site's import_limit_kw and export_limit_kw. "
        "Every interval in it is verified, with --profile each against its own loads. Or "
        "the --state folder of a live DSO, or a day or a file in it",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    add_at_flag(parser)
    add_limit_flags(parser)
    add_profile_flags(parser)


def execute(args: argparse.Namespace) -> int:
    from feederflex.scenario.record import Record, is_record
    from feederflex.scenario.study import Study
    from feederflex.views.terminal.ranges import print_verification
    from feederflex.views.terminal.run import progress_bar

    path = args.capacities.expanduser()
    with progress_bar("Intervals") as progress:
        if progress:
            progress(0, 1)
        if is_record(path):
            record = Record(path, given_grid_flags(args))
            result = record.verify(progress)
            tool, has_profile = record.tool, record.has_profile
        else:
            study = Study(given_grid(args))
            result = study.verify(path, progress=progress)
            tool, has_profile = study.network.tool, study.profile is not None
    if args.json:
        print(json.dumps(result.as_json(), indent=2, allow_nan=False))
    else:
        print_verification(result, tool, has_profile)
    return EXIT_CODES[result.verdict]
