"""From the ranges of buses to each site's limits, in the numbers that IEEE 2030.5 can carry."""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from math import ceil, floor, inf
from typing import NamedTuple

from dso.capacities import NodeRange
from dso.store import Site

LARGEST_VALUE = 2**15 - 1
LARGEST_MULTIPLIER = 9


class Limits(NamedTuple):
    import_w: int
    export_w: int


DEFAULT = Limits(0, 0)
"""The only limits that lie inside every range, also those that are yet to be computed."""


def active_power(watts: int) -> tuple[int, int]:
    """A value and its power of ten, rounded toward zero."""
    multiplier = 0
    while watts > LARGEST_VALUE and multiplier < LARGEST_MULTIPLIER:
        watts, multiplier = watts // 10, multiplier + 1
    return min(watts, LARGEST_VALUE), multiplier


def site_limits(nodes: Sequence[NodeRange], sites: Sequence[Site]) -> dict[str, Limits]:
    """By LFDI. The limits of the sites on one bus add up to no more than its range."""
    on_bus = defaultdict(list)
    for site in sites:
        on_bus[site.bus].append(site)
    limits = {}
    for node in nodes:
        sharing = on_bus[node.bus]
        weights = [site.weight for site in sharing]
        imports = _shares_w(-node.p_min_mw, weights, [site.import_mw for site in sharing])
        exports = _shares_w(node.p_max_mw, weights, [site.export_mw for site in sharing])
        for site, import_w, export_w in zip(sharing, imports, exports, strict=True):
            if site.lfdi:
                limits[site.lfdi] = Limits(import_w, export_w)
    return limits


def _shares_w(total_mw: float, weights: list[float], ratings_mw: list[float | None]) -> list[int]:
    """By weight. What a site's rating keeps it from using goes to the others."""
    caps_w = [inf if rating is None else _watts(rating) for rating in ratings_mw]
    left_w, left_weight = _watts(total_mw), sum(map(Fraction, weights))
    # A range passes the ratings only to hold the forecast, which no rating may cut off.
    if (beyond_w := left_w - sum(caps_w)) > 0:
        parts_w = (beyond_w * Fraction(weight) / left_weight for weight in weights)
        caps_w = [cap_w + ceil(part_w) for cap_w, part_w in zip(caps_w, parts_w, strict=True)]
    shares_w = [0] * len(weights)
    for site in sorted(range(len(weights)), key=lambda site: caps_w[site] / weights[site]):
        weight = Fraction(weights[site])
        value, multiplier = active_power(floor(min(left_w * weight / left_weight, caps_w[site])))
        shares_w[site] = value * 10**multiplier
        left_w, left_weight = left_w - shares_w[site], left_weight - weight
    return shares_w


def _watts(mw: float) -> int:
    """Of the number as the state shows it, so that 0.005 MW is not 4,999 W."""
    return floor(Fraction(str(mw)) * 10**6)
