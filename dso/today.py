"""The feeder before any DER acts: whether it keeps its limits, and how much room each has."""

from dataclasses import dataclass, replace

import numpy as np

from dso.capacities import Problem
from dso.proof.interval import Interval
from dso.proof.prover import ROUNDING, Prover
from dso.proof.refinement import Effort
from dso.proof.region import Box
from dso.proof.targets import Targets
from feederflex import InputError
from grid_model.distflow import DivergedError, Flow, solve_flow
from grid_model.feeder import Feeder
from grid_model.tree import Floats, Mask

HELD_SLACK = 4e-7
"""How far beyond today's value a held limit sits: room for the proof, within the tolerance."""
WORST_LISTED = 5
EFFORT = Effort(rounds=12, positions=0)


class AlreadyViolatedError(InputError):
    """The feeder violates a limit before any DER acts."""


@dataclass(frozen=True)
class Today:
    feeder: Feeder
    """With its held limits moved to today's values."""
    flow: Flow
    held: Mask
    """By target."""
    room: Floats
    """How far each target is from its limit."""

    @property
    def notes(self) -> tuple[str, ...]:
        targets = Targets.of(self.feeder)
        held = np.flatnonzero(self.held).tolist()
        names = list(dict.fromkeys(targets.name(index, self.feeder) for index in held))
        if not names:
            return ()
        more = f" and {len(names) - WORST_LISTED} more" if len(names) > WORST_LISTED else ""
        listed = ", ".join(names[:WORST_LISTED])
        return (f"already violated, and held at today's value: {listed}{more}.",)


def assess_today(problem: Problem, no_worse: bool, curves: Box | None = None) -> Today:
    """Refuse a feeder that violates a limit with no DER acting, or move such limits.

    The volt-VAr curves stay on. They are those of `curves`, else the problem's.
    """
    feeder = problem.feeder
    zero = Interval(np.zeros(len(problem.ders)), np.zeros(len(problem.ders)))
    idle = problem.box(zero) if curves is None else replace(curves, p=zero)
    flow = _idle_flow(feeder, idle)
    targets = Targets.of(feeder)
    values = targets.values_in(flow)
    if feeder.spread.any():
        values = _worst_over_loads(feeder, idle, values)
    held = values > -2 * ROUNDING
    if held.any() and not no_worse:
        raise AlreadyViolatedError(_violation_message(problem, targets, values))
    held = values > -HELD_SLACK if no_worse else held
    moved = _with_limits_moved(feeder, np.where(held, values + HELD_SLACK, 0))
    return Today(moved, flow, held, np.where(held, 0, -values))


def _idle_flow(feeder: Feeder, idle: Box) -> Flow:
    offset, slope = (feeder.tree.by_node(idle.nodes, q) for q in (idle.q_offset, idle.q_slope))
    try:
        return solve_flow(feeder, 0.0, offset, slope)
    except DivergedError:
        if slope.any():
            raise InputError(
                "the volt-VAr curve is too steep for this feeder: its loop does not settle. "
                "Choose a --qvp-slope nearer to zero."
            ) from None
        raise InputError(
            "the feeder has no power flow solution before any DER acts. Check the units of its "
            "loads and impedances with `feederflex inspect`."
        ) from None


def _worst_over_loads(feeder: Feeder, idle: Box, at_forecast: Floats) -> Floats:
    """Each target's worst value over the spread of the loads, exact where it nears its limit."""
    # The search has to see past the limits, so its voltages are assumed far wider than they are.
    targets = Targets.of(feeder)
    beyond = np.where(targets.is_current, 0, np.maximum(at_forecast, 0) + 0.15)
    prover = Prover(_with_limits_moved(feeder, beyond), idle)
    doubtful = ~(prover.bound + beyond < -HELD_SLACK)
    tolerance = np.full(len(targets), HELD_SLACK / 2)
    prover.refine(doubtful, lambda worst, _: worst + HELD_SLACK / 2, tolerance, EFFORT, whole=True)
    if np.isposinf(prover.worst).any():
        raise InputError(
            "the feeder has no power flow solution at its heaviest loads, before any DER acts. "
            "Choose a smaller --load-margin or a shorter --interval."
        )
    return np.asarray(np.maximum(at_forecast, prover.worst + beyond))


def _with_limits_moved(feeder: Feeder, by: Floats) -> Feeder:
    """Move each target's limit outward by an amount in the target's own units."""
    size, targets = feeder.tree.size, Targets.of(feeder)
    v_limit = targets.limit + targets.sign * by
    l_max = feeder.ratings.l_max * (1 + by[2 * size :].reshape(2, -1).max(axis=0, initial=0))
    return replace(
        feeder,
        v_max=v_limit[:size],
        v_min=np.maximum(v_limit[size : 2 * size], 1e-3),
        ratings=replace(feeder.ratings, l_max=l_max),
    )


def _violation_message(problem: Problem, targets: Targets, values: Floats) -> str:
    feeder = problem.feeder
    violated = np.flatnonzero(values > -2 * ROUNDING)
    reading, excess = targets.reading(values, feeder), targets.excess(values, feeder)
    limit = targets.reading(np.zeros(len(targets)), feeder)
    lines: dict[str, str] = {}
    for index in violated[np.argsort(-excess[violated], kind="stable")]:
        found = (
            f"{100 * reading[index]:.1f} % of its rating"
            if targets.is_current[index]
            else f"{reading[index]:.4f} pu, limit {limit[index]:.4g}"
        )
        lines.setdefault(targets.name(index, feeder), found)
    listed = [f"  {name}: {found}" for name, found in list(lines.items())[:WORST_LISTED]]
    if len(lines) > WORST_LISTED:
        listed.append(f"  and {len(lines) - WORST_LISTED} more")

    voltage = violated[~targets.is_current[violated]]
    low, high = (reading[voltage[targets.sign[voltage] == sign]] for sign in (-1, 1))
    flags = [f"--v-min {np.floor(100 * low.min() - 0.1) / 100:.2f}"] if len(low) else []
    flags += [f"--v-max {np.ceil(100 * high.max() + 0.1) / 100:.2f}"] if len(high) else []
    flags += ["--no-thermal"] if len(voltage) < len(violated) else []
    when = " at some of the loads to be covered" if feeder.spread.any() else ""
    return (
        f"the feeder violates its limits before any DER acts{when}:\n" + "\n".join(listed) + "\n"
        "Add --no-worse to hold these limits at today's values and get the range that helps, "
        f"or set other limits: {' '.join(flags)}."
    )
