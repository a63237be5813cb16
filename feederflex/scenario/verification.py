"""Verify one box: the DSO's proof, and the word of the user's own tool on each violation."""

from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from dso.at_rest import held_notes, hold_limits
from dso.box import Box
from dso.capacities import NodeRange, Problem, box_of
from dso.interval import Interval
from dso.verification import Verification
from dso.verify import NO_SOLUTION, Examination, examine
from feederflex_base.arrays import Complexes, Floats
from grid_model.limits import Limits
from grid_model.model import Reducer
from grid_model.network import Network
from grid_model.profiles.profile import Profile
from grid_sim.judge import Dispatch, Judge


class Trial(NamedTuple):
    """The user's own tool, set to the loads of one suspect."""

    judge: Judge
    extra_load: dict[str, tuple[float, float]]
    drawn: Interval
    """What own devices draw behind each site's meter, and its DER has to make up."""


@dataclass(frozen=True)
class Confirmer:
    network: Network
    limits: Limits
    reduction: Reducer
    profile: Profile | None = None

    def _trial(self, problem: Problem, injection: Complexes | None, room: Floats) -> Trial:
        """Without an injection, the profile sets the loads. `room` is as for `Sites.inside`."""
        sites, buses = problem.sites, [der.bus_index for der in problem.ders]
        network = sites.network if sites else self.network
        extra = {} if injection is None else (sites or self.reduction).extra_load(injection)
        drawn = np.zeros((2, len(buses)))
        if sites and injection is not None:
            inside, drawn = sites.inside(injection, room)
            extra |= {index: extra.get(index, 0j) + power for index, power in inside.items()}
        judge = Judge(
            network.with_extra_load(extra) if extra else network,
            self.limits,
            buses,
            engine="pandapower",
            profile=sites.profile_of(self.profile) if sites else self.profile,
        )
        if sites and problem.today and self.limits.no_worse:
            whole = sites.whole_with(problem.today.feeder.injection)
            judge.today = Judge(whole, self.limits, buses, engine="pandapower")
        named = {network.label(bus): (power.real, power.imag) for bus, power in extra.items()}
        return Trial(judge, named, Interval(*drawn))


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
            judge, extra_load, drawn = self._trial(problem, suspect.injection, box.p.width)
            # Whatever the voltage makes the sites' own devices draw, their sum stays in the box.
            p_mw = np.clip(suspect.p_mw + drawn.middle, box.p.lo + drawn.hi, box.p.hi + drawn.lo)
            q_mvar = box.q_per_p * suspect.p_mw + box.q_offset
            verdict = judge.judge_by_reference(Dispatch(0.0, p_mw, q_mvar, box.q_slope))
            if not verdict.admissible:
                # That judge holds the middle of today's loads, and the model holds their worst.
                is_lower = judge.today and problem.today and problem.today.feeder.spread.any()
                most = suspect.excess if is_lower and verdict.converged else inf
                return Verification(
                    "violated",
                    verdict.worst if verdict.converged else NO_SOLUTION,
                    known(min(verdict.excess, most)),
                    dispatch=dict(zip(buses, suspect.p_mw.tolist(), strict=True)),
                    extra_load=extra_load,
                )
        excess, gap = known(found.worst_excess), known(found.bound_excess)
        return Verification("undecided", found.limit, excess, gap)


def known(value: float) -> float | None:
    return float(value) if isfinite(value) else None
