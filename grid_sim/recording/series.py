"""The series that only some networks have.

Each is a column of steps.csv, a figure of summary.json and a series for observers, under one name.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from math import fsum, nan

import numpy as np

from feederflex_base.arrays import Indices
from grid_model.network.layout import Layout
from grid_sim.judge import Judge, Judged, Verdict
from protocol.history import OPERATIONS, POSITION, UNBALANCE

_PAIRS = {"1": "1.2", "2": "2.3", "3": "3.1"}
_PHASE_OF = {text: phase for phase, pair in _PAIRS.items() for text in (pair, pair[::-1])}


class FurtherSeries:
    def __init__(self, judge: Judge) -> None:
        self._phases = by_phase(judge.elements)
        self.names = [f"{end}_{p}" for p in self._phases for end in ("v_min_pu", "v_max_pu")]
        self.names += [UNBALANCE] * bool(self._phases)
        if controls := [" ".join(control.name.split()) for control in judge.controls]:
            self.names.append(OPERATIONS)
            self.names += [f"{kind}_{name}" for kind in (OPERATIONS, POSITION) for name in controls]

    def of(self, steps: Sequence[Judged]) -> list[list[float]]:
        """For each step, a value for each of `names`."""
        rows = self._of_phases([step.verdict for step in steps])
        for row, (dispatch, _, operations) in zip(rows, steps, strict=True):
            if operations:
                row += fsum(operations), *operations, *dispatch.positions
        return rows

    def _of_phases(self, verdicts: Sequence[Verdict]) -> list[list[float]]:
        """NaN where the flow failed."""
        if not self._phases:
            return [[] for _ in verdicts]
        voltages_pu = np.array([verdict.voltages_pu for verdict in verdicts])
        by_phase = (voltages_pu[:, members] for members in self._phases.values())
        ends = [end for own in by_phase for end in (own.min(axis=1), own.max(axis=1))]
        unbalance = [nan if each.unbalance is None else each.unbalance for each in verdicts]
        return list(np.column_stack([*ends, unbalance]).tolist())


def by_phase(layout: Layout) -> dict[str, Indices]:
    """The positions of each phase's voltages; nothing on a balanced network.

    A voltage between phases 1 and 2 counts with phase 1, and so on round. Where most are of that
    kind, the phase is named "1.2".
    """
    if not layout.phases:
        return {}
    phases = _as_fed(layout)
    members = defaultdict(list)
    for position, text in enumerate(phases):
        members[_PHASE_OF.get(text, text)].append(position)
    names = _PAIRS if 2 * sum(text in _PHASE_OF for text in phases) > len(phases) else {}
    return {names.get(phase, phase): np.array(members[phase]) for phase in sorted(members)}


def _as_fed(layout: Layout) -> list[str]:
    """Laterals and services take the phase that feeds them.

    The legs of a split-phase service are numbered 1 and 2, whichever phase that is.
    """
    phases = list(layout.phases)
    buses = [
        label.removesuffix(f".{p}") for label, p in zip(layout.bus_labels, phases, strict=True)
    ]
    sizes, neighbours = Counter(buses), defaultdict(list)
    for start, end in layout.branch_ends[~layout.opened].tolist():
        neighbours[start].append(end)
        neighbours[end].append(start)
    reached = [k for k, bus in enumerate(buses) if sizes[bus] >= 3]
    known = set(reached)
    for position in reached:  # which grows, breadth first
        for other in sorted(set(neighbours[position]) - known):
            phases[other] = phases[position]
            known.add(other)
            reached.append(other)
    return phases
