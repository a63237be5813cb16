"""One feeder with its DERs and limits, loaded from settings: what the DSO and the judge need."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dso.capacities import Capacities, Problem
from dso.interval import Interval
from dso.methods import compute_capacities
from dso.reactive import Reactive
from dso.search.rounds import OnRound
from dso.verification import At, Verification
from feederflex.results.stated_box import StatedBox
from feederflex.scenario.envelopes import at_connection, kind_of
from feederflex.scenario.grid_settings import GridSettings
from feederflex_base import FeederflexError, InputError
from grid_model.der_node import DerNode
from grid_model.der_selection import select_ders
from grid_model.limits import Limits
from grid_model.model import Model, Reducer
from grid_model.network import Switching, load_network
from grid_model.profiles.profile import Profile, load_profile
from grid_model.reducers import reduce_network
from grid_model.sites import sites_of

if TYPE_CHECKING:
    from dso.controls.rolling import Rolling
    from feederflex.scenario.verification import Verifier


class Study:
    def __init__(self, settings: GridSettings, net: Any = None) -> None:
        """`net`, a pandapower net, takes the place of `settings.network`."""
        self.settings = settings
        switching = Switching(settings.open, settings.close, settings.taps == "fixed")
        self.network = load_network(settings.network if net is None else net, switching)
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
        self._sites = lru_cache(4)(sites_of)

    @cached_property
    def ders(self) -> tuple[DerNode, ...]:
        return select_ders(self.network, self.settings.der)

    @cached_property
    def profile(self) -> Profile | None:
        settings = self.settings
        if settings.profile is None:
            return None
        return load_profile(
            self.network, settings.profile, settings.profile_start_s, settings.profile_step_s
        )

    @cached_property
    def reduction(self) -> Reducer:
        return reduce_network(self.network, self.limits)

    def require_ranges_of_ders(self) -> None:
        if self.settings.at != "der":
            raise InputError(
                'agents keep their own power in a range, so a run cannot use at = "connection". '
                "Remove it from [grid], or serve the sites' limits with `feederflex csip`."
            )

    def require_no_history(self) -> None:
        """For one that computes each interval by itself."""
        if self.network.controls:
            raise InputError(
                f"{self.network.name} has controls that act, and their positions follow from all "
                "earlier loads, which a changing forecast does not keep. Add --taps fixed, or "
                "cover the loads with --load-margin in place of the profile."
            )

    def with_profile(self, profile: Profile | None) -> "Study":
        """The same feeder under other loads."""
        if profile:
            self.require_no_history()
        other = copy(self)
        other.reduction, other.profile = self.reduction, profile
        return other

    def problem(self, interval: int = 0) -> Problem:
        """The DSO's problem for all the loads of one interval, counted from 0."""
        length_s, at = self.settings.interval_s, self.settings.at
        return self._problem(self.ders, interval * length_s, (interval + 1) * length_s, at)

    def capacities(
        self, interval: int = 0, warm_start: Capacities | None = None, *, on_round: OnRound = None
    ) -> Capacities:
        """Whatever the method, the ranges have been through the proof.

        Where controls act under a profile, any earlier intervals that are missing come first.
        """
        if self.network.controls and self.profile:
            return self._rolling.capacities(interval)
        return self._capacities(self.problem(interval), None, warm_start, on_round)

    def beside_fixed_taps(self, capacities: Capacities, interval: int = 0) -> Capacities:
        """With what the same study gives under `--taps fixed`, if controls act and it gives any."""
        if not capacities.controls:
            return capacities
        from dso.controls.feeder import held_still

        whole = self.problem(interval)
        feeder, *load_sets = (held_still(each) for each in (whole.feeder, *whole.load_sets))
        problem = replace(whole, feeder=feeder, load_sets=tuple(load_sets))
        try:
            return replace(capacities, with_fixed_taps=self._capacities(problem, None))
        except FeederflexError:
            return capacities

    @cached_property
    def _rolling(self) -> "Rolling":
        from dso.controls.rolling import Rolling

        return Rolling(self.problem, self._capacities, self.settings.interval_s)

    def _capacities(
        self,
        problem: Problem,
        positions: Interval | None,
        warm_start: Capacities | None = None,
        on_round: OnRound = None,
    ) -> Capacities:
        settings = self.settings
        capacities = compute_capacities(
            problem,
            settings.method,
            no_worse=settings.no_worse,
            c3=settings.c3,
            warm_start=warm_start,
            on_round=on_round,
            positions=positions,
        )
        if capacities.certified:
            return capacities
        found = self._verifier.verify(problem, capacities.nodes)
        if found.verdict == "certified":
            return replace(capacities, certified=True)
        note = (
            f"the ranges of method {settings.method} are not certified: "
            f"{found.finding(self.network.tool)}. For proved ones, use --method cia or the default."
        )
        return replace(capacities, verification=found, notes=(*capacities.notes, note))

    def verify(
        self,
        ranges: Capacities | str | Path,
        interval: int | None = None,
        *,
        progress: Callable[[int, int], None] | None = None,
    ) -> Verification:
        """Prove these ranges, or find a dispatch that violates a limit.

        Each interval of a file is verified with its own loads, unless `interval` picks one.
        Ranges that state no time get the loads of `interval`, or of the first.
        """
        from feederflex.scenario.audit import Audit

        if isinstance(ranges, Capacities):
            boxes = [StatedBox(ranges.nodes, has_rule=True, at=ranges.at)]
        else:
            from feederflex.results.stated_ranges import read_ranges

            path, timed = Path(ranges).expanduser(), self.profile is not None
            boxes = read_ranges(path, self.network, self.settings.interval_s, has_profile=timed)
        at = kind_of(boxes, self.settings)
        audit = Audit(self.settings, self.reactive, self.profile, self._verifier, at, self._problem)
        covered = ranges.controls if isinstance(ranges, Capacities) else ()
        return audit.verify(boxes, interval, covered, progress)

    @property
    def _verifier(self) -> "Verifier":
        # The judge's engines take a while to import, and the default method needs none.
        from feederflex.scenario.verification import Verifier

        return Verifier(self.network, self.limits, self.reduction)

    def _problem(self, ders: tuple[DerNode, ...], start_s: float, end_s: float, at: At) -> Problem:
        settings = self.settings
        feeder = self.reduction.feeder(settings.load_margin, self.profile, start_s, end_s)
        load_sets = self._load_sets(start_s, end_s) if settings.no_worse else ()
        problem = Problem(feeder, ders, settings.objective, self.reactive, load_sets)
        if at == "der":
            return problem
        sites_for = partial(self._sites, self.reduction, self.limits)
        return at_connection(problem, sites_for, settings, self.profile, (start_s, end_s))

    def _load_sets(self, start_s: float, end_s: float) -> tuple[Model, ...]:
        """Each row of the profile, with the margin and without; none if that makes only one."""
        moments_s = [start_s] if self.profile is None else self.profile.row_starts(start_s, end_s)
        margins = dict.fromkeys([self.settings.load_margin, 0.0])
        if len(margins) * len(moments_s) == 1:
            return ()
        feeder = self.reduction.feeder
        return tuple(feeder(m, self.profile, at_s, at_s) for m in margins for at_s in moments_s)
