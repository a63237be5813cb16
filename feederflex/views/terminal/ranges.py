"""Ranges and their verdicts in the terminal."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import get_args

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from dso.capacities import Capacities, NodeRange
from dso.verification import At, Reach, Verdict, Verification
from feederflex.views.figures import proof_label, span_mw
from feederflex_base.errors import listed
from feederflex_base.times.anchor import utc_text

_WIDTH_IN_A_PIPE = 200
_MOST_LISTED = 30
_K = "k = q/p"
_OF_A_PART = {"certified": "proved"}


def print_capacities(network: str, capacities: Capacities, scheme: str = "upf") -> None:
    proof = proof_label(capacities.certified, capacities.method)
    proof += "" if capacities.certified else f", verdict: {capacities.verdict}"
    print(f"{network}: {span_mw(capacities.p_min_mw, capacities.p_max_mw)} in all ({proof})")
    _print_kind(capacities.at)
    nodes, has_k = capacities.nodes, scheme == "qcon"
    headings: list[str | Column] = [
        "bus",
        *_ends(),
        *[_right(_K)] * has_k,
        "lower end set by",
        "upper end set by",
    ]
    _print(
        headings,
        [
            (
                n.bus,
                *_mw(n.p_min_mw, n.p_max_mw),
                *[_ratios([n])] * has_k,
                n.p_min_limit,
                n.p_max_limit,
            )
            for n in nodes
        ],
    )
    if (found := capacities.verification) and found.dispatch:
        print(f"This dispatch violates ({found.limit}):", *_dispatch(found), sep="\n")
    _print_controls([capacities])


def print_day(
    network: str,
    intervals: Sequence[Capacities],
    interval_s: float,
    out: Path | None,
    scheme: str = "upf",
) -> None:
    certified, has_k = sum(each.certified for each in intervals), scheme == "qcon"
    print(f"{network}: {len(intervals)} intervals of {interval_s:g} s, {certified} certified")
    _print_kind(intervals[0].at)
    _print(
        ["start_s", *_ends(), *[_right(_K)] * has_k, "verdict"],
        [
            (
                f"{index * interval_s:.10g}",
                *_mw(each.p_min_mw, each.p_max_mw),
                *[_ratios(each.nodes)] * has_k,
                each.verdict,
            )
            for index, each in enumerate(intervals)
        ],
    )
    for index, each in enumerate(intervals):
        if (found := each.verification) and found.dispatch:
            heading = f"In interval {index}, this dispatch violates ({found.limit}):"
            print(heading, *_dispatch(found), sep="\n")
            break
    _print_controls(intervals)
    print(
        f"Each node's ranges are in {out}" if out else "For each node's ranges, add --out day.csv"
    )


def print_verification(result: Verification, tool: str, has_profile: bool) -> None:
    when = ""
    if result.interval is not None:
        when = f"in interval {result.interval} ({_span(result.start_s or 0, result.end_s or 0)}), "
    if result.verdict == "certified":
        if result.intervals:
            loads = "each with its own loads" if has_profile else "with the network's own loads"
            when = f"in all {len(result.intervals)} intervals, {loads}, "
        held = ", with those that are violated today held at that value" if result.notes else ""
        print(f"certified: {when}every combination in these ranges keeps every limit{held}.")
        _print_reach([each.controls for each in result.intervals or [result]])
    elif result.verdict == "violated":
        heading = f"violated: {when}{result.finding(tool)}, under this dispatch:"
        print(heading, *_dispatch(result), *_history(result), sep="\n")
    else:
        print(f"undecided: {when}{result.finding(tool)}.")
        if result.gap is not None:
            print(f"The proof leaves room to pass it by {result.amount(result.gap)}.")
        if result.excess is not None:
            side = "passes it by" if result.excess > 0 else "stays inside it by"
            print(f"The worst dispatch found {side} {result.amount(abs(result.excess))}.")
        print("Slightly smaller ranges may be provable: see `feederflex capacity`.")
    _print_kind(result.at)
    if result.verdict != "certified":
        for verdict in get_args(Verdict):
            if found := [
                each.interval or 0 for each in result.intervals if each.verdict == verdict
            ]:
                # Only the first line may read as the verdict on the whole file.
                print(f"  {listed_intervals(found)}: {_OF_A_PART.get(verdict, verdict)}")


def _print_kind(at: At | None) -> None:
    if at == "connection":
        print("Powers are each site's net power at its connection point. Import is negative.")


def listed_intervals(indices: Sequence[int]) -> str:
    """Such as "intervals 0-51, 60"."""
    indices = sorted(set(indices))
    groups = groupby(enumerate(indices), key=lambda pair: pair[1] - pair[0])
    runs = [[index for _, index in group] for _, group in groups]
    spans = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return f"interval{'s' * (len(indices) > 1)} {spans}"


def _span(start_s: float, end_s: float) -> str:
    """No profile is thirty years long, so such times are Unix times from a DSO's record."""
    if 1e9 < start_s < end_s < 2**34:
        return f"{utc_text(start_s)} to {utc_text(end_s)}"
    return f"{start_s:.10g} to {end_s:.10g} s"


