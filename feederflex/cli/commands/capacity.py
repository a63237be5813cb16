"""`feederflex capacity`: compute and prove a range for each DER node."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from feederflex.cli.flags.grid import (
    add_at_flag,
    add_capacity_flags,
    add_limit_flags,
    add_network_argument,
    given_grid,
)
from feederflex_base import InputError, RunError

if TYPE_CHECKING:
    from dso.capacities import Capacities


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_network_argument(parser)
    add = parser.add_argument
    add("--json", action="store_true", help="print one JSON document")
    add(
        "--out", type=Path, metavar="FILE", help="also write the ranges to a new .csv or .json file"
    )
    add("--plot", type=Path, metavar="FILE", help="draw ranges and voltage bounds, as PNG or SVG")
    add(
        "--duration",
        dest="duration_s",
        type=float,
        metavar="SECONDS",
        help="with --profile: how much of it to cover (default: a day, or all that is left)",
    )
    add_at_flag(parser)
    add_capacity_flags(parser)
    add_limit_flags(parser)


def execute(args: argparse.Namespace) -> int:
    from feederflex.scenario.intervals import all_capacities
    from feederflex.scenario.study import Study
    from feederflex.views.terminal.ranges import print_capacities, print_day

    settings = given_grid(args)
    _check_flags(args)
    study = Study(settings)
    intervals, interval_s = all_capacities(study, args.duration_s)

    if args.json or (interval_s is not None and not args.out and not sys.stdout.isatty()):
        _write(sys.stdout, intervals, interval_s, args.json)
    elif interval_s is None:
        print_capacities(study.network.name, intervals[0], settings.reactive)
    else:
        print_day(study.network.name, intervals, interval_s, args.out, settings.reactive)
    if args.out:
        try:
            with args.out.expanduser().open("x", encoding="utf-8", newline="") as file:
                _write(file, intervals, interval_s, args.out.suffix.lower() == ".json")
        except OSError as error:
            raise RunError(f"cannot write {args.out}: {error.strerror}.") from None
    if args.plot:
        from dso.voltage_bounds import voltage_bounds
        from feederflex.scenario.phases import three_phases
        from feederflex.views.pictures.ranges import plot_capacities

        problem = study.problem()
        bounds = voltage_bounds(problem, intervals[0], settings.no_worse)
        phases = three_phases(study, intervals[0])
        plot_capacities(args.plot, problem.feeder, intervals[0], bounds, phases)
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    """Before any work, so that none is lost."""
    if args.duration_s is not None and args.profile is None:
        raise InputError("--duration says how much of a profile to cover. Add --profile.")
    if args.duration_s is not None and not 0 < args.duration_s < float("inf"):
        raise InputError("--duration has to be a number of seconds above zero.")
    if args.plot:
        from feederflex.views.pictures.ranges import check_plot_path

        check_plot_path(args.plot)
    if args.out:
        out = args.out.expanduser()
        if out.suffix.lower() not in (".csv", ".json"):
            raise InputError(f"{out}: the ranges are CSV or JSON. End the name in .csv or .json.")
        if out.exists():
            raise InputError(f"{out} exists, and is not overwritten. Choose another --out.")
        if not out.parent.is_dir():
            raise InputError(f"{out}: the folder {out.parent} does not exist. Make it first.")


def _write(
    file: TextIO, intervals: "list[Capacities]", interval_s: float | None, as_json: bool
) -> None:
    from feederflex.results.ranges import json_text, write_table

    if as_json:
        file.write(json_text(intervals, interval_s))
    else:
        write_table(file, intervals, interval_s)
