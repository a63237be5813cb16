"""Impedances that pandapower cannot compute with, and stand-ins that change no voltage or current.

Newton's method fails across a tiny impedance, and a fused switch has no current to report. So all
such branches between two buses are scaled by one factor, which keeps each one's share of the
current, and one more impedance in series takes back what that added:

    near ─┬─[ z₁ ]─┬─ far     ->     near ─┬─[ k z₁ ]─┬─ middle ──[ (1 - k) z₁∥z₂ ]── far
          └─[ z₂ ]─┘                       └─[ k z₂ ]─┘

The branches' own shunts at the middle are cancelled there, and put back at the far bus.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import ADict
from pandapower.build_branch import _calc_tap_from_dataframe
from pandapower.create import create_buses, create_impedances, create_shunts

from feederflex_base import InputError
from feederflex_base.arrays import Complexes
from grid_model.pandapower_net import topology
from grid_model.pandapower_net.elements import (
    BRANCH_ENDS,
    SWITCHED_TABLES,
    Elements,
    rated_currents_ka,
)

NEGLIGIBLE_PU = 1e-8
"""On 1 MVA, as all impedances here. Rounding keeps a flow from converging across a smaller one."""
_STAND_IN_PU, _SMALLEST_STAND_IN_PU = 1e-4, 1e-7
_SHUNT_ERROR = 1e-9
"""In a branch's current, its shunt sees the middle's voltage. This bounds the relative error."""
_ZERO_PU = 1e-20
# pandapower starts from a DC flow, which divides by each reactance. A transformer's is the root of
# a difference of squares, and has to outlast rounding.
_LEAST_X_PER_R = {"trafo": 1e-7, "line": 1e-9, "impedance": 1e-9, "switch": 0.0}


@dataclass(frozen=True)
class StandIns:
    factors: dict[str, Any]
    """By table, a Series: each changed branch's impedance over the one that the user stated."""
    far_of_middle: dict[int, int]


@dataclass(frozen=True)
class _Link:
    table: str
    index: int
    ends: tuple[int, int]
    z: complex
    shunts: tuple[complex, complex]
    """The admittance at each end."""
    is_rated: bool


def stated_impedances(net: Any, table: str) -> Any:
    """A Series in per unit. Of the switches, it holds the closed ones between buses."""
    frame = net[table]
    if table == "line":
        z = frame.r_ohm_per_km * _warming(net) + 1j * frame.x_ohm_per_km
    elif table == "trafo":
        x = np.sqrt(np.maximum(frame.vk_percent**2 - frame.vkr_percent**2, 0))
        z = frame.vkr_percent + 1j * np.copysign(x, frame.vk_percent)
    elif table == "impedance":
        z = frame.rft_pu + 1j * frame.xft_pu
    else:
        z = frame.z_ohm.clip(lower=0) * _switch_direction(net)
    z = z.astype(np.complex128) * _per_unit(net, table)
    return z[frame.closed & (frame.et == "b")] if table == "switch" else z


def put_stand_ins(net: Any, unfused: Any, elements: Elements, source: str) -> StandIns:
    """Change `net` in place. The switches with the indices `unfused` keep their buses apart."""
    stated, put, links = {}, {}, []
    for table, least in _LEAST_X_PER_R.items():
        if net[table].empty:
            continue
        z = stated_impedances(net, table)
        rated = pd.Series(np.isfinite(rated_currents_ka(net, table)[:, 0]), net[table].index)
        if table == "switch":
            z = z[(z != 0) | rated[z.index] | z.index.isin(unfused)]
        short = z.abs() < NEGLIGIBLE_PU
        bare = np.abs(np.imag(z)) < least * np.abs(np.real(z))
        if not (short | bare).any():
            continue
        stated[table] = z[short | bare].where(z != 0, _ZERO_PU * _switch_direction(net))
        z = stated[table].where(~pd.Series(bare, z.index), z + 1j * least * z.abs())
        put[table] = z.to_dict()
        links += _links(net, table, z[short[z.index]], rated)
        if table == "switch":  # They must not count as fused below.
            net.switch.loc[z.index, "z_ohm"] = 1.0

    detours = []
    for group, in_series in _parallel_groups(net, links, elements, source):
        z_all = 1 / sum(1 / link.z for link in group)
        shunt = max(sum(abs(y) for link in group for y in link.shunts), _SHUNT_ERROR / _STAND_IN_PU)
        size = max(_SHUNT_ERROR / shunt, _SMALLEST_STAND_IN_PU)
        # A switch's ratio of r to x cannot be set.
        has_switch = any(link.table == "switch" for link in group)
        factor = size / abs(z_all) if has_switch else 1j * size / z_all
        for link in group:
            put[link.table][link.index] = factor * link.z
        if in_series:
            detours.append((group, (1 - factor) * z_all))
    for table, values in put.items():
        _set_impedances(net, table, pd.Series(values))
    factors = {table: pd.Series(put[table]) / stated[table] for table in put}
    return StandIns(factors, _add_detours(net, detours) if detours else {})


