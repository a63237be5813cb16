"""Sites whose ranges bound their net active power, and so take the place of their own devices'."""

from collections.abc import Sequence

from grid_model.limits import Limits
from grid_model.model import Reducer
from grid_model.sites.base import Sites

__all__ = ["Sites", "sites_of"]


def sites_of(reduction: Reducer, limits: Limits, buses: Sequence[int]) -> Sites:
    """`reduction` is that of the whole network."""
    if reduction.network.tool == "OpenDSS":
        from grid_model.sites.opendss_sites import OpenDssSites

        return OpenDssSites(reduction, limits, buses)
    from grid_model.sites.pandapower_sites import PandapowerSites

    return PandapowerSites(reduction, limits, buses)
