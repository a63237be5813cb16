"""The panels that the dashboard and the report have in common."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from feederflex.views.absences import role_title, run_time
from feederflex.views.figures import (
    NOT_CERTIFIED,
    counted,
    figure,
    phase_name,
)
from feederflex.views.lanes import busiest_controls, figure_rows, score_note
from feederflex.views.pictures.feeder_map import map_chart, phase_key
from feederflex.views.pictures.markup import Html, joined, table, tag
from feederflex.views.pictures.nodes import NodeView
from feederflex.views.pictures.scene import Moment, Scene
from feederflex.views.pictures.style import Chart
from feederflex.views.pictures.timelines import (
    loading_chart,
    phase_chart,
    position_chart,
    tracking_chart,
    unbalance_chart,
    voltage_chart,
)
from feederflex.views.pictures.verdict import caveats, lane_card, step_in_words, verdict
from protocol.history import OPERATIONS

_NOTHING = Html("")


@dataclass(frozen=True)
class Panel:
    name: str
    text: Html
    chart: Chart | None = None
    table: Html = _NOTHING
    kind: str = "half"
    """Its class in page.css: "half" or "wide" for a box, and "bare" for the page's own text."""


def heading(title: str, caption: str = "") -> Html:
    return joined([tag("h2", title), tag("p", caption, class_="note") if caption else ""])


def notices(texts: Iterable[str]) -> Html:
    return joined(tag("p", text, class_="notice") for text in texts)


def opening(scene: Scene, warnings: Iterable[str], certificate: Html, remark: str = "") -> Panel:
    """`remark` goes on each lane's card."""
    cards = [*(lane_card(scene, name, remark) for name in scene.lanes), certificate]
    alarm = tag("p", NOT_CERTIFIED, class_="notice alarm") if scene.unproved else ""
    text = [verdict(scene), alarm, notices([*warnings, *caveats(scene)])]
    text.append(tag("div", *cards, id="cards"))
    return Panel("verdict", joined(text), kind="bare")


def timelines(scene: Scene) -> Iterator[Panel]:
    history = scene.history
    if not history.end_step:
        return
    thinned = f" Thinned to the extremes of every {history.width:,} steps." * history.thinned
    caption = "Inside the sum of the ranges, a lane can still violate"
    caption += " if a node leaves its own." if scene.certified else " a limit."
    yield Panel(
        "tracking", heading("Signal and delivery", caption + thinned), tracking_chart(scene)
    )
    caption = "The highest and the lowest bus" + (", on any phase." if scene.phases else ".")
    if max(len(scene.site.lower_limits), len(scene.site.upper_limits)) > 1:
        caption += " Limits differ by bus: the tightest and the widest are drawn."
    if any(lane["violations"] for lane in scene.lanes.values()):
        caption += " Ticks below mark steps with any violation."
    yield Panel("voltage", heading("Voltage envelope", caption), voltage_chart(scene))
    yield from _phases(scene)
    if scene.has_ratings:
        caption = "The most loaded line or transformer."
        caption += " An overload counts as no violation here." * (not scene.site.feeder.thermal)
        text = heading("Loading", caption)
        yield Panel("loading", text, loading_chart(scene), kind="wide")
    yield from _controls(scene)


def maps(scene: Scene, which: str) -> Iterator[Panel]:
    """`which` says what the scene's moments are, such as "worst step"."""
    for number, (lane, moment) in enumerate(scene.moments.items(), 1):
        key = [Html("<br>"), phase_key(scene.site)] * bool(scene.phases)
        text = heading(f"{lane}, {which}", joined([step_in_words(moment.snapshot), *key]))
        is_odd_one = number == len(scene.moments) and number % 2
        chart = map_chart(scene.site, moment.snapshot)
        yield Panel(f"map-{number}", text, chart, kind="wide" if is_odd_one else "half")


def nodes(scene: Scene, which: str) -> Iterator[Panel]:
    """A setpoint is only shown against the ranges that were valid at its step."""
    groups = _by_ranges(scene.moments)
    for number, moments in enumerate(groups, 1):
        view = NodeView(scene, moments)
        whose = "each lane" if len(groups) == 1 else ", ".join(moments)
        kind, caption = "half" if view.is_small else "wide", f"At the {which} of {whose}."
        if passing := view.cut_off[1]:
            caption += f" The axis cuts off {counted(passing, 'far larger node')}."
        text = heading("Ranges and setpoints", caption)
        yield Panel(f"ranges-{number}", text, view.chart(), kind=kind)
        caption = "Rounded toward zero. ▲ ▼ mark a setpoint outside its range."
        text = heading("DER nodes" + ", ranges NOT certified" * view.unproved, caption)
        yield Panel(f"nodes-{number}", text, table=view.table(), kind=kind)


def strategies(scene: Scene) -> Panel:
    rows = ([title, *cells] for title, cells in figure_rows(scene.lanes))
    figures = table(["", *scene.lanes], rows, "strategies")
    note = tag("p", score_note(scene.lanes), class_="note bad")
    return Panel("strategies", heading("Strategies"), table=joined([figures, note]))


def absences(scene: Scene) -> Iterator[Panel]:
    if not scene.absences:
        return
    caption = "In run time. A device goes to zero once its command or its range has run out."
    rows = (
        [role_title(each.role, each.name), run_time(each.from_s)]
        + (
            ["the end" if scene.over else "now", "-"]
            if each.until_s is None
            else [run_time(each.until_s), run_time(each.until_s - each.from_s)]
        )
        for each in sorted(scene.absences, key=lambda each: each.from_s)
    )
    away = table(["Who", "From", "Until", "For"], rows)
    yield Panel("absences", heading("Who was away", caption), table=away, kind="wide")


def _phases(scene: Scene) -> Iterator[Panel]:
    for number, phase in enumerate(scene.phases, 1):
        text = heading(f"Voltage of {phase_name(phase)}", "The highest and the lowest bus.")
        yield Panel(f"phase-{number}", text, phase_chart(scene, phase))
    if scene.phases:
        caption = "Negative over positive sequence voltage. The ranges do not limit it."
        kind = "half" if len(scene.phases) % 2 else "wide"
        text = heading("Worst unbalance", caption)
        yield Panel("unbalance", text, unbalance_chart(scene), kind=kind)


def _controls(scene: Scene) -> Iterator[Panel]:
    names = busiest_controls(scene.lanes)
    for number, name in enumerate(names, 1):
        counts = (
            f"{figure(figures.get(f'{OPERATIONS}_{name}'), ',.0f')} in {lane}"
            for lane, figures in scene.lanes.items()
        )
        text = heading(f"Position of {name}", f"Operations: {', '.join(counts)}.")
        kind = "wide" if number == len(names) and number % 2 else "half"
        yield Panel(f"control-{number}", text, position_chart(scene, name), kind=kind)


def _by_ranges(moments: dict[str, Moment]) -> list[dict[str, Moment]]:
    ranges: list[object] = []
    groups: dict[int, dict[str, Moment]] = {}
    for lane, moment in moments.items():
        ranges.append(moment.capacities and moment.capacities.nodes)
        groups.setdefault(ranges.index(ranges[-1]), {})[lane] = moment
    return list(groups.values())
