"""Read a pandapower net, check it, switch it and repair it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from feederflex_base.arrays import Mask
from grid_model.names import Names
from grid_model.network.base import Switching
from grid_model.network.pandapower_controls import settle_taps, take_tap_controllers
from grid_model.network.pandapower_facts import Facts, Said, held_warnings
from grid_model.pandapower_net import topology
from grid_model.pandapower_net.caveats import (
    RUN_CONTROLLERS,
    caveats,
    has_controllers,
    has_ratings,
    pooled_loads,
    stored_options,
)
from grid_model.pandapower_net.checks import check_net
from grid_model.pandapower_net.elements import Elements
from grid_model.pandapower_net.repairs import repair
from grid_model.pandapower_net.switching import switch
from grid_model.readers.reading import Reading, Source


@dataclass(frozen=True)
class Prepared:
    net: Any
    profiles: dict[str, Any]
    elements: Elements
    facts: Facts


def prepare(source: Source, switching: Switching) -> Prepared:
    with held_warnings() as warnings:
        return _prepared(source.read(), switching, warnings)


def _prepared(reading: Reading, switching: Switching, warnings: list[Said]) -> Prepared:
    net, name = reading.net, reading.name
    profiles = net.pop("profiles", None) or {}
    check_net(net, name)
    buses = Names(net.bus, "bus", name, by_index=reading.by_index)
    elements = Elements(net, buses)
    tap_controllers = take_tap_controllers(net)
    advice = f"Controllers were not run. {RUN_CONTROLLERS}" * has_controllers(net)
    options = list(stored_options(net, name))

    notes = [*reading.notes, *switch(net, elements, name, switching.open, switching.close)]
    notes += repair(net, elements, name, quiet=reading.bundled)
    controls = settle_taps(net, tap_controllers, elements, name)
    notes += caveats(net, elements, name)
    if reading.by_index:
        notes += [*options, *pooled_loads(net, elements)]
    if not reading.bundled and not has_ratings(net):
        notes.append("no branch has a rating, so only voltages limit the ranges.")

    can_host = net.bus.in_service & ~topology.at_source(net)
    facts = Facts(
        name=name,
        warnings=tuple(warnings),
        notes=tuple(notes),
        advice=advice,
        default_ders=reading.default_ders,
        buses=buses,
        hosts=frozenset(net.bus.index[can_host].tolist()),
        load_buses=tuple(net.bus.index[_has_load(net) & can_host].tolist()),
        leaves=tuple(net.bus.index[topology.leaves(net) & can_host].tolist()),
        controls=controls,
    )
    return Prepared(net, profiles, elements, facts)


def _has_load(net: Any) -> Mask:
    tables = net.load, net.motor, net.asymmetric_load
    buses = np.concatenate([table.bus[table.in_service].to_numpy(np.intp) for table in tables])
    return np.asarray(net.bus.index.isin(buses))
