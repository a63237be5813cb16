"""One feeder with its DERs and limits, loaded from settings: what the DSO and the judge need."""

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dso.capacities import Capacities, NodeRange, Problem
from dso.interval import Interval
from dso.methods import compute_capacities
from dso.reactive import Reactive
from dso.search.rounds import OnRound
from dso.verification import Reach, Verification
from feederflex.results.stated_box import StatedBox
from feederflex.scenario.envelopes import at_connection, check_envelopes, kind_of, outside_notes
from feederflex.scenario.grid_settings import GridSettings
from feederflex.scenario.stated_intervals import on_the_profile, summed_up
from feederflex_base import FeederflexError, InputError
from grid_model.der_node import DerNode
from grid_model.der_selection import select_ders
from grid_model.limits import Limits
from grid_model.model import Model, Reducer
from grid_model.network import Switching, load_network
from grid_model.profiles.profile import Profile, load_profile
from grid_model.reducers import reduce_network
from grid_model.sites import Sites, sites_of

if TYPE_CHECKING:
    from dso.controls.rolling import Rolling

MOST_NOTES = 5

log = logging.getLogger(__name__)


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
        self._known_sites: dict[tuple[int, ...], Sites] = {}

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

    def reduction_for(self, ders: Sequence[DerNode]) -> tuple[Reducer, Profile | None]:
        """With its profile. At the connection point, both leave out these sites' own power."""
        if self.settings.at == "der":
            return self.reduction, self.profile
        sites = self._sites(ders)
        return sites, sites.profile_of(self.profile)

    def _sites(self, ders: Sequence[DerNode]) -> Sites:
        if (buses := tuple(der.bus_index for der in ders)) not in self._known_sites:
            self._known_sites[buses] = sites_of(self.reduction, self.limits, buses)
        return self._known_sites[buses]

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
        length_s = self.settings.interval_s
        return self._problem(self.ders, interval * length_s, (interval + 1) * length_s)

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
        found = self._verified(problem, capacities.nodes)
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
        if isinstance(ranges, Capacities):
            boxes = [StatedBox(ranges.nodes, has_rule=True, at=ranges.at)]
        else:
            from feederflex.results.stated_ranges import read_ranges

            path, timed = Path(ranges).expanduser(), self.profile is not None
            boxes = read_ranges(path, self.network, self.settings.interval_s, has_profile=timed)
        study = copy(self)
        study.reduction, study.profile = self.reduction, self.profile
        study.settings = self.settings.model_copy(update={"at": kind_of(boxes, self.settings)})
        covered = ranges.controls if isinstance(ranges, Capacities) else ()
        return study._verify(boxes, interval, covered, progress)

    def _verify(
        self,
        boxes: list[StatedBox],
        interval: int | None,
        covered: Sequence[Reach],
        progress: Callable[[int, int], None] | None,
    ) -> Verification:
        stated, boxes = boxes, on_the_profile(boxes, self.settings, self.profile, interval)
        if self.network.controls:
            stated = self._with_rule(stated if stated[1:] else boxes)
            boxes = [each for each in stated if each.interval in {box.interval for box in boxes}]
            verify = self._timeline(stated, covered)
        else:
            boxes, verify = self._with_rule(boxes), partial(self._verified_once, {})
        at, notes = self.settings.at, self.reduction.feeder().notes
        if at == "connection":
            check_envelopes([*stated, *boxes] if self.network.controls else boxes, self.network)
            for box in boxes:
                problem = self._problem_of(box)
                notes += problem.feeder.notes + outside_notes(problem, box.nodes)
        results: list[Verification] = []
        for box in boxes:
            found, span_s = verify(box), (box.start_s, box.end_s)
            if self.profile or boxes[1:]:
                found = replace(
                    found, interval=int(box.interval), start_s=span_s[0], end_s=span_s[1]
                )
            results.append(found)
            if progress:
                progress(len(results), len(boxes))
        result = replace(summed_up(results), at=at)
        for note in (*list(dict.fromkeys(notes))[:MOST_NOTES], *result.notes[:MOST_NOTES]):
            log.warning("%s", note)
        return result

    def _verified_once(self, known: dict[object, Verification], box: StatedBox) -> Verification:
        key = box.nodes, self.profile and self.profile.rows_between(box.start_s, box.end_s)
        if key not in known:
            known[key] = self._verified(self._problem_of(box), box.nodes)
        return known[key]

    def _timeline(
        self, stated: Sequence[StatedBox], covered: Sequence[Reach]
    ) -> Callable[[StatedBox], Verification]:
        from feederflex.scenario.sequences import SequenceVerifier
        from feederflex.scenario.timeline import Timeline

        if [each.name for each in covered] != [each.name for each in self.network.controls]:
            covered = ()
        reduction, profile = self.reduction_for(self._ders_of(stated[0]))
        verifier = SequenceVerifier(reduction.network, self.limits, reduction, profile)
        return Timeline(
            verifier, self._problem_of, self.settings.interval_s, stated, covered
        ).verify

    def _ders_of(self, box: StatedBox) -> tuple[DerNode, ...]:
        return select_ders(self.network, [node.bus for node in box.nodes])

    def _problem_of(self, box: StatedBox) -> Problem:
        return self._problem(self._ders_of(box), box.start_s, box.end_s)

    def _verified(self, problem: Problem, nodes: tuple[NodeRange, ...]) -> Verification:
        # The judge's engines take a while to import, and the default method needs none.
        from feederflex.scenario.verification import Verifier

        reduction, _ = self.reduction_for(problem.ders)
        return Verifier(reduction.network, self.limits, reduction).verify(problem, nodes)

    def _problem(self, ders: tuple[DerNode, ...], start_s: float, end_s: float) -> Problem:
        settings = self.settings
        feeder = self.reduction.feeder(settings.load_margin, self.profile, start_s, end_s)
        load_sets = self._load_sets(start_s, end_s) if settings.no_worse else ()
        problem = Problem(feeder, ders, settings.objective, self.reactive, load_sets)
        if settings.at == "der":
            return problem
        return at_connection(problem, self._sites(ders), settings, self.profile, (start_s, end_s))

    def _load_sets(self, start_s: float, end_s: float) -> tuple[Model, ...]:
        """Each row of the profile, with the margin and without; none if that makes only one."""
        moments_s = [start_s] if self.profile is None else self.profile.row_starts(start_s, end_s)
        margins = dict.fromkeys([self.settings.load_margin, 0.0])
        if len(margins) * len(moments_s) == 1:
            return ()
        feeder = self.reduction.feeder
        return tuple(feeder(m, self.profile, at_s, at_s) for m in margins for at_s in moments_s)

    def _with_rule(self, boxes: list[StatedBox]) -> list[StatedBox]:
        """A scheme that the user names overrules the ranges' own reactive rule."""
        reactive, nodes = self.reactive, [node for box in boxes for node in box.nodes]
        if reactive.scheme == "qcon" and not all(box.has_rule for box in boxes):
            raise InputError(
                "under qcon the DSO chooses each node's ratio of q to p, and these ranges do not "
                "state it. Add a column q_per_p."
            )
        if reactive.scheme == "qcon" or "reactive" not in self.settings.model_fields_set:
            if any(node.q_per_p or node.q_offset_mvar or node.q_slope_mvar for node in nodes):
                log.warning("the ranges are verified with the reactive rule that they state.")
            return boxes

        def named(node: NodeRange) -> NodeRange:
            return replace(
                node,
                q_per_p=reactive.q_per_p,
                q_offset_mvar=reactive.q_offset_mvar,
                q_slope_mvar=reactive.q_slope_mvar,
            )

        if any(box.has_rule for box in boxes) and any(named(node) != node for node in nodes):
            log.warning("the ranges state another reactive rule; %s is used.", reactive.scheme)
        return [replace(box, nodes=tuple(map(named, box.nodes))) for box in boxes]