def _links(net: Any, table: str, z: Any, rated: Any) -> list[_Link]:
    frame = net[table].loc[z.index]
    ends = map(tuple, frame[list(BRANCH_ENDS[table])].to_numpy(np.int64).tolist())
    shunts = zip(*_shunts(net, table, frame), strict=True)
    rows = zip(z.index.tolist(), ends, z.tolist(), shunts, rated[z.index], strict=True)
    return [_Link(table, *row) for row in rows]


def _shunts(net: Any, table: str, frame: Any) -> tuple[Any, Any]:
    """The admittance at either end of these rows, in per unit."""
    if table == "impedance":
        y = frame.reindex(columns=["gf_pu", "bf_pu", "gt_pu", "bt_pu"]).fillna(0.0)
        return (y.gf_pu + 1j * y.bf_pu) * frame.sn_mva, (y.gt_pu + 1j * y.bt_pu) * frame.sn_mva
    whole = pd.Series(0j, frame.index)
    if table == "line":
        siemens = 1e-6 * frame.g_us_per_km + 2e-9j * np.pi * net.f_hz * frame.c_nf_per_km
        kv = net.bus.vn_kv[frame.from_bus].to_numpy()
        whole = siemens * frame.length_km * frame.parallel * kv**2
    elif table == "trafo":
        iron = frame.pfe_kw / 10 / frame.sn_mva
        percent = iron - 1j * np.sqrt(np.maximum(frame.i0_percent**2 - iron**2, 0))
        whole = percent / 1e4 / _per_unit(net, table)[frame.index]
    return whole / 2, whole / 2


def _parallel_groups(
    net: Any, links: list[_Link], elements: Elements, source: str
) -> list[tuple[list[_Link], bool]]:
    """The links between each two buses, and whether a current can pass through them."""
    if not links:
        return []
    fused = dict(zip(net.bus.index, topology.fused_groups(net).tolist(), strict=True))
    live = {table: set(topology.conducting(net, table)) for table in _LEAST_X_PER_R}
    between: dict[frozenset[int], list[_Link]] = defaultdict(list)
    groups = []
    for link in links:
        if link.index in live[link.table]:
            between[frozenset(fused[bus] for bus in link.ends)].append(link)
        else:
            groups.append(([link], False))
    ideal = [link for group in between.values() for link in group if abs(link.z) < 2 * _ZERO_PU]
    if any(link.is_rated for link in ideal):
        _refuse_rated_loops(ideal, fused, elements, source)
    for pair, group in between.items():
        groups += [(group, True)] if len(pair) == 2 else [([link], False) for link in group]
    return groups


def _refuse_rated_loops(
    ideal: list[_Link], fused: dict[int, int], elements: Elements, source: str
) -> None:
    from scipy.cluster.hierarchy import DisjointSet  # Slow to import, and seldom needed

    joined = DisjointSet(fused.values())
    for link in sorted(ideal, key=lambda link: link.is_rated):
        if not joined.merge(*(fused[bus] for bus in link.ends)) and link.is_rated:
            raise InputError(
                f"{source}: the rating of {elements.described(link.table, [link.index])[0]} cannot "
                "be held. Another path without impedance runs beside it, so nothing says how the "
                "current splits. Open one path with --open, or give each its impedance."
            )


