"""The default method: grow and trim a box against its worst dispatches until it is proved.

A box is an array of sizes: the magnitudes of the lower ends, then the upper ends.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dso import voltage_window
from dso.at_rest import AtRest
from dso.capacities import Capacities, NodeRange, Problem
from dso.formulation import Prover
from dso.formulations import formulate
from dso.search.box_sizes import BoxSizes, rounded_inward, sizes_of
from dso.search.cuts import Cuts
from dso.search.examination import EFFORT, Examined, Examiner
from feederflex_base import RunError
from feederflex_base.arrays import Floats, Indices

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 40
FREE_ITERATIONS, FREE_WITH_MANY_CUTS, MANY_CUTS = 10, 2, 2000
"""After its free iterations, the search gives up a little size in order to settle."""
SETTLING_ITERATIONS = 3
"""After these more, no end grows. A box that only shrinks meets no new limit."""
SLOW_DOWN, SPEED_UP = 0.3, 1.2
"""Factors on an end's growth while settling: if it stayed short of its reach, and if not."""
WORTH_ANOTHER_ITERATION, WORTH_IT_WHEN_SETTLING = 2e-4, 2e-3
"""The share that the next box has to promise to add."""
FALLBACK_SCALES = (0.99, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2, 0.1, 0.01, 0.0)
GROWTH = {"log": 0.25, "equal": 1.0, "linear": 1.0}

# These two are shares of each limit's room.
LARGEST_MARGIN_STEP = 0.002
SCOUTED_MARGIN = 0.002
"""Left unused where a proof is costly, so that the first one tends to go through."""

WORTH_A_NOTE, WORTH_REPLACING = 0.005, 0.02
"""Shares of another method's box."""
TRIMMED = "the convex program's box could not be proved as a whole, so it was shrunk."
REPLACED = (
    "the default search found a better box than what could be proved of the convex program's, so "
    "these ranges are the default's."
)


@dataclass(frozen=True)
class _Plan:
    sizes: Floats
    cuts: Cuts
    growth: Floats
    """The share by which each end may grow next: how far the cuts are trusted."""
    wider: Examined | None = None
    """A box around this one, whose proof leaves little to do."""


OnRound = Callable[[], None] | None
"""Called after each box that is examined."""


def certify(
    problem: Problem,
    rests: Sequence[AtRest],
    warm_start: Capacities | None = None,
    on_round: OnRound = None,
) -> Capacities:
    """The best proved box that is found. Under qcon, the best over several ratios of q to p."""
    return _at_best_ratio(problem, rests, warm_start, on_round)[1]


def certify_proposal(
    problem: Problem, rests: Sequence[AtRest], proposal: Capacities, on_round: OnRound = None
) -> Capacities:
    """Trim another method's box until it is proved. It gives way only to a clearly better one."""
    q_per_p = np.array([node.q_per_p for node in proposal.nodes])
    score, box = _for_all(problem, rests, q_per_p, proposal, on_round, proposal.nodes)
    kept = sizes_of(box.nodes).sum() >= (1 - WORTH_A_NOTE) * sizes_of(proposal.nodes).sum()
    notes = () if kept else (TRIMMED,)
    own_score, own = _at_best_ratio(problem, rests, None, on_round)
    if own_score > score + WORTH_REPLACING:
        box, notes = own, (REPLACED,)
    notes = (*proposal.notes, *notes, *box.notes)
    return replace(box, method=proposal.method, notes=notes, iterations=proposal.iterations)


def _at_best_ratio(
    problem: Problem, rests: Sequence[AtRest], warm_start: Capacities | None, on_round: OnRound
) -> tuple[float, Capacities]:
    found = (
        _for_all(problem, rests, np.full(len(problem.ders), ratio), warm_start, on_round)
        for ratio in problem.reactive.ratios
    )
    return max(found, key=lambda scored: scored[0])


def _for_all(
    problem: Problem,
    rests: Sequence[AtRest],
    q_per_p: Floats,
    start: Capacities | None,
    on_round: OnRound,
    outer: Sequence[NodeRange] = (),
) -> tuple[float, Capacities]:
    """Each set of loads trims the box of the one before. A part of a proved box stays proved."""
    notes: tuple[str, ...] = ()
    for rest in map(AtRest.within_band, rests):
        score, box = _Search(rest, BoxSizes(problem, rest, q_per_p, outer), on_round).run(start)
        start, outer, notes = box, box.nodes, notes + box.notes
    if voltage_window.passes_band(problem.feeder):
        notes += (voltage_window.NOTE,)
    return score, replace(box, notes=tuple(dict.fromkeys(notes)))


