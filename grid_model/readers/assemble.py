"""Build a pandapower net from plain arrays of buses and branches."""

import json
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from pandapower.create import (
    create_buses,
    create_empty_network,
    create_ext_grid,
    create_lines_from_parameters,
    create_loads,
    create_sgens,
    create_shunts,
    create_transformers_from_parameters,
)

from feederflex_base.arrays import Complexes, Floats, Indices, Mask
from grid_model.limits import UNRATED_DF, UNRATED_KA
from grid_model.pandapower_net.elements import OF_TRAFO

_HIGHEST_PU = 1.5


@dataclass(frozen=True)
class Buses:
    """NaN stands for a value that a bus does not have."""

    names: list[str]
    vn_kv: Floats
    source_pu: Floats
    load_mva: Complexes
    generation_mva: Complexes
    shunt_mva: Complexes
    """Drawn at 1 pu, so a capacitor's Q is negative."""
    v_min_pu: Floats
    v_max_pu: Floats


@dataclass(frozen=True)
class Branches:
    """Impedance, shunt admittance and rating are those seen from the `to` end."""

    from_bus: Indices
    to_bus: Indices
    z_ohm: Complexes
    y_siemens: Complexes
    """Half of it lies at each end."""
    rating_ka: Floats
    """NaN where there is none."""
    ratio: Floats
    """The `from` voltage over the `to` voltage at no load, each in per unit."""
    shift_degree: Floats
    in_service: Mask


def empty_net() -> Any:
    return deepcopy(_template())


def assemble(buses: Buses, branches: Branches, sn_mva: float = 1.0) -> Any:
    """Bus indices are positions. A ratio, a shift or two voltages make a branch a transformer."""
    net = empty_net()
    net.sn_mva = sn_mva
    _add_buses(net, buses)
    is_transformer = (
        (branches.ratio != 1)
        | (branches.shift_degree != 0)
        | (buses.vn_kv[branches.from_bus] != buses.vn_kv[branches.to_bus])
    )
    if not is_transformer.all():
        _add_lines(net, _subset(branches, ~is_transformer))
    if is_transformer.any():
        _add_transformers(net, _subset(branches, is_transformer), buses.vn_kv)
    return net


def geojson_points(x: Floats, y: Floats) -> list[str | None]:
    return [
        json.dumps({"type": "Point", "coordinates": point}) if np.isfinite(point).all() else None
        for point in zip(x.tolist(), y.tolist(), strict=True)
    ]


@cache
def _template() -> Any:
    """Creating a net takes pandapower many times longer than copying one."""
    return create_empty_network(add_stdtypes=False)


def _subset(branches: Branches, rows: Mask) -> Branches:
    return Branches(**{name: values[rows] for name, values in vars(branches).items()})


def _add_buses(net: Any, buses: Buses) -> None:
    names = np.array(buses.names, dtype=object)
    create_buses(net, len(names), buses.vn_kv, name=names)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = buses.v_min_pu, buses.v_max_pu
    for bus in np.flatnonzero(np.isfinite(buses.source_pu)):
        create_ext_grid(net, bus, vm_pu=buses.source_pu[bus], name=names[bus])
    for create, power in (
        (create_loads, buses.load_mva),
        (create_sgens, buses.generation_mva),
        (_create_shunts, buses.shunt_mva),
    ):
        if len(at := np.flatnonzero(power)):
            create(net, at, p_mw=power.real[at], q_mvar=power.imag[at], name=names[at])


def _add_lines(net: Any, lines: Branches) -> None:
    create_lines_from_parameters(
        net,
        lines.from_bus,
        lines.to_bus,
        length_km=1.0,
        r_ohm_per_km=lines.z_ohm.real,
        x_ohm_per_km=lines.z_ohm.imag,
        c_nf_per_km=lines.y_siemens.imag / (2 * np.pi * net.f_hz) * 1e9,
        g_us_per_km=lines.y_siemens.real * 1e6,
        max_i_ka=np.nan_to_num(lines.rating_ka, nan=UNRATED_KA),
        in_service=lines.in_service,
    )


def _add_transformers(net: Any, branches: Branches, vn_kv: Floats) -> None:
    to_kv = vn_kv[branches.to_bus]
    z_pu = branches.z_ohm / to_kv**2
    rated = np.isfinite(branches.rating_ka)
    sn_mva = np.where(rated, np.sqrt(3) * to_kv * branches.rating_ka, 1.0)
    y_mva = branches.y_siemens * to_kv**2
    # pandapower's transformer cannot be capacitive, so charging becomes a shunt at each end. Its
    # current passes outside the transformer there, and room for that is taken off the rating.
    magnetising, half_mvar = y_mva.real + 1j * y_mva.imag.clip(max=0), y_mva.imag.clip(min=0) / 2
    room = np.maximum(1 - _HIGHEST_PU * half_mvar / sn_mva, 1e-6)
    if magnetising.any():
        net.user_pf_options = {"trafo_model": "pi"}
    indices = create_transformers_from_parameters(
        net,
        branches.from_bus,
        branches.to_bus,
        sn_mva=sn_mva,
        vn_hv_kv=vn_kv[branches.from_bus] * branches.ratio,
        vn_lv_kv=to_kv,
        vkr_percent=100 * sn_mva * z_pu.real,
        vk_percent=100 * sn_mva * np.copysign(np.abs(z_pu), z_pu.imag),
        pfe_kw=1e3 * magnetising.real,
        i0_percent=100 * np.abs(magnetising) / sn_mva,
        shift_degree=branches.shift_degree,
        in_service=branches.in_service,
        # A transformer must have an sn_mva. This factor on it makes the loading negligible.
        df=np.where(rated, room, UNRATED_DF),
    )
    if (charged := half_mvar != 0).any():
        at = np.r_[branches.from_bus[charged], branches.to_bus[charged]]
        q_mvar = np.r_[(half_mvar / branches.ratio**2)[charged], half_mvar[charged]]
        in_service = np.tile(branches.in_service[charged], 2)
        shunts = _create_shunts(net, at, q_mvar=-q_mvar, in_service=in_service)
        net.shunt.loc[shunts, OF_TRAFO] = np.tile(indices[charged], 2)


def _create_shunts(net: Any, buses: Indices, **values: Any) -> Any:
    # pandapower's default for vn_kv is aligned by index, and can come from the wrong bus.
    return create_shunts(net, buses, vn_kv=net.bus.vn_kv[buses].to_numpy(), **values)
