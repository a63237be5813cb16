"""The feeder at one step: buses coloured by voltage, and branches by loading."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cosim.pictures.scene import Site
from cosim.pictures.style import INK, VIOLATION, Chart, chart, numbers, plain
from protocol.parts import LaneSnapshot

Trace = dict[str, Any]

# ColorBrewer's red-yellow-blue and purples, which colour-blind readers can tell apart
VOLTAGE_COLOURS = "#313695", "#4575b4", "#abd9e9", "#e9e9d8", "#fdae61", "#d73027", "#a50026"
_LOADING_STYLES = (
    ("below 50 %", "#b9bfc8", 1.0),
    ("50 to 80 %", "#9e7fc8", 1.8),
    ("80 to 100 %", "#54278f", 2.6),
    ("overloaded", VIOLATION, 4.0),
)
MOST_LABELS = 16
MOST_BRANCH_HOVERS = 400
"""On a larger feeder, only the most loaded branches answer the pointer."""


def map_chart(site: Site, snapshot: LaneSnapshot) -> Chart:
    count = len(site.feeder.buses)
    size = float(np.clip(90 / count**0.5, 3.5, 11))
    hidden = {"visible": False}
    same_scale = {"scaleanchor": "x"} if site.places.geographic else {}
    return chart(
        [
            *_branches(site, snapshot, width=1.6 if count < 300 else 1.0),
            _branch_hovers(site, snapshot),
            _buses(site, snapshot, size),
            *_landmarks(site, snapshot, size),
        ],
        height=360 if count < 300 else 520,
        xaxis=hidden,
        yaxis=hidden | same_scale,
        margin={"l": 4, "r": 4, "t": 28, "b": 4},
        hovermode="closest",
        meta="map",
    )


def _branches(site: Site, snapshot: LaneSnapshot, width: float) -> Iterator[Trace]:
    """One trace for each class of loading, so that the size of the feeder costs little."""
    loadings = np.nan_to_num(np.array(snapshot.loadings, float))
    classes = np.digitize(loadings, [0.5, 0.8]) + site.overloaded(snapshot)
    ends = _ends(site)
    x, y = site.places.x[ends], site.places.y[ends]
    if not site.places.geographic:  # down from the parent, and then across
        parent_first = np.argsort(x, axis=1, kind="stable")
        x = np.take_along_axis(x, parent_first, axis=1)[:, [0, 0, 1]]
        y = np.take_along_axis(y, parent_first, axis=1)[:, [0, 1, 1]]
    for rank, (name, colour, weight) in enumerate(_LOADING_STYLES):
        chosen = classes == rank
        breaks = np.full((np.count_nonzero(chosen), 1), np.nan)
        yield {
            "name": name,
            "x": numbers(np.hstack([x[chosen], breaks]).ravel().tolist()),
            "y": numbers(np.hstack([y[chosen], breaks]).ravel().tolist()),
            "mode": "lines",
            "line": {"color": colour, "width": width * weight},
            "hoverinfo": "skip",
            "showlegend": bool(loadings.any()),
            "legendrank": 2000 + rank,
        }


def _branch_hovers(site: Site, snapshot: LaneSnapshot) -> Trace:
    loadings = np.array(snapshot.loadings, float)
    chosen = np.argsort(-loadings)[: min(MOST_BRANCH_HOVERS, np.isfinite(loadings).sum())]
    ends = _ends(site)[chosen]
    x, y = site.places.x[ends], site.places.y[ends]
    if not site.places.geographic:
        y = np.take_along_axis(y, x.argmax(axis=1)[:, None], axis=1)
    labels = [plain(site.feeder.branches[branch].label) for branch in chosen.tolist()]
    return {
        "name": "branches",
        "x": numbers(x.mean(axis=1).tolist()),
        "y": numbers(y.mean(axis=1).tolist()),
        "text": labels,
        "customdata": numbers((100 * loadings[chosen]).tolist(), 1),
        "mode": "lines",
        "line": {"width": 0},
        "hovertemplate": "%{text}<br>%{customdata:.1f} % of its rating<extra></extra>",
        "showlegend": False,
    }


def _buses(site: Site, snapshot: LaneSnapshot, size: float) -> Trace:
    voltages_pu = np.array(snapshot.voltages_pu, float)
    low, high = max(site.lower_limits, default=0.95), min(site.upper_limits, default=1.05)
    low, high = (low, high) if low < high else (0.95, 1.05)
    # The most extreme come last, and so lie on top.
    order = np.argsort(np.abs(voltages_pu - (low + high) / 2), kind="stable").tolist()
    shares = np.linspace(0, 1, len(VOLTAGE_COLOURS)).tolist()
    marker = {
        "size": size,
        "color": numbers(voltages_pu[order].tolist()),
        "colorscale": [list(stop) for stop in zip(shares, VOLTAGE_COLOURS, strict=True)],
        "cmin": low,
        "cmax": high,
        "line": {"color": "#6b7480", "width": 0.6 if size > 4 else 0},
        "colorbar": {"title": {"text": "Voltage (pu)", "side": "right"}}
        | {"thickness": 10, "outlinewidth": 0, "len": 0.8, "xpad": 4},
    }
    hover = "%{text}<br>%{marker.color:.4f} pu<extra></extra>"
    if not snapshot.converged:
        marker, hover = {"size": size, "color": "#b9bfc8"}, "%{text}<extra></extra>"
    return _points(site, "buses", order, marker) | {
        "text": [site.bus_labels[bus] for bus in order],
        "hovertemplate": hover,
        "showlegend": False,
    }


def _landmarks(site: Site, snapshot: LaneSnapshot, size: float) -> Iterator[Trace]:
    skip = {"hoverinfo": "skip"}
    outside = np.flatnonzero(site.buses_outside(snapshot)).tolist()
    cross = {"symbol": "x-thin", "size": size + 1, "line": {"color": INK, "width": size / 7}}
    yield _points(site, "outside its limits", outside, cross) | skip | {"legendrank": 1500}

    sources = [position for position, bus in enumerate(site.feeder.buses) if bus.source]
    square = {"symbol": "square-open", "size": 15, "color": INK, "line": {"width": 2}}
    yield _points(site, "source", sources, square) | skip

    buses = [node.feeder_bus for node in site.nodes]
    few = len(buses) <= MOST_LABELS
    ring = {"symbol": "circle-open", "color": INK, "size": size + (7 if few else 2.5)}
    ring["line"] = {"width": 1.5 if few else 0.4}
    voltages_pu = [snapshot.voltages_pu[bus] for bus in buses]
    yield _points(site, "DER node", buses, ring) | {
        "mode": "markers+text" if few else "markers",
        "text": [plain(node.bus, 14) for node in site.nodes] if few else "",
        "textposition": "bottom center",
        "textfont": {"size": 11},
        "hovertext": [
            f"{plain(node.bus)}<br>{'no load flow' if v_pu is None else f'{v_pu:.4f} pu'}"
            f"<br>DER at {p_mw:.4g} MW"
            for node, v_pu, p_mw in zip(site.nodes, voltages_pu, snapshot.p_mw, strict=True)
        ],
        "hovertemplate": "%{hovertext}<extra></extra>",
    }


def _points(site: Site, name: str, buses: Iterable[int], marker: dict[str, Any]) -> Trace:
    chosen = np.fromiter(buses, np.intp)
    return {
        "name": name,
        "x": numbers(site.places.x[chosen].tolist()),
        "y": numbers(site.places.y[chosen].tolist()),
        "mode": "markers",
        "marker": marker,
    }


def _ends(site: Site) -> Any:
    ends = [(branch.from_bus, branch.to_bus) for branch in site.feeder.branches]
    return np.array(ends, np.intp).reshape(-1, 2)
