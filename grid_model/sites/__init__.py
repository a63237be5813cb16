"""Sites whose ranges bound their net active power, and so take the place of their own devices'."""

from collections.abc import Sequence

from grid_model.limits import Limits
from grid_model.model import Reducer
from grid_model.sites.base import Band, Sites

__all__ = ["Band", "Sites", "sites_of"]


def sites_of(reduction: Reducer, limits: Limits, buses: Sequence[int], band: Band) -> Sites:
    """`reduction` is that of the whole network."""
    if reduction.network.tool == "OpenDSS":
        from grid_model.sites.opendss_sites import OpenDssSites

        return OpenDssSites(reduction, buses, band)
    from grid_model.sites.pandapower_sites import PandapowerSites

    return PandapowerSites(reduction, limits, buses, band)
