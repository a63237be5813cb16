"""Verify one box: the DSO's proof, and the word of the user's own tool on each violation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isfinite

from dso.at_rest import held_notes, hold_limits
from dso.box import Box
from dso.capacities import NodeRange, Problem, box_of
from dso.verification import Verification
from dso.verify import NO_SOLUTION, Examination, Suspect, examine
from grid_model.limits import Limits
from grid_model.model import Reducer
from grid_model.network import Network
from grid_model.profiles.profile import Profile
from grid_model.sites import Sites
from grid_sim.judge import Dispatch, Judge, Verdict


@dataclass(frozen=True)
class Confirmer:
    """The user's own tool, on the network that a model stands for."""

    network: Network
    limits: Limits
    reduction: Reducer
    profile: Profile | None = None

    def _judge(self, problem: Problem, extra_load: Mapping[int, complex]) -> Judge:
        network = self.network.with_extra_load(extra_load) if extra_load else self.network
        buses = [der.bus_index for der in problem.ders]
        judge = Judge(network, self.limits, buses, engine="pandapower", profile=self.profile)
        if isinstance(self.reduction, Sites) and problem.today and self.limits.no_worse:
            whole = self.reduction.whole_with(problem.today.feeder.injection)
            judge.today = Judge(whole, self.limits, buses, engine="pandapower")
        return judge

    def _of_ders(self, dispatch: Dispatch, extra_load: Mapping[int, complex]) -> Dispatch:
        """What the DERs inject, so that each site's net power is this dispatch."""
        if not isinstance(self.reduction, Sites):
            return dispatch
        return replace(dispatch, p_mw=dispatch.p_mw + self.reduction.drawn_inside(extra_load))


class Verifier(Confirmer):
    def verify(self, problem: Problem, ranges: tuple[NodeRange, ...]) -> Verification:
        """`ranges` has one entry for each of the problem's DERs."""
        box = box_of(problem.nodes, ranges)
        sets = hold_limits(problem, self.limits.no_worse)
        result = Verification("certified")
        for each in sets:
            found = examine(each.feeder, box, each.moved)
            if not found.proved:
                result = self._unproved(problem, box, found)
                if result.verdict == "violated":
                    break
        return replace(result, notes=held_notes(sets))

    def _unproved(self, problem: Problem, box: Box, found: Examination) -> Verification:
        buses = [der.bus for der in problem.ders]
        for suspect in found.suspects:
            extra_load = self.reduction.extra_load(suspect.injection)
            verdict = self._judged(problem, box, suspect, extra_load)
            if not verdict.admissible:
                return Verification(
                    "violated",
                    verdict.worst if verdict.converged else NO_SOLUTION,
                    known(verdict.excess),
                    dispatch=dict(zip(buses, suspect.p_mw.tolist(), strict=True)),
                    extra_load={
                        self.network.label(bus): (power.real, power.imag)
                        for bus, power in extra_load.items()
                    },
                )
        excess, gap = known(found.worst_excess), known(found.bound_excess)
        return Verification("undecided", found.limit, excess, gap)

    def _judged(
        self, problem: Problem, box: Box, suspect: Suspect, extra_load: dict[int, complex]
    ) -> Verdict:
        q_mvar = box.q_per_p * suspect.p_mw + box.q_offset
        dispatch = self._of_ders(Dispatch(0.0, suspect.p_mw, q_mvar, box.q_slope), extra_load)
        return self._judge(problem, extra_load).judge_by_reference(dispatch)


def known(value: float) -> float | None:
    return float(value) if isfinite(value) else None