def _print_controls(intervals: Sequence[Capacities]) -> None:
    """The cost is that of the means over the intervals in which fixed taps allow ranges too."""
    if not _print_reach([each.controls for each in intervals]):
        return
    pairs = [(each, each.with_fixed_taps) for each in intervals if each.with_fixed_taps]
    if not pairs:
        print("With --taps fixed there would be no ranges to compare with.")
        return
    own, fixed = (
        [fmean(each.p_min_mw for each in side), fmean(each.p_max_mw for each in side)]
        for side in zip(*pairs, strict=True)
    )
    lost = 1 - (own[1] - own[0]) / (fixed[1] - fixed[0]) if fixed[1] > fixed[0] else 0.0
    mean = f", as the mean of {len(pairs)} intervals" if intervals[1:] else ""
    print(
        f"With --taps fixed: {span_mw(*fixed)}{mean}. "
        f"The controls' moves {'cost' if lost >= 0 else 'add'} {abs(100 * lost):.0f} % of that."
    )


def _print_reach(intervals: Sequence[Sequence[Reach]]) -> bool:
    """Whether there is any. With several intervals, all that they reach between them."""
    rows = []
    for own in zip(*filter(None, intervals), strict=True):
        lowest, highest = min(each.lowest for each in own), max(each.highest for each in own)
        span = " to ".join(f"{end:.4g}" for end in sorted({lowest, highest}))
        rows.append((own[0].name, f"{own[0].settled:.4g}", span))
    if rows:
        _print(["control", _right("settles at"), _right("can reach")], rows)
    return bool(rows)


def _history(found: Verification) -> list[str]:
    if not found.positions:
        return []
    places = listed([f"{name} at {at:.4g}" for name, at in found.positions.items()], _MOST_LISTED)
    if not found.before:
        return [f"It meets {places}."]
    if found.before[1:]:
        return [f"It meets {places}, after {len(found.before)} dispatches that --json lists."]
    earlier = _dispatch(Verification("violated", dispatch=found.before[0]))
    return [f"It meets {places}, where this one before it leaves them:", *earlier]


def _dispatch(found: Verification) -> list[str]:
    rows = [f"  {p_mw:12.6f} MW at {bus}" for bus, p_mw in (found.dispatch or {}).items()]
    if len(rows) > _MOST_LISTED:
        rows[_MOST_LISTED:] = [f"  and {len(rows) - _MOST_LISTED} more, which --json lists"]
    if found.extra_load:
        rows.append(f"with other loads at {len(found.extra_load)} buses, which --json lists.")
    return rows


def _ratios(nodes: Sequence[NodeRange]) -> str:
    ratios = [round(node.q_per_p, 4) + 0.0 for node in nodes]
    return " to ".join(f"{ratio:.4f}" for ratio in sorted({min(ratios), max(ratios)}))


def _right(heading: str) -> Column:
    return Column(heading, justify="right", no_wrap=True)


def _ends() -> tuple[Column, ...]:
    return _right("p_min_mw"), _right("p_max_mw")


def _mw(*values: float) -> list[str]:
    return [f"{value:.6f}" for value in values]


def _print(headings: Sequence[str | Column], rows: Sequence[Sequence[str]]) -> None:
    columns = (
        Column(each, overflow="fold") if isinstance(each, str) else each for each in headings
    )
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(highlight=False)
    console.width = console.width if console.is_terminal else _WIDTH_IN_A_PIPE
    console.print(table)