def _add_detours(net: Any, detours: list[tuple[list[_Link], Any]]) -> dict[int, int]:
    """Transformers come first in a group, so the far end is the side of their impedance."""
    fused = dict(zip(net.bus.index, topology.fused_groups(net).tolist(), strict=True))
    far = [group[0].ends[1] for group, _ in detours]
    middles = create_buses(net, len(far), vn_kv=net.bus.vn_kv[far].to_numpy()).tolist()
    moved: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)
    shunts = np.zeros(len(far), dtype=np.complex128)
    for k, ((group, _), end, middle) in enumerate(zip(detours, far, middles, strict=True)):
        for link in group:
            side = int(fused[link.ends[1]] == fused[end])
            moved[link.table, side][link.index] = middle
            shunts[k] += link.shunts[side]
    for (table, side), middle_of in moved.items():
        frame, column, switch = net[table], BRANCH_ENDS[table][side], net.switch
        on_it = (switch.et.map(SWITCHED_TABLES) == table) & switch.element.isin(middle_of)
        on_it &= switch.bus == switch.element.map(frame[column])
        switch["bus"] = switch.bus.mask(on_it, switch.element.map(middle_of)).astype(np.int64)
        frame.loc[list(middle_of), column] = list(middle_of.values())
    z: Complexes = np.array([z for _, z in detours])
    create_impedances(net, middles, far, rft_pu=z.real, xft_pu=z.imag, sn_mva=1.0)
    if shunts.any():
        at, drawn = [*middles, *far], np.conj(np.r_[-shunts, shunts])
        kv = net.bus.vn_kv[at].to_numpy()
        create_shunts(net, at, p_mw=drawn.real, q_mvar=drawn.imag, vn_kv=kv)
    return dict(zip(middles, far, strict=True))


def _set_impedances(net: Any, table: str, z_pu: Any) -> None:
    frame, rows = net[table], z_pu.index
    if table == "line":
        for column in "c_nf_per_km", "g_us_per_km":
            frame.loc[rows, column] *= frame.length_km[rows]
        frame.loc[rows, "length_km"] = 1.0
    z = (z_pu / _per_unit(net, table)[rows]).to_numpy()
    if table == "line":
        frame.loc[rows, "r_ohm_per_km"] = z.real / _warming(net)[rows]
        frame.loc[rows, "x_ohm_per_km"] = z.imag
    elif table == "trafo":
        frame.loc[rows, "vkr_percent"] = z.real
        frame.loc[rows, "vk_percent"] = np.copysign(np.abs(z), z.imag)
    elif table == "impedance":  # What depends on the direction stays, to be refused.
        for forward, back, part in ("rft_pu", "rtf_pu", z.real), ("xft_pu", "xtf_pu", z.imag):
            frame.loc[rows, back] = frame[back][rows] - frame[forward][rows] + part
            frame.loc[rows, forward] = part
    else:
        frame.loc[rows, "z_ohm"] = np.abs(z)


def _per_unit(net: Any, table: str) -> Any:
    """What turns each row's impedance into per unit."""
    frame = net[table]
    if table == "impedance":
        return 1 / frame.sn_mva
    if table == "trafo":
        options = {"_options": {"calculate_voltage_angles": True, "mode": "pf"}}
        tapped_kv = _calc_tap_from_dataframe(ADict(net | options), frame)[1]
        ratio = tapped_kv / net.bus.vn_kv[frame.lv_bus].to_numpy()
        return ratio**2 / 100 / frame.sn_mva / frame.parallel
    per_ohm = pd.Series(net.bus.vn_kv[frame[BRANCH_ENDS[table][0]]].to_numpy() ** -2.0, frame.index)
    return per_ohm * frame.length_km / frame.parallel if table == "line" else per_ohm


def _warming(net: Any) -> Any:
    """The factor on each line's resistance."""
    line = net.line
    if not net.user_pf_options.get("consider_line_temperature"):
        return pd.Series(1.0, line.index)
    above = line.get("temperature_degree_celsius", pd.Series(20.0, line.index)) - 20
    return 1 + line.get("alpha", 0.004) * above


def _switch_direction(net: Any) -> complex:
    direction = complex(net.user_pf_options.get("switch_rx_ratio", 2), 1)
    return direction / abs(direction)
