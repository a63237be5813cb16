"""A user's network as pandapower holds it: read, checked and repaired.

Its `Facts` may come from the cache. Then pandapower is imported, and the source is read, only
when something asks for more.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from copy import copy, deepcopy
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from grid_model.cache import remembered
from grid_model.limits import Limits
from grid_model.network.base import Network, Switching
from grid_model.network.controls import Control
from grid_model.network.layout import Layout
from grid_model.network.overview import Overview
from grid_model.network.pandapower_facts import is_heard, repeat
from grid_model.readers.reading import Source

if TYPE_CHECKING:
    from grid_model.network.pandapower_preparation import Prepared
    from grid_model.pandapower_net.case import Case
    from grid_model.pandapower_net.elements import Elements
    from grid_model.pandapower_net.solvable import Solvable


class PandapowerNetwork(Network):
    """A bus's index is its row label in pandapower's bus table."""

    tool = "pandapower"

    def __init__(self, source: Source, switching: Switching) -> None:
        self._prepared = cache(partial(_prepare, source, switching))
        self._handed_out: list[Any] = []
        """Copies share it, as they share the net."""
        self._key = source.key and (source.key, tuple(switching.open), tuple(switching.close))
        # Where the caller has silenced the readers' warnings, there are none to repeat later.
        key = self._key and ("facts", self._key, is_heard())
        self._facts = facts = remembered(key, lambda: self._prepared().facts)
        repeat(facts.warnings)
        self.name, self.notes, self.default_ders = facts.name, facts.notes, facts.default_ders
        self.buses = facts.buses
        self.by_index = facts.buses.by_index
        """Whether the row indices are the user's own, rather than made up by a reader."""
        self.is_pandapowers = self.by_index
        """Whether the user knows it as a pandapower net, and may check a range with `runpp`."""
        self.advice = facts.advice
        """What to try first if it violates a limit before any DER acts."""
        self.fixed_taps = switching.fixed_taps
        self.control_names = tuple(control.name for control in facts.controls)

    @property
    def key(self) -> object:
        """For the cache. None once `net` has been handed out, since it may have been changed."""
        is_ours = self._key and not self._handed_out and "net" not in vars(self)
        return (self._key, self.fixed_taps) if is_ours else None

    @cached_property
    def net(self) -> Any:
        """A copy with the stated values. Each bus in service is supplied, by an ext_grid."""
        self._handed_out[:] = [self._prepared().net]
        return self._handed_out[0]

    @property
    def elements(self) -> "Elements":
        return self._prepared().elements

    @property
    def profiles(self) -> dict[str, Any]:
        """SimBench's tables of shapes. They stand apart, so that a copy of `net` is cheap."""
        return self._prepared().profiles

    def _all_controls(self) -> tuple[Control, ...]:
        return self._facts.controls

    def label(self, bus_index: int) -> str:
        if bus_index in self.buses:
            return self.buses.label(int(bus_index))
        load = self.solvable.net.load
        home = self.label(self.solvable.homes[bus_index])
        return f"{home} (load {load.index[load.bus == bus_index][0]})"

    def find_bus(self, text: str | int) -> int:
        return self.buses.find(str(text))

    def coordinates(self) -> dict[int, tuple[float, float]]:
        points = {}
        for bus, geo in self.net.bus.get("geo", {}).items():
            with suppress(TypeError, ValueError, KeyError):
                x, y, *_ = map(float, _geojson(geo)["coordinates"])
                if math.isfinite(x + y):
                    points[int(bus)] = x, y
        return points

    def knows(self, text: str) -> bool:
        return self.buses.knows(text)

    def load_buses(self) -> list[int]:
        return list(self._facts.load_buses)

    def leaves(self) -> list[int]:
        return list(self._facts.leaves)

    def unfit_for_der(self, bus_index: int) -> str | None:
        if bus_index in self._facts.hosts:
            return None
        if self.net.bus.in_service[bus_index]:
            return "is a source, where no limit bounds a DER. Choose a bus on the feeder"
        return "is out of service or cut off from every source. Choose a supplied bus"

    def layout(self, limits: Limits) -> Layout:
        from grid_model.network.pandapower_layout import lay_out

        return lay_out(self.net, self.elements, self.voltage_limits(limits))

    def survey(self, limits: Limits) -> tuple[Overview, Any]:
        from grid_model.network.pandapower_overview import survey

        return survey(self, self.solved, self.voltage_limits(limits), limits.thermal)

    def copied(self) -> Self:
        """With a net of its own, whose powers may be changed before it is solved."""
        other = copy(self)
        other.net = deepcopy(self.net)
        for name in "solved", "solvable":
            vars(other).pop(name, None)
        return other

    def with_extra_load(self, extra_load: Mapping[int, complex]) -> Self:
        """The change follows the voltage as the loads at its bus do."""
        from pandapower.create import create_loads

        from grid_model.pandapower_net.load_shares import SHARES

        changed, power = self.copied(), np.array(list(extra_load.values()))
        buses, loads = list(extra_load), self.solvable.net.load
        shares = loads[loads.in_service].groupby("bus")[SHARES].first().reindex(buses, fill_value=0)
        homes = [self.solvable.homes.get(bus, bus) for bus in buses]
        added = create_loads(changed.net, homes, p_mw=power.real, q_mvar=power.imag)
        changed.net.load.loc[added, SHARES] = shares.to_numpy(float)
        return changed

    def voltage_limits(self, limits: Limits) -> Any:
        from grid_model.pandapower_net.voltage_limits import voltage_limits

        return voltage_limits(self.net, self.elements, self.name, limits)

    @cached_property
    def solvable(self) -> "Solvable":
        from grid_model.pandapower_net.solvable import Solvable

        return Solvable(self.net, self.elements, self.name)

    @cached_property
    def solved(self) -> "Case":
        """pandapower's power flow with no DER acting."""
        from grid_model.pandapower_net.case import Case

        return Case(self.solvable)


def _prepare(source: Source, switching: Switching) -> "Prepared":
    from grid_model.network.pandapower_preparation import prepare

    return prepare(source, switching)


def _geojson(geo: Any) -> Any:
    return json.loads(geo) if isinstance(geo, str) else geo
