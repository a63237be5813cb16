"""Which of the DSO's models a network gets."""

from grid_model.limits import Limits
from grid_model.model import Reducer
from grid_model.network import Network


def reduce_network(network: Network, limits: Limits) -> Reducer:
    """Raises InputError unless the model's flow agrees with that of the user's own tool."""
    if network.tool == "OpenDSS":
        from grid_model.network import OpenDssNetwork
        from grid_model.ports.opendss_reduction import OpenDssReduction

        assert isinstance(network, OpenDssNetwork)
        return OpenDssReduction(network, limits)
    from grid_model.distflow.radial import NoTreeError
    from grid_model.distflow.reduction import Reduction
    from grid_model.network import PandapowerNetwork
    from grid_model.ports.pandapower_reduction import PandapowerReduction

    assert isinstance(network, PandapowerNetwork)
    if network.controls:  # Only the port model has settings.
        return PandapowerReduction(network, limits)
    try:
        return Reduction(network, limits)
    except NoTreeError:
        return PandapowerReduction(network, limits)
