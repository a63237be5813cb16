"""The feeder before any dispatch: which limits are held at today's value, and the room of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dso.box import Box
from dso.capacities import Problem
from dso.formulation import ROUNDING, Effort
from dso.formulations import formulate
from dso.interval import Interval
from dso.refusal import NO_ROOM, WORST_LISTED, too_steep, violated_by_curves, violated_by_itself
from dso.targets import Targets
from dso.volt_var import curve_advice
from dso.voltage_window import within_band
from feederflex_base import InputError
from feederflex_base.arrays import Floats, Mask
from grid_model.model import DivergedError, Model

HELD_SLACK = 4e-7
"""How far beyond today's value a held limit sits: room for the proof, within the tolerance."""
LEAST_SLACK = 8 * ROUNDING
"""As a share of a held squared current. The proof cannot resolve less."""
EFFORT = Effort(rounds=12, positions=0)

_Known = tuple[Model, Mask, Floats | None]
"""A feeder, its moved targets and, where known, their values with every DER off."""


@dataclass(frozen=True)
class Held:
    """One set of loads, with each limit that it violates moved to its worst value there."""

    feeder: Model
    moved: Mask
    """By target."""


@dataclass(frozen=True)
class AtRest(Held):
    v: Floats
    """Each squared voltage at the forecast, with the volt-VAr curves on."""
    room: Floats
    """How far each target is from its limit, with the volt-VAr curves on; zero if it is on it."""

    def within_band(self) -> "AtRest":
        feeder = within_band(self.feeder, self.v)
        lost = np.abs(Targets.of(feeder).limit - Targets.of(self.feeder).limit)
        return replace(self, feeder=feeder, room=np.maximum(self.room - lost, 0))


def hold_limits(problem: Problem, no_worse: bool) -> list[Held]:
    """The sets of loads for which a box has to be proved."""
    return [Held(feeder, moved) for feeder, moved, _ in _hold_limits(problem, no_worse)]


def assess_at_rest(problem: Problem, no_worse: bool) -> list[AtRest]:
    """As `hold_limits`, but refuse a feeder on which even the empty box is not safe."""
    idle, sets = problem.idle, _hold_limits(problem, no_worse)
    rests = []
    for feeder, moved, known in sets:
        if idle.has_curves:
            values = _with_curves(feeder, idle, known, [each for each, *_ in sets])
        else:
            values = _worst_values(feeder, idle) if known is None else known
        if np.any(values > NO_ROOM):
            raise violated_by_itself(feeder, values, at_sites=problem.floor is not None)
        room = np.where(values > -2 * HELD_SLACK, 0, -values)
        v = (Targets.of(feeder).limit + _idle_values(feeder, idle))[: len(feeder.names)]
        rests.append(AtRest(feeder, moved, v, room))
    return rests


def held_notes(sets: Sequence[Held]) -> tuple[str, ...]:
    feeder, targets = sets[0].feeder, Targets.of(sets[0].feeder)
    moved = np.flatnonzero(np.any([each.moved for each in sets], axis=0)).tolist()
    names = list(dict.fromkeys(targets.name(index, feeder) for index in moved))
    more = f" and {len(names) - WORST_LISTED} more" if len(names) > WORST_LISTED else ""
    listed = ", ".join(names[:WORST_LISTED])
    return (f"already violated, and held at today's value: {listed}{more}.",) if names else ()


def _hold_limits(problem: Problem, no_worse: bool) -> list[_Known]:
    if no_worse and problem.today:
        return _held_as_today(problem.feeder, problem.today)
    return [held for sets in _by_reading(problem, no_worse) for held in sets]


def _by_reading(problem: Problem, no_worse: bool) -> list[list[_Known]]:
    off = problem.idle.without_curves()
    load_sets = [each.readings() for each in problem.load_sets]
    return [
        _hold_in_one_reading(whole, [each[k] for each in load_sets], off, no_worse)
        for k, whole in enumerate(problem.feeder.readings())
    ]


def _held_as_today(feeder: Model, today: Problem) -> list[_Known]:
    """A site's range holds all its loads of the interval, so each limit gets the worst of those.

    The sites at zero are loads that never occur, so they must not set "today's value".
    """
    found: list[_Known] = []
    for reading, sets in zip(feeder.readings(), _by_reading(today, True), strict=True):
        if (reading.names, reading.ratings.names) != (sets[0][0].names, sets[0][0].ratings.names):
            raise InputError(
                "--no-worse cannot hold this network's limits at the connection point, since its "
                "generators reach other reactive limits with the sites at zero. Leave it out."
            )
        own = Targets.of(reading)
        beyond = none = np.zeros(len(own))
        for held, moved, _ in sets:
            beyond = np.maximum(beyond, moved * _restated(none, Targets.of(held), own))
        found.append((_with_limits_moved(reading, beyond), beyond > 0, None))
    return found


