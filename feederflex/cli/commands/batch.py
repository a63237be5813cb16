"""`feederflex batch`: compute and prove the ranges of many feeders."""

import argparse
import sys
from collections import Counter
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from feederflex_base import InputError, RunError
from feederflex_base.errors import listed

if TYPE_CHECKING:
    from feederflex.batch.jobs import Outcome
    from feederflex.batch.runner import Batch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="a table with a row for each feeder: name, network, der and any other key of [grid]",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="for NAME.json and summary.csv; the same folder again resumes the batch",
    )
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="feeders at a time (default: one for each core, or each thread of the cluster)",
    )
    add("--scheduler", metavar="ADDRESS", help="compute on the Dask cluster of this scheduler")
    add(
        "--timeout",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="how long to wait for the scheduler, or for it to have a worker (default: 30)",
    )


def execute(args: argparse.Namespace) -> int:
    from feederflex.batch.folder import SUMMARY, Folder
    from feederflex.batch.runner import Batch
    from feederflex.batch.table import read_feeders

    _check_flags(args)
    feeders, folder = read_feeders(args.file.expanduser()), Folder(args.out.expanduser())
    with folder.held(each.name for each in feeders):
        batch = Batch(feeders, folder)
        try:
            _run(batch, args)
        finally:
            _print_totals(batch, folder.path)
    if failed := [name for name, each in batch.outcomes.items() if each.status != "done"]:
        raise RunError(
            f"no ranges for {listed(failed)}. {folder.path / SUMMARY} gives the reasons."
        )
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    if args.jobs is not None and args.jobs < 1:
        raise InputError("--jobs has to be 1 or more.")
    if not 0 < args.timeout < float("inf"):
        raise InputError("--timeout has to be a number of seconds above zero.")
    if args.scheduler is not None and not args.scheduler.strip():
        raise InputError("--scheduler is empty. Give an address, such as tcp://127.0.0.1:8786.")


def _run(batch: "Batch", args: argparse.Namespace) -> None:
    from feederflex.batch.executors import cluster, local
    from feederflex.launch.supervision import on_stop_signals
    from feederflex.views.terminal.run import progress_bar

    total = len(batch.outcomes)
    before = total - len(batch.left)
    numbers = count(before + 1)
    workers = (
        cluster(args.scheduler, args.jobs, args.timeout) if args.scheduler else local(args.jobs)
    )
    with on_stop_signals(_interrupt), progress_bar("Feeders") as progress:

        def tell(name: str, outcome: "Outcome") -> None:
            number = next(numbers)
            # Not through logging, which would write into the bar.
            for warning in outcome.warnings:
                print(f"warning: {name}: {warning}", file=sys.stderr)
            print(f"[{number}/{total}] {name}: {_in_words(outcome)}", file=sys.stderr)
            if progress:
                progress(number, total)

        if progress:
            progress(before, total)
        batch.run(workers, tell)


def _interrupt() -> None:
    raise KeyboardInterrupt


def _in_words(outcome: "Outcome") -> str:
    if outcome.status != "done":
        return f"failed: {outcome.reason}"
    words = f"{outcome.verdict}, {outcome.p_min_mw:.4g} to {outcome.p_max_mw:.4g} MW"
    return words + (f" in the worst of {outcome.intervals} intervals" * (outcome.intervals != 1))


def _print_totals(batch: "Batch", folder: Path) -> None:
    outcomes = batch.outcomes.values()
    counts = Counter(each.verdict or each.status for each in outcomes)
    words = ", ".join(f"{number:,} {kind}" for kind, number in sorted(counts.items()))
    print(f"Feeders: {words}.", end="")
    if before := len(outcomes) - len(batch.left):
        print(f" Done before: {before:,}.", end="")
    if warned := sum(bool(each.warnings) for each in outcomes):
        print(f" With warnings: {warned:,}.", end="")
    print(f"\nResults are in {folder}" + ". The same command goes on." * ("pending" in counts))
