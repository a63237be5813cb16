"""What the plot of the ranges shows of three phases: who is on which, and the worst unbalance."""

from math import nan

import numpy as np

from dso.capacities import Capacities, box_of
from feederflex.scenario.study import Study
from feederflex.views.pictures.ranges import Phases
from feederflex_base.arrays import Floats, Mask
from grid_sim.judge import Dispatch, Judge
from grid_sim.recording.series import by_phase

MOST_MOVED_ALONE = 40
"""With more DERs than this, the search moves only those of one connection together."""
SWEEPS = 3


def three_phases(study: Study, capacities: Capacities) -> Phases | None:
    """None on a balanced network."""
    layout = study.network.layout(study.limits)
    if not layout.phases:
        return None
    ders = np.array([der.bus_index for der in study.ders])
    today = judge = Judge(study.network, study.limits, ders.tolist(), profile=study.profile)
    if capacities.at == "connection" and (sites := study.problem().sites):
        profile = sites.profile_of(study.profile)
        judge = Judge(sites.network, study.limits, ders.tolist(), profile=profile)
    box = box_of(ders, capacities.nodes)

    def unbalance(p_mw: Floats, judge: Judge = judge) -> float:
        dispatch = Dispatch(0.0, p_mw, box.q_per_p * p_mw + box.q_offset, box.q_slope)
        found = judge.judge([dispatch])[0].unbalance
        return nan if found is None else found

    at_rest = worst = unbalance(np.zeros(len(ders)), today)
    # Unbalance is nearly convex in the dispatch, so its worst lies at a corner.
    moves = _moves([node.bus for node in capacities.nodes])
    for corner in np.zeros(len(ders), bool), np.ones(len(ders), bool):
        best = unbalance(np.where(corner, box.p.hi, box.p.lo))
        for _ in range(SWEEPS):
            before = best
            for move in moves:
                if (found := unbalance(np.where(corner ^ move, box.p.hi, box.p.lo))) > best:
                    corner, best = corner ^ move, found
            if not best > before:
                break
        worst = float(np.fmax(worst, best))
    labels = {p: {layout.bus_labels[k] for k in own} for p, own in by_phase(layout).items()}
    return Phases(labels, at_rest, worst, study.network.tool)


def _moves(names: list[str]) -> list[Mask]:
    """Which DERs change ends at once: all that are on the same conductors, and then each alone."""
    conductors = np.array([name.partition(".")[2] for name in names])
    alone = np.eye(len(names) if len(names) <= MOST_MOVED_ALONE else 0, dtype=bool)
    return [*(conductors == each for each in np.unique(conductors)), *alone]
