"""The loads, generators and storage that a profile can set, whatever the network's format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from grid_model.names import Names
from grid_model.network import Network, OpenDssNetwork

if TYPE_CHECKING:
    from grid_model.network import PandapowerNetwork

INJECTION_SIGN = {"load": -1.0, "storage": -1.0, "sgen": 1.0}
TABLE_OF = {"load": "load", "generator": "sgen", "pvsystem": "sgen", "storage": "storage"}
"""For each of OpenDSS's classes."""


class Subjects(ABC):
    """Each table is a DataFrame with name, p_mw and q_mvar, signed as in pandapower."""

    def __init__(self, source: str, tables: Any, by_index: bool) -> None:
        self.tables = tables
        self._source, self._by_index = source, by_index
        self._names: dict[str, Names] = {}

    def find(self, table: str, name: str) -> int:
        if table not in self._names:
            frame = self.tables[table]
            self._names[table] = Names(frame, table, self._source, by_index=self._by_index)
        return self._names[table].find(name)

    @abstractmethod
    def loads_at(self, bus: str) -> list[int]: ...

    @abstractmethod
    def described(self, table: str, indices: Sequence[int]) -> list[str]: ...


def subjects_of(network: Network) -> Subjects:
    if isinstance(network, OpenDssNetwork):
        return _OpenDssSubjects(network)
    return _PandapowerSubjects(cast("PandapowerNetwork", network))


class _PandapowerSubjects(Subjects):
    def __init__(self, network: "PandapowerNetwork") -> None:
        super().__init__(network.name, network.net, network.by_index)
        self._network = network

    def loads_at(self, bus: str) -> list[int]:
        load = self.tables["load"]
        here = (load.bus.to_numpy() == self._network.find_bus(bus)) & load.in_service.to_numpy()
        return list(load.index[here].tolist())

    def described(self, table: str, indices: Sequence[int]) -> list[str]:
        return self._network.elements.described(table, indices)


class _OpenDssSubjects(Subjects):
    """An element's index is its position among all the network's devices."""

    def __init__(self, network: OpenDssNetwork) -> None:
        import pandas as pd

        self._settled = settled = network.settled
        tables = {}
        for table, sign in INJECTION_SIGN.items():
            own = [k for k, device in enumerate(settled.devices) if TABLE_OF[device.kind] == table]
            power = sign * settled.injection[own]
            names = [settled.devices[k].short_name for k in own]
            tables[table] = pd.DataFrame(
                {"name": names, "p_mw": power.real, "q_mvar": power.imag}, own
            )
        super().__init__(network.name, tables, by_index=False)

    def find(self, table: str, name: str) -> int:
        """A generator and a PV system may share a name, so the class may stand before it."""
        if "." in name:
            devices = self._settled.devices
            for k in self.tables[table].index.tolist():
                if devices[k].name.lower() == name.lower():
                    return int(k)
        return super().find(table, name)

    def loads_at(self, bus: str) -> list[int]:
        """Those of the whole bus, or with phases after its name, those connected just so."""
        connections = self._settled.connections
        place = connections.position if "." not in bus else int
        wanted = place(connections.find(bus))
        return [k for k, own in self._settled.load_connections.items() if place(own) == wanted]

    def described(self, table: str, indices: Sequence[int]) -> list[str]:
        return [self._settled.devices[k].name for k in indices]
