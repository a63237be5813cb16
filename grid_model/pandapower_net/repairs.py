"""Repair what has one clear meaning, refuse what the model lacks, and say all of it by name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.create import create_ext_grid, create_switches

from feederflex_base import InputError
from feederflex_base.errors import listed
from grid_model.pandapower_net import topology
from grid_model.pandapower_net.checks import NUMBERS
from grid_model.pandapower_net.elements import (
    BRANCH_ENDS,
    SWITCHED_TABLES,
    Elements,
    joins_levels,
    rated_currents_ka,
)
from grid_model.pandapower_net.generators import read_generators
from grid_model.pandapower_net.load_shares import WAS_LINE, dependent_loads
from grid_model.pandapower_net.stand_ins import NEGLIGIBLE_PU, stated_impedances
from grid_model.pandapower_net.switching import Switchable

_UNSUPPORTED = {
    "xward": "an extended ward has a source inside. Replace it by a ward, an impedance and a gen",
    "dcline": "the model has no DC links. Replace it by a load and an sgen",
    **dict.fromkeys(
        ("svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc"),
        "it controls a voltage or a flow. Replace it by a shunt or an sgen",
    ),
    "tcsc": "it controls a flow. Replace it by an impedance",
    **dict.fromkeys(
        ("bus_dc", "line_dc", "load_dc", "source_dc"), "the model has no DC grids. Remove it"
    ),
}
_NO_ELEMENTS = {"controller", "protection"}


def repair(net: Any, elements: Elements, source: str, *, quiet: bool = False) -> list[str]:
    """Change `net` in place, and return a note for each change. None alters a voltage or a current.

    With `quiet`, branches without impedance are taken as meant, and are not reported.
    """
    _refuse_unsupported(net, elements, source)
    notes = [*_slack_generators(net, elements), *_cut_off_buses(net, elements, source)]
    _refuse_lines_across_levels(net, elements, source)
    _refuse_switches_across_levels(net, elements, source)
    _refuse_impossible_transformers(net, elements, source)
    if not quiet:
        notes += _missing_impedances(net, elements)
    _fuse_ideal_lines(net)
    notes += read_generators(net, elements, source)
    return [*notes, *_bands_without_width(net, elements)]


def _refuse_unsupported(net: Any, elements: Elements, source: str) -> None:
    for table, frame in net.items():
        if table in NUMBERS or table in _NO_ELEMENTS or not _holds_elements(table, frame):
            continue
        active = (
            frame.index[frame.in_service.astype(bool)] if "in_service" in frame else frame.index
        )
        if len(active):
            why = _UNSUPPORTED.get(table, "this kind of element is unknown. Remove its table")
            known_buses = "bus" not in frame or frame.bus.isin(net.bus.index).all()
            names = elements.described(table, active) if known_buses else [table]
            raise InputError(
                f"{source}: {listed(names)} is not supported: {why}, or set it out of service."
            )
        net[table] = frame.iloc[:0]
    for table in "trafo", "trafo3w":
        splined = net[table].get("tap_dependent_impedance")
        if splined is not None and splined.eq(True).any():
            names = elements.described(table, splined.index[splined.eq(True)])
            raise InputError(
                f"{source}: {listed(names)} has tap_dependent_impedance, which needs Python "
                "objects. Set vk_percent and vkr_percent for the present tap, and clear that flag."
            )


def _holds_elements(table: str, frame: Any) -> bool:
    if not isinstance(frame, pd.DataFrame) or frame.empty or table.startswith(("res_", "_")):
        return False
    attached = any(str(column) == "bus" or str(column).endswith("_bus") for column in frame)
    return table in _UNSUPPORTED or (attached and "in_service" in frame)


def _slack_generators(net: Any, elements: Elements) -> Iterator[str]:
    slack = net.gen[net.gen.in_service & net.gen.get("slack", False)]
    for name, gen in zip(elements.described("gen", slack.index), slack.itertuples(), strict=True):
        create_ext_grid(net, gen.bus, vm_pu=gen.vm_pu, name=gen.name)
        yield f"{name} is a slack, and is read as a source at {gen.vm_pu:g} pu."
    net.gen = net.gen.drop(slack.index)


def _cut_off_buses(net: Any, elements: Elements, source: str) -> Iterator[str]:
    supplied = topology.supplied(net)
    if not supplied.any():
        raise InputError(
            f"{source} has no source in service. Add an ext_grid at the substation, or set it and "
            "its bus in service."
        )
    cut_off = net.bus.index[net.bus.in_service & ~supplied]
    if len(cut_off):
        why = _why_cut_off(net, elements, source, net.bus.index[supplied])
        if not (supplied & ~topology.at_source(net)).any():
            raise InputError(f"{source}: the source feeds no bus.{why}")
        net.bus.loc[cut_off, "in_service"] = False
        loads = net.load[net.load.in_service & net.load.bus.isin(cut_off)]
        yield (
            f"buses cut off from every source are left out, with "
            f"{(loads.p_mw * loads.scaling).sum():.4g} MW of load: "
            f"{listed([elements.bus(bus) for bus in cut_off], most=50)}.{why}"
        )


def _why_cut_off(net: Any, elements: Elements, source: str, supplied: Any) -> str:
    if not (rows := topology.open_points(net, supplied)):
        return " No branch leads from the supplied buses to the others in service."
    known = Switchable(net, elements, source)
    branch = rows[0]
    if branch[0] == "switch" and (kind := net.switch.et[branch[1]]) != "b":
        table, index = SWITCHED_TABLES[kind], int(net.switch.element[branch[1]])
        if (topology.open_switches(net, table).element == index).sum() > 1:
            branch = table, index
    names = [known.describe(row) for row in rows[:5]]
    names += [f"and {len(rows) - 5} more"] * (len(rows) > 5)
    return f" Open on the way: {listed(names)}. To close it, add {known.flag('--close', [branch])}."


def _refuse_lines_across_levels(net: Any, elements: Elements, source: str) -> None:
    """pandapower would take such a line for an ideal transformer, without a word."""
    lines = net.line[net.line.in_service]
    from_kv, to_kv = (net.bus.vn_kv[lines[end]].to_numpy() for end in BRANCH_ENDS["line"])
    across = np.flatnonzero(joins_levels(net, "line")[net.line.in_service])
    if len(across):
        raise InputError(
            f"{source}: {listed(elements.described('line', lines.index[across]))} joins buses of "
            f"{from_kv[across[0]]:g} kV and {to_kv[across[0]]:g} kV. Correct their vn_kv, or put "
            "a transformer between them."
        )


def _refuse_switches_across_levels(net: Any, elements: Elements, source: str) -> None:
    """pandapower gives fused buses the vn_kv of one of them. Keeping any apart changes which."""
    switch = net.switch.loc[topology.conducting(net, "switch")]
    switch = switch[~(switch.z_ohm > 0)]
    one, other = (net.bus.vn_kv[switch[end]].to_numpy() for end in BRANCH_ENDS["switch"])
    if (across := ~np.isclose(one, other, rtol=1e-9, atol=0)).any():
        fused = pd.Series(topology.fused_groups(net), net.bus.index)
        rated = net.switch.index[np.isfinite(rated_currents_ka(net, "switch")[:, 0])]
        apart = [*switch.bus[switch.index.isin(rated)], *dependent_loads(net).bus]
        across &= fused[switch.bus].isin(fused[apart]).to_numpy()
    if across.any():
        raise InputError(
            f"{source}: {listed(elements.described('switch', switch.index[across]))} joins buses "
            f"of {one[across][0]:g} kV and {other[across][0]:g} kV. Give them the same vn_kv."
        )


def _refuse_impossible_transformers(net: Any, elements: Elements, source: str) -> None:
    trafo = net.trafo
    impossible = trafo.index[trafo.in_service & (trafo.vkr_percent.abs() > trafo.vk_percent.abs())]
    if len(impossible):
        raise InputError(
            f"{source}: vkr_percent is above vk_percent, of which it is a part, in "
            f"{listed(elements.described('trafo', impossible))}. Correct them."
        )


def _missing_impedances(net: Any, elements: Elements) -> Iterator[str]:
    """They are solved as they are stated, but are often a gap in the data."""
    line, trafo = net.line, net.trafo
    short = stated_impedances(net, "line").abs() < NEGLIGIBLE_PU
    for name in elements.described("line", line.index[short & line.in_service]):
        yield f"{name} has zero length or impedance, or nearly: a closed switch, in effect."
    if len(resistive := line.index[line.in_service & ~short & (line.x_ohm_per_km == 0)]):
        yield f"lines without reactance: {listed(elements.described('line', resistive))}."
    bare = trafo.in_service & (trafo.vk_percent.abs() == trafo.vkr_percent.abs())
    for name in elements.described("trafo", trafo.index[bare]):
        yield f"{name} has no reactance."


def _fuse_ideal_lines(net: Any) -> None:
    """A line with no impedance, charging or rating is a closed switch."""
    line = net.line
    ideal = line.length_km * np.hypot(line.r_ohm_per_km, line.x_ohm_per_km) == 0
    if not ideal.any():
        return
    rated_switches = np.isfinite(rated_currents_ka(net, "switch")[:, 0]) & (net.switch.et == "l")
    ideal &= line.length_km * (line.c_nf_per_km.abs() + line.g_us_per_km.abs()) == 0
    ideal &= np.isnan(rated_currents_ka(net, "line")[:, 0])
    ideal &= ~line.index.isin(net.switch.element[rated_switches])
    ideal &= line.index.isin(topology.conducting(net, "line"))
    if ideal.any():
        ends = line.from_bus[ideal].to_numpy(), line.to_bus[ideal].to_numpy()
        switches = create_switches(net, *ends, et="b", name=line.name[ideal].to_numpy())
        net.switch.loc[switches, WAS_LINE] = 1.0
        line.loc[ideal, "in_service"] = False


def _bands_without_width(net: Any, elements: Elements) -> Iterator[str]:
    """Public cases carry a source's "1 to 1 pu" over to other buses."""
    if not {"min_vm_pu", "max_vm_pu"} <= set(net.bus):
        return
    bus = net.bus
    pinned = bus.index[(bus.min_vm_pu == bus.max_vm_pu) & bus.in_service & ~topology.at_source(net)]
    if len(pinned):
        bus.loc[pinned, ["min_vm_pu", "max_vm_pu"]] = np.nan
        yield (
            "the lower and upper voltage limits are equal, so the default limits replace them, at "
            f"bus {listed([elements.bus(index) for index in pinned])}."
        )
