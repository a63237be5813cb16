"""Ranges at the connection point: what they allow of a study, and the problem that they pose."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dso.at_rest import hold_limits
from dso.capacities import NodeRange, Problem
from dso.interval import Interval
from dso.reactive import Reactive
from dso.search.box_sizes import DECIMALS_MW, rounded_inward
from dso.verification import At
from feederflex.results.stated_box import StatedBox
from feederflex.scenario.grid_settings import GridSettings
from feederflex_base import InputError
from feederflex_base.errors import listed
from grid_model.network import Network
from grid_model.profiles.profile import Profile
from grid_model.sites import Band, Sites

_BOUNDS = {"der": "the DERs' own power", "connection": "each site's net power"}
_EXACT = 12
"""Decimals that take away the rounding of a sum, and nothing else."""


def at_connection(
    today: Problem,
    sites_for: Callable[[tuple[int, ...], Band], Sites],
    settings: GridSettings,
    profile: Profile | None,
    span_s: tuple[float, float],
) -> Problem:
    """From the problem for ranges of the DERs alone, at the same buses and times."""
    feeders = [each.feeder for each in hold_limits(today, settings.no_worse)]
    lowest = np.min([each.voltage_pu(each.v_min) for each in feeders], axis=0).tolist()
    highest = np.max([each.voltage_pu(each.v_max) for each in feeders], axis=0).tolist()
    buses = tuple(der.bus_index for der in today.ders)
    sites = sites_for(buses, Band(tuple(lowest), tuple(highest)))
    loads = settings.load_margin, profile, *span_s
    low, high = np.round(sites.spans(*loads), _EXACT)
    floor = Interval(low, high).including(0.0)
    if not settings.no_worse:  # A held limit has no room for a further watt.
        floor = Interval(rounded_inward(floor.lo), -rounded_inward(-floor.hi))
    ders = tuple(
        replace(
            der,
            p_min_mw=min(0.0, round(der.p_min_mw - lo, _EXACT)),
            p_max_mw=max(0.0, round(der.p_max_mw - hi, _EXACT)),
        )
        for der, lo, hi in zip(today.ders, floor.lo.tolist(), floor.hi.tolist(), strict=True)
    )
    problem = replace(today, feeder=sites.feeder(*loads), ders=ders, load_sets=())
    return replace(problem, floor=floor, sites=sites, today=today)


def kind_of(boxes: Sequence[StatedBox], settings: GridSettings) -> At:
    """What these ranges bound. Where they state it, no flag can change that."""
    stated = {box.at for box in boxes if box.at}
    if len(stated) > 1:
        raise InputError(
            "some of these ranges bound the DERs, and some the connection point. Give all the "
            "same `at`."
        )
    if "at" not in settings.model_fields_set:
        implied: At = "connection" if any(box.ends == "limits" for box in boxes) else "der"
        return stated.pop() if stated else implied
    if other := stated - {settings.at}:
        raise InputError(
            f"these ranges bound {_BOUNDS[other.pop()]}, and not {_BOUNDS[settings.at]}. Leave "
            f"out --at, or compute ranges with --at {settings.at}."
        )
    return settings.at


def check_envelopes(boxes: Sequence[StatedBox], reactive: Reactive, network: Network) -> None:
    if any(box.ends == "both" for box in boxes):
        raise InputError(
            "these ranges have p_min and p_max, and also import or export limits, which may "
            "disagree. Remove the columns that are not to be verified."
        )
    if any(reactive.ratios) or any(node.q_per_p for box in boxes for node in box.nodes):
        raise InputError(
            "a range at the connection point does not tell the DER's own power, so no reactive "
            "power can follow it. Leave out q_per_p and --reactive."
        )
    if network.controls and len({tuple(node.bus for node in box.nodes) for box in boxes}) > 1:
        raise InputError(
            "while controls act, every interval has to list the same sites in the same order. "
            "Add and sort the rows, or use --taps fixed."
        )


def outside_notes(problem: Problem, nodes: Sequence[NodeRange]) -> tuple[str, ...]:
    """A proof says nothing of a site that is outside its range."""
    if (floor := problem.floor) is None:
        return ()
    slack = 2 * 10.0**-DECIMALS_MW
    outside = [
        node.bus
        for node, lo, hi in zip(nodes, floor.lo, floor.hi, strict=True)
        if node.p_min_mw > lo + slack or node.p_max_mw < hi - slack
    ]
    note = (
        f"the range at {listed(outside)} does not hold both zero and the site's own forecast. The "
        "verdict is for sites inside their ranges, which such a site may not be if its DERs stop."
    )
    return (note,) if outside else ()