class _Search:
    def __init__(self, rest: AtRest, ends: BoxSizes, on_round: OnRound) -> None:
        self.rest, self.ends, self.on_round = rest, ends, on_round
        self.examiner = Examiner(rest)
        self.margin = self.examiner.tolerance
        self.full_growth = GROWTH[ends.problem.objective]
        self.put_off = 0
        """How many near limits did not steer the last iteration."""
        self.afresh = 0
        """The iterations before the search last started afresh."""
        self.history: list[tuple[float, float]] = []

    def run(self, warm_start: Capacities | None) -> tuple[float, Capacities]:
        """The proved box, and its score."""
        ends = self.ends
        reach = ends.guess
        if warm_start is not None:
            # An end that had no room last time may have some now.
            reach = np.maximum(sizes_of(warm_start.nodes), reach / 100)
        growth = np.full(len(reach), self.full_growth)
        no_cuts = Cuts.none(ends.problem.nodes)
        plan = self._scouted(_Plan(ends.allocate(no_cuts, reach), no_cuts, growth))
        best: tuple[_Plan, Examined] | None = None
        for left in reversed(range(MAX_ITERATIONS)):
            examined = self._examine(plan)
            following = self._next_plan(plan, examined)
            if examined.is_promising and (best is None or self._gain(best[0], plan) > 0):
                best = replace(following, sizes=plan.sizes), examined
            if best and (self._gain(best[0], following) < self._worth(plan) or not left):
                plan, examined = best[0], self.examiner.complete(best[1])
                if examined.prover.proved:
                    return self._published(plan, examined.prover)
                best, following = None, self._next_plan(plan, examined)
                if not following.wider:  # the leaders misled, so the box needs another shape
                    following, self.afresh = replace(following, growth=growth), len(self.history)
            plan = following
        return self._fall_back(plan)

    def _scouted(self, plan: _Plan) -> _Plan:
        """Let the box settle against its worst dispatches first, where the model offers that."""
        for _ in range(FREE_ITERATIONS):
            if (scout := formulate(self.rest.feeder).scout(self.ends.box(plan.sizes))) is None:
                break
            self.examiner.has_scout = True
            self.margin = np.maximum(self.margin, SCOUTED_MARGIN * self.rest.room)
            examined = self._examine(plan, scout)
            self.history.clear()  # only proofs count as iterations
            before, plan = plan, self._next_plan(plan, examined)
            if not scout.unproved().any() and self._gain(before, plan) < WORTH_IT_WHEN_SETTLING / 2:
                return replace(plan, sizes=before.sizes)
        return plan

    def _examine(self, plan: _Plan, prover: Prover | None = None) -> Examined:
        prover = prover or formulate(self.rest.feeder).prover(self.ends.box(plan.sizes))
        if plan.wider:
            examined = self.examiner.examine_inside(prover, plan.wider)
        else:
            binding = plan.cuts.target[plan.cuts.rows @ plan.sizes > 0.99]
            examined = self.examiner.examine(prover, binding)
        self.put_off = int(np.count_nonzero(examined.put_off))
        totals = float(prover.box.p.lo.sum()), float(prover.box.p.hi.sum())
        self.history.append(totals)
        if self.on_round:
            self.on_round()
        logger.debug("%.6f to %.6f MW: %d limits missed", *totals, examined.missed.sum())
        return examined

    def _next_plan(self, plan: _Plan, examined: Examined) -> _Plan:
        prover, examiner = examined.prover, self.examiner
        refined, unproved = (prover.worst > -np.inf) & ~examined.put_off, examined.missed
        is_unbounded = np.isposinf(prover.bound).all()
        bound = 0.0 if is_unbounded else prover.bound[refined]
        if not np.isfinite(prover.worst[refined] + bound).all():
            return self._scaled(plan, 0.6)  # some dispatch in the box has no solution
        if is_unbounded or not (unproved.any() or prover.solvable):
            self.ends.cap_below(plan.sizes)
            return self._scaled(plan, 0.9)

        overtime = self._overtime(plan)
        if overtime:
            missed_by = np.minimum(2 * prover.bound, LARGEST_MARGIN_STEP * self.rest.room)
            self.margin = self.margin + np.where(unproved, examiner.tolerance + missed_by, 0)

        # Where a bound fell short of its goal, it is the proof that binds, and not the search.
        with np.errstate(invalid="ignore"):
            fell_short = refined & (
                prover.bound > examiner.goal(prover.worst, prover.targets.number)
            )
        fell_short |= refined & prover.is_coarse
        values = np.where(fell_short, prover.bound, prover.worst) + self.margin
        values[examined.put_off] = -np.inf
        fresh, too_flat = Cuts.at(prover, plan.sizes, values, examiner.held)
        # Among very many held limits, the search circles without the old cuts. Among few, they
        # would only keep the box small.
        by_heading = (examiner.held & bool(self.put_off)) | examiner.has_scout
        cuts = plan.cuts.renewed(fresh, plan.sizes, by_heading)
        if len(too_flat := too_flat[unproved[too_flat]]):
            cuts += self._cuts_at_rest(too_flat)
        growth = plan.growth * (overtime <= SETTLING_ITERATIONS)
        reach = plan.sizes + growth * (plan.sizes + self.ends.guess / 4)
        sizes = self.ends.allocate(cuts, reach)
        if not np.isfinite(sizes).all():
            return self._scaled(plan, 0.6)
        if unproved.any() and np.allclose(sizes, plan.sizes, rtol=1e-6, atol=0):
            self.ends.cap_below(plan.sizes)  # the cuts do not explain what is left unproved
            return self._scaled(plan, 0.7)
        trust = np.where(sizes >= rounded_inward(reach), SPEED_UP, SLOW_DOWN) if overtime else 1.0
        following = _Plan(sizes, cuts, np.minimum(trust * plan.growth, self.full_growth))
        worth = self._worth(plan)
        if self.put_off and unproved.any() and abs(self._gain(plan, following)) < worth:
            inside = replace(following, sizes=self.ends.allocate(cuts, plan.sizes), wider=examined)
            return inside if self._gain(inside, following) < worth else following
        return following

    def _worth(self, plan: _Plan) -> float:
        return WORTH_IT_WHEN_SETTLING if self._overtime(plan) else WORTH_ANOTHER_ITERATION

    def _overtime(self, plan: _Plan) -> int:
        """The iterations done beyond the free ones."""
        is_crowded = len(plan.cuts.rows) + self.put_off > MANY_CUTS
        is_crowded |= bool(self.put_off and self.examiner.held.any())
        free = FREE_WITH_MANY_CUTS if is_crowded else FREE_ITERATIONS
        return max(0, len(self.history) - self.afresh - (0 if self.examiner.has_scout else free))

    def _cuts_at_rest(self, numbers: Indices) -> Cuts:
        """Tangents at the empty box. A worst dispatch inside a box does not move with its ends."""
        nothing, rest, examiner = np.zeros(len(self.ends.guess)), self.rest, self.examiner
        prover = formulate(rest.feeder).prover(self.ends.box(nothing))
        chosen = np.isin(prover.targets.number, numbers)
        prover.refine(chosen, examiner.goal, examiner.tolerance, EFFORT)
        values = np.where(chosen, self.margin - rest.room, np.inf)
        return Cuts.at(prover, nothing, values, examiner.held)[0]

    def _gain(self, old: _Plan, new: _Plan) -> float:
        return self.ends.score(new.sizes) - self.ends.score(old.sizes)

    def _scaled(self, plan: _Plan, scale: float) -> _Plan:
        return replace(plan, sizes=rounded_inward(scale * plan.sizes), wider=None)

    def _fall_back(self, plan: _Plan) -> tuple[float, Capacities]:
        for scale in FALLBACK_SCALES:
            smaller = self._scaled(plan, scale)
            examined = self._examine(smaller)
            if examined.is_promising and self.examiner.complete(examined).prover.proved:
                return self._published(
                    smaller,
                    examined.prover,
                    f"the search for the best box did not settle. These ranges are {scale:.0%} of "
                    "its last one: they are proved, but larger ones may be safe too.",
                )
        raise RunError(
            "no range could be proved, not even an empty one: the feeder is too close to voltage "
            "collapse."
        )

    def _published(self, plan: _Plan, prover: Prover, *notes: str) -> tuple[float, Capacities]:
        nodes = self.ends.ranges(plan.sizes, plan.cuts, self.examiner.near(prover))
        capacities = Capacities(nodes, "certified", True, notes, tuple(self.history))
        return self.ends.score(plan.sizes), capacities
