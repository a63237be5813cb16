"""`feederflex capacity --plot`: each node's range, and the voltage bounds that the proof gives."""

import io
import os
import warnings
from collections.abc import Mapping, Set
from dataclasses import dataclass
from pathlib import Path
from textwrap import wrap
from typing import TYPE_CHECKING, Any

import numpy as np

from feederflex.views.figures import (
    counted,
    decimals_for,
    phase_name,
    proof_label,
    span_mw,
    toward_zero,
)
from feederflex.views.pictures.style import BLUE, INK, ORANGE, VIOLATION, shortened
from feederflex_base import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

    from dso.capacities import Capacities
    from feederflex_base.arrays import Floats, Mask
    from grid_model.model import Model

SUFFIXES = ".png", ".svg"
MOST_NAMED = 40
"""More nodes than this are drawn without their names and figures."""

_TITLE: dict[str, Any] = {"x": 0.01, "ha": "left", "fontweight": "bold", "size": 11}
_SETTINGS = {
    "text.parse_math": False,  # a name may hold dollar signs
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "feederflex",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "grid.color": "#e8ebef",
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Phases:
    names: Mapping[str, Set[str]]
    """Of each phase's voltages."""
    unbalance_at_rest: float
    worst_unbalance: float
    """The largest that a search has found within the ranges."""
    tool: str


def check_plot_path(path: str | Path) -> None:
    """Raises InputError unless `plot_capacities` can write there."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a plot is PNG or SVG. End its name in .png or .svg.")
    try:
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Make it first.")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written. Choose another name for the plot.")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None


def plot_capacities(
    path: str | Path,
    feeder: "Model",
    capacities: "Capacities",
    bounds: "tuple[Floats, Floats] | None",
    phases: Phases | None = None,
) -> None:
    """`bounds` holds the lowest and the highest proved voltage of each feeder node, in pu."""
    import matplotlib
    from matplotlib.figure import Figure

    check_plot_path(path)
    path, count = Path(path).expanduser(), len(capacities.nodes)
    heights_in = [1.2 + 0.27 * count if count <= MOST_NAMED else 3.6]
    heights_in += [4.0] * (bounds is not None)
    remarks = [*([_unbalance(phases)] if phases else []), *capacities.notes]
    footer = [line for remark in remarks for line in wrap(_text(remark, 600), 140)]
    drawn = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():  # type: ignore[arg-type]
        # The bundled font lacks some scripts. An SVG keeps the text, for the viewer's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(10, sum(heights_in) + 0.4 + 0.16 * len(footer)))
        figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08)
        panels = figure.subfigures(len(heights_in), height_ratios=heights_in, squeeze=False).ravel()
        draw_ranges = _named_ranges if count <= MOST_NAMED else _many_ranges
        draw_ranges(panels[0].subplots(), capacities)
        colour = INK if capacities.certified else VIOLATION
        panels[0].suptitle(_title(capacities), color=colour, **_TITLE)
        if bounds is not None:
            _voltage_panels(panels[1], feeder, bounds, phases)
            title = "Proved voltage bounds, over every dispatch within these ranges"
            panels[1].suptitle(title, **_TITLE)
        if footer:
            figure.supxlabel("\n".join(footer), x=0.01, ha="left", ma="left", size=9)
        kind = path.suffix.lower().removeprefix(".")
        figure.savefig(
            drawn, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else {}
        )
    try:
        path.write_bytes(drawn.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None


def _title(capacities: "Capacities") -> str:
    proof = proof_label(capacities.certified, capacities.method)
    total = span_mw(capacities.p_min_mw, capacities.p_max_mw)
    what, whose = ("Ranges", "DER node") if capacities.at == "der" else ("Net power", "site")
    return f"{what} of {counted(len(capacities.nodes), whose)}: {total} in all ({proof})"


def _unbalance(phases: Phases) -> str:
    if not phases.worst_unbalance > 0:
        return "No unbalance was measured: it takes a bus with three phases, and a load flow."
    return (
        f"Worst unbalance found within these ranges by {phases.tool}: "
        f"{phases.worst_unbalance:.2%}, against {phases.unbalance_at_rest:.2%} at zero. "
        "The proof does not cover unbalance."
    )


def _fill(colour: str, capacities: "Capacities") -> dict[str, Any]:
    """Ranges without a proof are hatched."""
    if capacities.certified:
        return {"color": colour}
    return {"facecolor": "white", "edgecolor": colour, "hatch": "///"}


def _named_ranges(axes: "Axes", capacities: "Capacities") -> None:
    """A row for each node, with each end's value and the limit that sets it."""
    nodes, rows = capacities.nodes, np.arange(len(capacities.nodes))
    lower = [(node.p_min_mw, node.p_min_limit) for node in nodes]
    upper = [(node.p_max_mw, node.p_max_limit) for node in nodes]
    decimals = decimals_for(p_mw for p_mw, _ in lower + upper)
    for ends, colour, side in (lower, BLUE, -1), (upper, ORANGE, 1):
        axes.barh(rows, [p_mw for p_mw, _ in ends], height=0.62, **_fill(colour, capacities))
        for row, (p_mw, limit) in enumerate(ends):
            text = toward_zero(p_mw, decimals) + (f" ({_text(limit, 32)})" if limit else "")
            axes.annotate(
                text,
                (p_mw, row),
                xytext=(4 * side, 0),
                textcoords="offset points",
                size=8,
                ha="left" if side > 0 else "right",
                va="center",
            )
    low, high = min(lower)[0], max(upper)[0]
    letters = 10 + min(32, max(len(limit) for _, limit in lower + upper))
    share = 0.0075 * letters  # of the width, for the text on each side
    room = ((high - low) or 1.0) * share / (1 - 2 * share)
    axes.set(xlim=(low - room, high + room), ylim=(len(nodes) - 0.4, -0.6))
    axes.set(xlabel="Injection (MW)", ylabel="DER node")
    axes.set_yticks(rows, [_text(node.bus, 24) for node in nodes])
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.grid(axis="x")


def _many_ranges(axes: "Axes", capacities: "Capacities") -> None:
    ends = np.array([(node.p_min_mw, node.p_max_mw) for node in capacities.nodes])
    ends = ends[np.argsort(-ends[:, 1], kind="stable")]
    edges = np.arange(len(ends) + 1) + 0.5
    axes.stairs(ends[:, 1], edges, fill=True, label="upper end", **_fill(ORANGE, capacities))
    axes.stairs(ends[:, 0], edges, fill=True, label="lower end", **_fill(BLUE, capacities))
    axes.set(xlabel="DER nodes, by their upper end", ylabel="Injection (MW)")
    axes.margins(x=0.01)
    usual = float(np.quantile(np.abs(ends), 0.9))
    if 0 < 10 * usual < np.abs(ends).max():  # a few large nodes would flatten the rest
        linear = 10.0 ** np.ceil(np.log10(usual))
        axes.set_yscale("symlog", linthresh=linear)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylabel(f"Injection (MW), logarithmic beyond ±{linear:g}")
    axes.legend(loc="upper right", ncols=2)
    axes.grid(axis="y")


def _voltage_panels(
    figure: "SubFigure", feeder: "Model", bounds: "tuple[Floats, Floats]", phases: Phases | None
) -> None:
    """One for each phase, side by side and on one scale."""
    shown = {"": np.ones(len(feeder.names), bool)}
    if phases:
        shown = {phase_name(p): np.isin(feeder.names, list(own)) for p, own in phases.names.items()}
    shown = {title: chosen for title, chosen in shown.items() if chosen.any()}
    row = figure.subplots(1, len(shown), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, chosen) in zip(row, shown.items(), strict=True):
        _voltage_bounds(axes, feeder, chosen, *bounds)
        axes.set_title(title.capitalize(), size=10)
    row[0].set_ylabel("Voltage (pu)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _voltage_bounds(
    axes: "Axes", feeder: "Model", chosen: "Mask", lowest: "Floats", highest: "Floats"
) -> None:
    """Each bound over the depth of its nodes, with a line to the next one toward the source."""
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    (parent, depth), small = feeder.outline(), np.count_nonzero(chosen) < 300
    linked = chosen & (parent >= 0) & chosen[parent]
    branches = np.column_stack([parent, np.arange(len(parent))])[linked]
    for name, bound, colour, side in ("highest", highest, ORANGE, 1), ("lowest", lowest, BLUE, -1):
        points = np.column_stack([depth, bound])
        lines = LineCollection(list(points[branches]), colors=colour, label=f"{name} voltage")
        lines.set_linewidth(1.2 if small else 0.4)
        axes.add_collection(lines)
        dots = points[chosen if small else chosen & ~linked]
        axes.plot(*dots.T, "o", color=colour, markersize=3 if small else 0.8)
        node = int(np.argmax(np.where(chosen, side * bound, -np.inf)))
        axes.plot(*points[node], "o", color=INK, markerfacecolor="none")
        axes.annotate(
            f"{bound[node]:.4f} pu at {_text(feeder.names[node], 32)}",
            tuple(points[node]),
            xytext=(0, 7 * side),
            textcoords="offset points",
            ha="right" if 2 * depth[node] > depth.max() else "left",
            va="bottom" if side > 0 else "top",
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8},
        )
    _limits(axes, feeder)
    axes.autoscale()
    axes.margins(x=0.02, y=0.14)
    axes.set(xlabel="Distance from the source (branches)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid()


def _limits(axes: "Axes", feeder: "Model") -> None:
    """Where nodes have limits of their own, the tightest and the widest."""
    levels: set[float] = set()
    for limit in feeder.v_min, feeder.v_max:
        stated = feeder.voltage_pu(limit)[(limit > 0) & np.isfinite(limit)].round(6).tolist()
        levels |= {min(stated), max(stated)} if stated else set()
    name = "limits" if len(levels) <= 2 else "tightest and widest limits"
    for position, level in enumerate(sorted(levels)):
        label = None if position else name
        axes.axhline(level, color=VIOLATION, linestyle="--", linewidth=1, label=label)


def _text(name: str, longest: int) -> str:
    """XML has no place for control characters."""
    return "".join(sign if sign.isprintable() else "?" for sign in shortened(name, longest))
