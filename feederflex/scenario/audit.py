"""Verify all the boxes that someone has stated, each with its loads and its reactive rule."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

from dso.capacities import NodeRange, Problem
from dso.reactive import Reactive
from dso.verification import At, Reach, Verification
from feederflex.results.stated_box import StatedBox
from feederflex.scenario.envelopes import check_envelopes, outside_notes
from feederflex.scenario.grid_settings import GridSettings
from feederflex.scenario.stated_intervals import MOST_NOTES, on_the_profile, summed_up
from feederflex.scenario.verification import Verifier
from feederflex_base import InputError
from grid_model.der_node import DerNode
from grid_model.der_selection import select_ders
from grid_model.profiles.profile import Profile

ProblemOf = Callable[[StatedBox], Problem]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Audit:
    settings: GridSettings
    reactive: Reactive
    profile: Profile | None
    verifier: Verifier
    at: At
    problem_for: Callable[[tuple[DerNode, ...], float, float, At], Problem]

    def verify(
        self,
        stated: list[StatedBox],
        interval: int | None,
        covered: Sequence[Reach],
        progress: Callable[[int, int], None] | None,
    ) -> Verification:
        """`covered` are positions of the controls to start from, beside the settled ones."""
        network, notes = self.verifier.network, self.verifier.reduction.feeder().notes
        if self.at == "connection":
            check_envelopes(stated, self.reactive, network)
        boxes = on_the_profile(stated, self.settings, self.profile, interval)
        # At the connection point a problem costs load flows, and its notes need it again.
        problem_of = lru_cache(2)(self._problem_of)
        if network.controls:
            stated = self._with_rule(stated if stated[1:] else boxes)
            boxes = [each for each in stated if each.interval in {box.interval for box in boxes}]
            verify = self._timeline(problem_of, stated, covered)
        else:
            boxes, verify = self._with_rule(boxes), partial(self._verified_once, problem_of, {})
        results: list[Verification] = []
        for box in boxes:
            found = verify(box)
            if self.profile or boxes[1:]:
                times = box.start_s, box.end_s
                found = replace(found, interval=int(box.interval), start_s=times[0], end_s=times[1])
            if self.at == "connection":
                problem = problem_of(box)
                notes += problem.feeder.notes + outside_notes(problem, box.nodes)
            results.append(found)
            if progress:
                progress(len(results), len(boxes))
        result = replace(summed_up(results), at=None if self.at == "der" else self.at)
        for note in (*list(dict.fromkeys(notes))[:MOST_NOTES], *result.notes[:MOST_NOTES]):
            log.warning("%s", note)
        return result

    def _verified_once(
        self, problem_of: ProblemOf, known: dict[object, Verification], box: StatedBox
    ) -> Verification:
        key = box.nodes, self.profile and self.profile.rows_between(box.start_s, box.end_s)
        if key not in known:
            known[key] = self.verifier.verify(problem_of(box), box.nodes)
        return known[key]

    def _timeline(
        self, problem_of: ProblemOf, stated: Sequence[StatedBox], covered: Sequence[Reach]
    ) -> Callable[[StatedBox], Verification]:
        from feederflex.scenario.sequences import SequenceVerifier
        from feederflex.scenario.timeline import Timeline

        plain, length_s = self.verifier, self.settings.interval_s
        if [each.name for each in covered] != [each.name for each in plain.network.controls]:
            covered = ()
        verifier = SequenceVerifier(plain.network, plain.limits, plain.reduction, self.profile)
        return Timeline(verifier, problem_of, length_s, stated, covered).verify

    def _problem_of(self, box: StatedBox) -> Problem:
        ders = select_ders(self.verifier.network, [node.bus for node in box.nodes])
        return self.problem_for(ders, box.start_s, box.end_s, self.at)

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
