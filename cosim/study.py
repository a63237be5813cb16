"""One feeder with its DERs and limits, loaded from settings: what the DSO and the judge need."""

from functools import cached_property
from typing import Any

from cosim.grid_settings import GridSettings
from dso.capacities import Capacities, Problem
from dso.methods import compute_capacities
from dso.reactive import Reactive
from grid_model.der_node import DerNode
from grid_model.der_selection import select_ders
from grid_model.limits import Limits
from grid_model.network import load_network
from grid_model.profile import Profile, load_profile
from grid_model.reduction import Reduction


class Study:
    def __init__(self, settings: GridSettings, net: Any = None) -> None:
        """`net`, a pandapower net, takes the place of `settings.network`."""
        self.settings = settings
        self.network = load_network(settings.network if net is None else net)
        self.limits = Limits(
            settings.v_min_pu, settings.v_max_pu, settings.thermal, settings.no_worse
        )
        self.reactive = Reactive(
            settings.reactive,
            settings.power_factor,
            settings.qvp_offset_mvar,
            settings.qvp_slope_mvar,
            settings.qcon_rating_mva,
        )

    @cached_property
    def ders(self) -> tuple[DerNode, ...]:
        return select_ders(self.network, self.settings.der)

    @cached_property
    def profile(self) -> Profile | None:
        if self.settings.profile is None:
            return None
        return load_profile(self.network, self.settings.profile, self.settings.profile_start_s)

    @cached_property
    def reduction(self) -> Reduction:
        return Reduction(self.network, self.limits)

    def problem(self, interval: int = 0) -> Problem:
        """The DSO's problem for all the loads of one interval, counted from 0."""
        settings = self.settings
        span_s = interval * settings.interval_s, (interval + 1) * settings.interval_s
        feeder = self.reduction.feeder(settings.load_margin, self.profile, *span_s)
        return Problem(feeder, self.ders, settings.objective, self.reactive)

    def capacities(self, interval: int = 0, warm_start: Capacities | None = None) -> Capacities:
        return compute_capacities(
            self.problem(interval),
            self.settings.method,
            no_worse=self.settings.no_worse,
            c3=self.settings.c3,
            warm_start=warm_start,
        )
