"""The one entry to every capacity method."""

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite

from dso.at_rest import AtRest, assess_at_rest, held_notes
from dso.capacities import PROVING_METHODS, Capacities, Method, Problem
from dso.interval import Interval
from dso.refusal import too_steep
from dso.search.box_sizes import UNPROVED
from dso.search.rounds import OnRound, certify, certify_proposal
from dso.verify import examine
from dso.volt_var import GENTLE_GAIN, curve_advice, loop_gain
from feederflex_base import InputError
from grid_model.ports.circuit import PortModel


def compute_capacities(
    problem: Problem,
    method: Method = "certified",
    *,
    no_worse: bool = False,
    c3: bool = False,
    warm_start: Capacities | None = None,
    on_round: OnRound = None,
    positions: Interval | None = None,
) -> Capacities:
    """A range for each DER node. Callers show the result's `notes` to the user.

    `warm_start` is an earlier result for the same nodes, such as the last interval's. The ranges
    of `paper`, `nlp` and `socp` come back unexamined: their verdict needs the user's own tool.
    `positions` are those that the feeder's controls may start from, if not the settled ones.
    """
    _require_bounded(problem)
    has_controls = isinstance(problem.feeder, PortModel) and problem.feeder.controls is not None
    if problem.floor is not None and method != "certified":
        raise InputError(
            f"--method {method} gives ranges for DERs alone. With --at connection, leave it out."
        )
    if method not in PROVING_METHODS:
        if has_controls:
            raise InputError(
                f"--method {method} takes every tap to stand still, and this network has controls "
                "that act. Use --method cia, or leave out --method. On a balanced radial feeder, "
                "--taps fixed will do too."
            )
        if isinstance(problem.feeder, PortModel):
            raise InputError(
                f"--method {method} is built on the equations of a balanced radial feeder, and "
                "this network is not one. Use --method cia, which is the paper's inner "
                "approximation on any network, or leave out --method."
            )
        rests = assess_at_rest(replace(problem, load_sets=()), no_worse)
        capacities = _proposed(problem, rests, method, c3)
        return replace(
            capacities, notes=problem.feeder.notes + held_notes(rests) + capacities.notes
        )

    acting = None
    if has_controls:
        from dso.controls.search import Acting

        acting = Acting(problem, no_worse, positions)
    rests = acting.rests(acting.least) if acting else assess_at_rest(problem, no_worse)
    feeders, idle = [rest.feeder for rest in rests], problem.idle
    is_steep = idle.q_slope.any() and loop_gain(feeders[0], idle) > GENTLE_GAIN
    if is_steep and not all(examine(feeder, idle, held=True).proved for feeder in feeders):
        raise too_steep(curve_advice(feeders, idle))
    if acting:
        positions, capacities = acting.best(on_round)
        if method == "cia":
            rests = acting.rests(positions)
            proposal = _proposed(problem, rests, method)
            capacities = certify_proposal(problem, rests, proposal, on_round)
        capacities = acting.described(capacities, positions)
    elif method == "cia":
        capacities = certify_proposal(problem, rests, _proposed(problem, rests, method), on_round)
    else:
        start = warm_start and problem.beyond_floor(warm_start)
        capacities = certify(problem, rests, start, on_round)
    notes = problem.feeder.notes + held_notes(rests) + capacities.notes
    if is_steep and any(UNPROVED in (n.p_min_limit, n.p_max_limit) for n in capacities.nodes):
        notes += (
            "the volt-VAr slope shrinks these ranges: its loop barely settles, so the proof stops "
            f"short of the limits. {curve_advice(feeders, idle)}",
        )
    return problem.with_floor(replace(capacities, notes=notes))


def _proposed(
    problem: Problem, rests: Sequence[AtRest], method: Method, c3: bool = False
) -> Capacities:
    from dso.paper_methods import solve

    return solve(replace(problem, feeder=rests[0].feeder), method, c3=c3)


def _require_bounded(problem: Problem) -> None:
    if not any(der.weight > 0 for der in problem.ders):
        raise InputError("no DER node has a weight above zero. Give at least one a weight.")
    for der, node in zip(problem.ders, problem.nodes, strict=True):
        if problem.feeder.is_source(node) and not isfinite(der.p_max_mw - der.p_min_mw):
            raise InputError(
                f"DER bus {der.bus} is a source, so the feeder sets it no limit. Leave it out, "
                "or give it a rating in a table of DER nodes."
            )
