"""Which of the DSO's models a network gets."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from feederflex_base.arrays import Complexes
from grid_model.cache import remembered
from grid_model.limits import Limits
from grid_model.model import Model, Reducer
from grid_model.network import Network

if TYPE_CHECKING:
    from grid_model.network import PandapowerNetwork
    from grid_model.profiles.profile import Profile


def reduce_network(network: Network, limits: Limits) -> Reducer:
    """Raises InputError unless the model's flow agrees with that of the user's own tool."""
    if network.tool == "OpenDSS":
        from grid_model.network import OpenDssNetwork
        from grid_model.ports.opendss_reduction import OpenDssReduction

        assert isinstance(network, OpenDssNetwork)
        return OpenDssReduction(network, limits)
    from grid_model.network import PandapowerNetwork

    assert isinstance(network, PandapowerNetwork)
    return _Remembered(network, limits)


class _Remembered:
    """The model at the network's own loads may come from the cache, and then needs no net."""

    def __init__(self, network: "PandapowerNetwork", limits: Limits) -> None:
        self.network, self._limits = network, limits
        key = network.key and ("model", network.key, limits)
        self._with_full_margin = remembered(key, lambda: self._whole.feeder(1.0))

    def feeder(
        self,
        load_margin: float = 0.0,
        profile: "Profile | None" = None,
        start_s: float = 0.0,
        end_s: float = 0.0,
    ) -> Model:
        if profile is not None:
            return self._whole.feeder(load_margin, profile, start_s, end_s)
        return replace(self._with_full_margin, spread=load_margin * self._with_full_margin.spread)

    def extra_load(self, injection: Complexes) -> dict[int, complex]:
        return self._whole.extra_load(injection)

    @cached_property
    def _whole(self) -> Reducer:
        from grid_model.distflow.radial import NoTreeError
        from grid_model.distflow.reduction import Reduction
        from grid_model.ports.pandapower_reduction import PandapowerReduction

        if self.network.controls:  # Only the port model has settings.
            return PandapowerReduction(self.network, self._limits)
        try:
            return Reduction(self.network, self._limits)
        except NoTreeError:
            return PandapowerReduction(self.network, self._limits)
