"""A run in the terminal: a progress bar, and then a short table.

`capacity` has the bar too, so the protocol's messages are imported only for the table.
"""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from feederflex.views.figures import NOT_CERTIFIED, pace, proof_label, span_mw


@contextmanager
def progress_bar(what: str = "Steps") -> Iterator[Callable[[int, int], None] | None]:
    """On standard error, and only if that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("Computing the ranges", total=None)
        yield lambda done, total: progress.update(
            task, description=what, completed=done, total=total
        )


def print_run(summary: dict[str, Any], folder: Path, report: Path, *, as_json: bool) -> None:
    from feederflex.views.lanes import score_note

    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False))
        print(f"Results are in {folder}", file=sys.stderr)
        return
    print(
        f"{summary['network']}: {summary['steps']:,} steps of {summary['step_s']:g} s, "
        f"in {pace(summary['speed'])}, judged by {summary['engine']}"
    )
    for line in _offers(summary):
        print(line)
    console = Console(highlight=False)
    for warning in _warnings(summary):
        console.print(Text(warning, "bold yellow"), soft_wrap=True)
    console.print(_table(summary["strategies"]))
    if note := score_note(summary["strategies"]):
        print(note)
    print(f"Results are in {folder}")
    if report.exists():
        print(f"For the pictures, open {report}")


def _offers(summary: dict[str, Any]) -> Iterator[str]:
    proof = proof_label(summary["certified"], summary["method"])
    for name, offer in summary["aggregators"].items():
        whose = f" of {name}" if len(summary["aggregators"]) > 1 else ""
        passed = offer["steps_below"] + offer["steps_above"]
        total = span_mw(offer["p_min_mw"], offer["p_max_mw"])
        yield f"Sum of the ranges{whose}: {total} ({proof})"
        yield f"Signal: {offer['signal']}, outside that sum in {passed:,} steps"


def _warnings(summary: dict[str, Any]) -> Iterator[str]:
    from feederflex.views.absences import absences_in_words, absences_of

    if summary["method"] and not summary["certified"]:
        yield NOT_CERTIFIED
    if summary["steps_without_ranges"]:
        yield f"No range was valid in {summary['steps_without_ranges']:,} steps."
    yield from absences_in_words(absences_of(summary), over=True)


def _table(lanes: dict[str, dict[str, Any]]) -> Table:
    from feederflex.views.lanes import VIOLATIONS, figure_rows

    table = Table("", box=box.SIMPLE_HEAD)
    for name in lanes:
        table.add_column(Text(name), justify="right", overflow="fold")
    for heading, figures in figure_rows(lanes):
        cells = [Text(figure) for figure in figures]
        if heading == VIOLATIONS:
            for cell, lane in zip(cells, lanes.values(), strict=True):
                cell.stylize("bold red" if lane["violations"] else "bold green")
        table.add_row(Text(heading), *cells)
    return table
