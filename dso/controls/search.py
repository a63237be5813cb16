"""The best box while the controls act: choose their intervals, then search and prove as ever."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import inf

import numpy as np

from dso.at_rest import HELD_SLACK, AtRest, Held, hold_limits
from dso.capacities import Capacities, NodeRange, Problem
from dso.controls.closure import reachable, same
from dso.controls.feeder import Controlled
from dso.controls.plan import Choice, Plan
from dso.controls.survey import Survey
from dso.interval import Interval
from dso.refusal import NO_ROOM, AlreadyViolatedError, violated_by_itself
from dso.search.box_sizes import sizes_of
from dso.search.rounds import OnRound, certify
from dso.verification import Reach
from feederflex_base import InputError, RunError
from feederflex_base.errors import listed
from grid_model.model import DivergedError

PLANS = 4
CLOSE_ENOUGH = 0.05
"""A box that falls short of the best promise by less than this share ends the search."""
FIXED = "Add --taps fixed to hold the controls where they settle with no DER acting."


class Acting:
    """One problem, with the positions that its controls may start from."""

    def __init__(
        self,
        problem: Problem,
        no_worse: bool,
        start: Interval | None = None,
        *,
        steady: bool = False,
    ) -> None:
        """A `start` other than the settled position stands for a profile, unless `steady`."""
        self.problem = problem
        # "Today's value" is one figure only where the loads, and so the positions, stand still.
        varies = problem.feeder.spread.any() or problem.floor is not None
        self._loads_move = (start is not None and not steady) or bool(varies)
        self.held: list[Held] = hold_limits(problem, no_worse and not self._loads_move)
        self.feeders = [Controlled(each.feeder) for each in self.held]
        self.start = self.feeders[0].settled if start is None else start

    @cached_property
    def least(self) -> Interval:
        """The positions with no DER acting, as far as a search finds them."""
        return reachable(self.feeders, self.problem.idle, self.start, prove=False)

    def rests(self, positions: Interval) -> list[AtRest]:
        """Raises InputError if even the empty box is not safe there."""
        return [self._rest(*each, positions) for each in zip(self.feeders, self.held, strict=True)]

    def best(self, on_round: OnRound) -> tuple[Interval, Capacities]:
        plan, choices = self._choices(self.least)
        best: tuple[float, Interval, Capacities] | None = None
        for choice in choices:
            if best and best[0] > choice.promise - CLOSE_ENOUGH:
                break
            with suppress(AlreadyViolatedError, RunError):
                rests = self.rests(choice.positions)
                box = certify(self.problem, rests, self._as_start(choice), on_round)
                score = plan.score(sizes_of(box.nodes)) if plan else 0.0
                if best is None or score > best[0]:
                    best = score, choice.positions, box
        if best is None:
            raise RunError(
                "no range could be proved, not even an empty one, over the positions that the "
                f"controls can take. {self._spread_out(self.least)} {FIXED}"
            )
        return best[1:]

    def promise(self) -> float:
        """Roughly the log of the mean size that `best` would reach."""
        with suppress(InputError, DivergedError):
            self.rests(self.least)
            plan = Plan(self.problem, self.feeders[0], self.least, self.problem.reactive.q_per_p)
            return choice.promise if (choice := plan.best()) else -inf
        return -inf

    def described(self, capacities: Capacities, positions: Interval) -> Capacities:
        feeder = self.feeders[0]
        nodes = tuple(
            replace(
                n, p_min_limit=feeder.named(n.p_min_limit), p_max_limit=feeder.named(n.p_max_limit)
            )
            for n in capacities.nodes
        )
        notes = capacities.notes + self.notes()
        return replace(capacities, nodes=nodes, controls=self.reach(positions), notes=notes)

    def reach(self, positions: Interval) -> tuple[Reach, ...]:
        ends = zip(
            self.feeders[0].controls, positions.lo.tolist(), positions.hi.tolist(), strict=True
        )
        return tuple(Reach(each.name, lo + 0.0, hi + 0.0, each.settled) for each, lo, hi in ends)

    def notes(self) -> tuple[str, ...]:
        feeder = self.feeders[0]
        is_free = feeder.completed(feeder.settled).width > 0
        names = [each.name for each, free in zip(feeder.controls, is_free, strict=True) if free]
        note = f"the proof does not follow what {listed(names, 3)} measures, so any move counts."
        return (note,) if names else ()

    def _choices(self, least: Interval) -> tuple[Plan | None, list[Choice]]:
        """The most promising first, and the least positions among them."""
        found: list[tuple[Plan, list[Choice]]] = []
        for ratio in self.problem.reactive.ratios:
            with suppress(DivergedError):
                plan = Plan(self.problem, self.feeders[0], least, ratio)
                if choices := _corrected(plan):
                    found.append((plan, choices))
        none = np.zeros(2 * len(self.problem.ders))
        if not found:
            return None, [Choice(least, none, -inf)]
        plan, choices = max(found, key=lambda each: each[1][0].promise)
        if not any(same(each.positions, least) for each in choices):
            choices.append(Choice(least, none, choices[0].promise - 2 * CLOSE_ENOUGH))
        return plan, choices

    def _as_start(self, choice: Choice) -> Capacities | None:
        lower, upper = choice.sizes.reshape(2, -1).tolist()
        nodes = tuple(NodeRange("", -lo, hi) for lo, hi in zip(lower, upper, strict=True))
        return Capacities(nodes, "certified") if choice.sizes.any() else None

    def _rest(self, feeder: Controlled, held: Held, positions: Interval) -> AtRest:
        model = feeder.over(positions)
        survey = Survey(model, self.problem.idle, feeder.targets)
        if survey.collapses:
            raise AlreadyViolatedError(
                "the feeder has no power flow solution before any DER acts, at some of its loads "
                f"and positions. {self._spread_out(positions)} {FIXED}"
            )
        values, size = survey.worst, len(model.names)
        if (values > NO_ROOM).any():
            advice = [
                model.advice,
                self._spread_out(positions),
                *(f"Note that {each}" for each in self.notes()),
            ]
            if self.problem.idle.has_curves:
                advice.insert(1, "The DERs' volt-VAr curves count, which act with no dispatch too.")
            model = replace(model, advice=" ".join([*filter(None, advice), FIXED]))
            moves = self._loads_move or positions.width.any()
            raise violated_by_itself(model, values, not moves, self.problem.floor is not None)
        room = np.where(values > -2 * HELD_SLACK, 0, -values)
        v = (survey.targets.limit + values)[:size]
        return AtRest(model, feeder.with_gauges(held.moved), v, room)

    def _spread_out(self, positions: Interval) -> str:
        ends = zip(self.feeders[0].controls, positions.lo, positions.hi, strict=True)
        spans = [f"{each.name} at {lo:g} to {hi:g}" for each, lo, hi in ends if lo < hi]
        return f"The controls can be in several positions: {listed(spans, 3)}." if spans else ""


def positions_of(reach: Sequence[Reach]) -> Interval:
    return Interval(*np.array([[each.lowest, each.highest] for each in reach]).T)


def _corrected(plan: Plan) -> list[Choice]:
    """Each choice corrects the model for the next. The last ones are the best informed."""
    choices: list[Choice] = []
    for _ in range(PLANS):
        if (choice := plan.best()) is None:
            break
        is_repeated = bool(choices) and same(choice.positions, choices[0].positions)
        choices = [
            choice,
            *(each for each in choices if not same(each.positions, choice.positions)),
        ]
        if is_repeated:
            break
        plan.correct(choice)
    return [replace(each, promise=min(each.promise, choices[0].promise)) for each in choices]
