"""A run in the terminal: a progress bar, and then a short table."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from cosim.results.folder import Run

# Heading, key in the summary, format, and whether the row shows when it is zero in every lane
_ROWS = (
    ("Steps with a violation", "violations", ",", True),
    ("Lowest voltage (pu)", "v_min_pu", ".4f", True),
    ("Highest voltage (pu)", "v_max_pu", ".4f", True),
    ("Highest loading", "max_loading", ".1%", False),
    ("Tracking error, RMS (MW)", "rmse_mw", ".3f", True),
    ("  within the range (MW)", "rmse_in_range_mw", ".3f", True),
    ("Energy injected (MWh)", "injected_mwh", ",.3f", True),
    ("Energy absorbed (MWh)", "absorbed_mwh", ",.3f", True),
    ("Regulation score", "score", ".2f", False),
    ("Load flows that failed", "failed_flows", ",", False),
    ("Steps that the strategy failed", "strategy_errors", ",", False),
)


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """On standard error, and only if that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("Computing the ranges", total=None)
        yield lambda done, total: progress.update(
            task, description="Steps", completed=done, total=total
        )


def print_run(run: Run, *, as_json: bool = False) -> None:
    summary = run.summary
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False))
        print(f"Results are in {run.folder}", file=sys.stderr)
        return
    speed = summary["speed"]
    pace = {None: "lock step", 1: "real time"}.get(speed) or f"{speed:g} times real time"
    print(
        f"{summary['network']}: {summary['steps']:,} steps of {summary['step_s']:g} s, in {pace}, "
        f"judged by {summary['engine']}"
    )
    for line in _offers(summary):
        print(line)
    Console(highlight=False).print(_table(summary["strategies"]))
    print(f"Results are in {run.folder}")


def _offers(summary: dict[str, Any]) -> Iterator[str]:
    proof = "certified" if summary["certified"] else f"NOT certified, method {summary['method']}"
    for name, offer in summary["aggregators"].items():
        whose = "Range" if len(summary["aggregators"]) == 1 else f"Range of {name}"
        passed = offer["steps_below"] + offer["steps_above"]
        yield f"{whose}: {offer['p_min_mw']:.3f} to {offer['p_max_mw']:.3f} MW ({proof})"
        yield f"Signal: {offer['signal']}, outside the range in {passed:,} steps"
    if summary["steps_without_ranges"]:
        yield f"No range was valid in {summary['steps_without_ranges']:,} steps"


def _table(lanes: dict[str, dict[str, Any]]) -> Table:
    table = Table("", box=box.SIMPLE_HEAD)
    for name in lanes:
        table.add_column(Text(name), justify="right", overflow="fold")
    for heading, key, form, always in _ROWS:
        values = [lane[key] for lane in lanes.values()]
        values = [value["total"] if isinstance(value, dict) else value for value in values]
        if always or any(values):
            cells = [Text("-" if value is None else format(value, form)) for value in values]
            for cell, value in zip(cells, values, strict=True):
                if key == "violations":
                    cell.stylize("bold red" if value else "bold green")
            table.add_row(heading, *cells)
    return table