def _hold_in_one_reading(
    whole: Model, load_sets: Sequence[Model], off: Box, no_worse: bool
) -> list[_Known]:
    unmoved = np.zeros(len(Targets.of(whole)), dtype=bool)
    if not no_worse:
        return [(whole, unmoved, None)]
    if load_sets:
        values = _worst_values(whole, off)
        if np.all(values <= -HELD_SLACK):
            return [(whole, unmoved, values)]
    # The corners of a span are loads that never occur, so they must not set "today's value".
    return [_held(feeder, off) for feeder in load_sets or (whole,)]


def _held(feeder: Model, off: Box) -> tuple[Model, Mask, Floats]:
    values = _worst_values(feeder, off)
    violated = values > -HELD_SLACK
    if violated.any() and feeder.overstates_spread:
        # The proof overstates the spread of such loads, so the value would be held too far out.
        raise InputError(
            "--no-worse cannot hold a limit exactly under a load margin on voltage-dependent "
            "loads. Leave out --load-margin, or set limits that the feeder keeps."
        )
    # A current's slack is a fixed share of its rating, however far the current is above that.
    squared = np.where(Targets.of(feeder).is_current, np.maximum(1 + values, 1), 1)
    slack = np.maximum(HELD_SLACK * np.sqrt(squared), LEAST_SLACK * squared)
    moved = _with_limits_moved(feeder, np.where(violated, values + slack, 0))
    old, new = Targets.of(feeder), Targets.of(moved)
    return moved, new.limit != old.limit, _restated(values, old, new)


def _with_curves(feeder: Model, idle: Box, off: Floats | None, every: list[Model]) -> Floats:
    """The worst values, unless the curves are what makes the feeder fail. `off` is without."""
    try:
        formulate(feeder).values(idle, idle.p.lo)
    except DivergedError:
        values = None
    else:
        values = _worst_values(feeder, idle)
        if np.all(values <= NO_ROOM):
            return values
    off = _worst_values(feeder, idle.without_curves()) if off is None else off
    if np.any(off > NO_ROOM):
        return off if values is None else values
    advice = curve_advice(every, idle)
    raise too_steep(advice) if values is None else violated_by_curves(feeder, values, advice)


def _idle_values(feeder: Model, idle: Box) -> Floats:
    try:
        return formulate(feeder).values(idle, idle.p.lo)
    except DivergedError:
        raise InputError(
            "the feeder has no power flow solution before any DER acts. Check the units of its "
            "loads and impedances with `feederflex inspect`."
        ) from None


def _worst_values(feeder: Model, idle: Box) -> Floats:
    """Each target's worst value over the spread of the loads, exact where it nears its limit."""
    targets = Targets.of(feeder)
    at_forecast = _idle_values(feeder, idle)
    if idle.p.width.any():
        upper = replace(idle, p=Interval(idle.p.hi, idle.p.hi))
        at_forecast = np.maximum(at_forecast, _idle_values(feeder, upper))
    elif not feeder.spread.any():
        return at_forecast
    # The search has to see past the limits, so its voltages are assumed far wider than they are.
    beyond = np.maximum(at_forecast, 0) + np.where(targets.is_current, 0, 0.15)
    prover = formulate(_with_limits_moved(feeder, beyond)).prover(idle)
    doubtful = ~(_restated(prover.bound, prover.targets, targets) < -HELD_SLACK)
    tolerance = np.full(len(targets), HELD_SLACK / 2)
    prover.refine(doubtful, lambda worst, _: worst + HELD_SLACK / 2, tolerance, EFFORT, whole=True)
    if np.isposinf(prover.worst).any():
        raise InputError(
            "the feeder has no power flow solution at its heaviest loads, before any DER acts. "
            "Choose a smaller --load-margin or a shorter --interval."
        )
    return np.maximum(at_forecast, _restated(prover.worst, prover.targets, targets))


def _restated(values: Floats, old: Targets, new: Targets) -> Floats:
    """The same voltages and currents, measured against other limits."""
    as_current = (1 + values) * old.limit / new.limit - 1
    return np.where(old.is_current, as_current, values - old.sign * (new.limit - old.limit))


def _with_limits_moved(feeder: Model, by: Floats) -> Model:
    """Move each target's limit outward by an amount in the target's own units."""
    size, targets = len(feeder.names), Targets.of(feeder)
    limit = np.maximum(targets.limit + targets.sign * by, np.minimum(targets.limit, 1e-3))
    stated = np.append(feeder.v_max, feeder.v_min)
    v_max, v_min = np.where(by[: 2 * size] > 0, limit[: 2 * size], stated).reshape(2, -1)
    l_max = feeder.ratings.l_max * (1 + by[2 * size :].reshape(2, -1).max(axis=0, initial=0))
    return replace(feeder, v_max=v_max, v_min=v_min, ratings=replace(feeder.ratings, l_max=l_max))
