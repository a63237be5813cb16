"""What sites have in common, whatever the network's format."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from feederflex_base.arrays import Complexes, Floats, Mask
from grid_model.model import Model, Reducer
from grid_model.network import Network
from grid_model.profiles.profile import Profile
from grid_model.profiles.series import Series

WIDEST_BAND_PU = 0.75, 1.3
"""For a bus that has no limits."""


class Band(NamedTuple):
    """In pu, for each voltage of the model: the limits that are proved, with any that are held."""

    lowest: tuple[float, ...]
    highest: tuple[float, ...]

    def samples(self, voltage: int, wider_pu: float = 0.0) -> Floats:
        """Enough to find the ends of a smooth law."""
        lowest, highest = np.clip([self.lowest[voltage], self.highest[voltage]], *WIDEST_BAND_PU)
        return np.asarray(np.linspace(lowest - wider_pu, highest + wider_pu, 65))


class Own(NamedTuple):
    """A load, a generator or a store behind a site's meter."""

    site: int
    table: str
    element: int
    """With `table`, as a profile names it."""
    p_mw: float
    """What it injects at 1 pu."""
    per_mw: float
    """What it injects for each MW that a profile states."""
    is_load: bool
    least: float = 1.0
    most: float = 1.0
    """The factors on its power, at any voltage within the limits of its bus."""


class Sites:
    """A reducer for the network without the sites' own active power. Their reactive power stays."""

    notes: tuple[str, ...] = ()

    def __init__(self, count: int, own: Sequence[Own], whole: Reducer, without: Reducer) -> None:
        self._count, self._own, self._whole, self._reduction = count, own, whole, without
        self.profile_of = lru_cache(4)(self._without_own)

    def feeder(
        self,
        load_margin: float = 0.0,
        profile: Profile | None = None,
        start_s: float = 0.0,
        end_s: float = 0.0,
    ) -> Model:
        return self._reduction.feeder(load_margin, self.profile_of(profile), start_s, end_s)

    def extra_load(self, injection: Complexes) -> dict[int, complex]:
        return self._reduction.extra_load(injection)

    @property
    def network(self) -> Network:
        return self._reduction.network

    def whole_with(self, injection: Complexes) -> Network:
        """The user's network, with the sites' own power, where its model has this injection."""
        network, extra_load = self._whole.network, self._whole.extra_load(injection)
        return network.with_extra_load(extra_load) if extra_load else network

    def inside(self, injection: Complexes, room: Floats) -> tuple[dict[int, complex], Floats]:
        """Own devices to switch on for this injection, as extra load, and what they may draw.

        That is the least and the most at each site. They differ by no more than its `room`.
        """
        return {}, np.zeros((2, self._count))

    def spans(
        self, load_margin: float, profile: Profile | None, start_s: float, end_s: float
    ) -> tuple[Floats, Floats]:
        """The least and the most that each site injects with no DER acting."""
        sites = [each.site for each in self._own]
        low, high = (
            np.array([self._by_site(sites, row) for row in rows])
            for rows in self._by_device(load_margin, profile, start_s, end_s)
        )
        return low.min(axis=0), high.max(axis=0)

    def _by_site(self, sites: Sequence[int], values: Floats) -> Floats:
        return np.bincount(np.array(sites, np.intp), values, self._count).astype(np.float64)

    def _by_device(
        self, load_margin: float, profile: Profile | None, start_s: float, end_s: float
    ) -> tuple[Floats, Floats]:
        """The same by row of the profile, and own device."""
        own = self._own
        rows = range(1) if profile is None else profile.rows_between(start_s, end_s)
        p_mw = np.tile(np.array([each.p_mw for each in own]), (len(rows), 1))
        positions = {(each.table, each.element): k for k, each in enumerate(own)}
        for series in profile.series if profile else ():
            if profile and (mine := self._is_own(series)).any():
                chosen = [positions[series.table, k] for k in series.elements[mine].tolist()]
                per_mw = [own[k].per_mw for k in chosen]
                p_mw[:, chosen] = profile.values(series, rows)[:, mine] * per_mw
        margin = load_margin * np.array([each.is_load for each in own])
        factors = np.array([(each.least, each.most) for each in own]).reshape(-1, 2).T
        corners = [p_mw * (1 + sign * margin) * factor for sign in (-1, 1) for factor in factors]
        return np.min(corners, axis=0), np.max(corners, axis=0)

    def _is_own(self, series: Series) -> Mask:
        own = [each.element for each in self._own if each.table == series.table]
        return np.isin(series.elements, own) & (series.column == "p_mw")

    def _without_own(self, profile: Profile | None) -> Profile | None:
        if profile is None:
            return None
        kept = [(each, ~self._is_own(each)) for each in profile.series]
        series = tuple(
            Series(each.table, each.column, each.elements[k], each.shapes[k], each.factors[k])
            for each, k in kept
            if k.any()
        )
        return replace(profile, recording=replace(profile.recording, series=series))
