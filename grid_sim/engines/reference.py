"""Which engine has the last word on a network: that of the user's own tool."""

from collections.abc import Sequence
from copy import copy, deepcopy
from functools import lru_cache

from grid_model.network import Network, OpenDssNetwork
from grid_model.network.controls import Positions
from grid_model.network.layout import Layout
from grid_model.profiles.profile import Profile
from grid_sim.engines.flows import Engine, EngineAt
from grid_sim.engines.opendss_engine import OpenDssEngine

NETS_REMEMBERED = 32


def reference_engine(
    network: Network, layout: Layout, der_buses: Sequence[int], profile: Profile | None
) -> EngineAt:
    if isinstance(network, OpenDssNetwork):
        return OpenDssEngine(network, der_buses, profile).at
    from grid_model.network import PandapowerNetwork
    from grid_model.network.pandapower_controls import put
    from grid_sim.engines.pandapower_engine import PandapowerEngine
    from grid_sim.engines.simulated_net import SimulatedNet

    assert isinstance(network, PandapowerNetwork)

    @lru_cache(NETS_REMEMBERED)
    def at(positions: Positions) -> Engine:
        """A net of its own, since the stand-ins and the start of a flow depend on the taps."""
        moved = copy(network)
        if positions:
            moved.net = deepcopy(network.net)
            put(moved.net, network.controls, positions)
        return PandapowerEngine(SimulatedNet(moved, der_buses, profile), layout)

    return at
