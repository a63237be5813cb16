"""The user's network: read, checked and repaired."""

import logging
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grid_model.network.base import AS_SAVED, Network, Switching
from grid_model.readers import read_network
from grid_model.readers.reading import Source

if TYPE_CHECKING:
    from grid_model.network.opendss_network import OpenDssNetwork
    from grid_model.network.pandapower_network import PandapowerNetwork

__all__ = ["Network", "OpenDssNetwork", "PandapowerNetwork", "Switching", "load_network"]

_HOMES = {"OpenDssNetwork": "opendss_network", "PandapowerNetwork": "pandapower_network"}

log = logging.getLogger(__name__)


def load_network(source: str | Path | Any, switching: Switching = AS_SAVED) -> Network:
    """Load a bundled name, a file, "pandapower:NAME", "simbench:CODE" or a pandapower net."""
    read = read_network(source)
    network: Network
    if isinstance(read, Source):
        from grid_model.network.pandapower_network import PandapowerNetwork

        network = PandapowerNetwork(read, switching)
    else:
        from grid_model.network.opendss_network import OpenDssNetwork

        network = OpenDssNetwork(read, switching)
    for note in network.notes:
        log.warning("%s: %s", network.name, note)
    return network


def __getattr__(name: str) -> Any:
    """Neither kind of network waits for the imports of the other."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
