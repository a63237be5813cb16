"""A run's time series in bounded memory.

Steps fall into bins whose width doubles as the run grows. Each series keeps the lowest and the
highest point of each bin at their true steps, so no spike is lost and no value is made up.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from math import inf, isnan, nan, sqrt
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from feederflex_base.arrays import Floats
from protocol.messages import Recap, State
from protocol.parts import LaneRecap, Points

Steps = NDArray[np.int64]

SHARED = "p_ref_mw", "p_min_mw", "p_max_mw"
OF_A_LANE = "p_total_mw", "v_min_pu", "v_max_pu", "max_loading", "admissible"
"""Every lane has these. Some networks add further series, such as "v_min_pu_2" for a phase."""
UNBALANCE = "max_unbalance"
OPERATIONS, POSITION = "tap_operations", "position"
"""Each control has both, under its name. Operations count from the start, and have a sum too."""
_EXTREMES = "v_min_pu", "v_max_pu", "max_loading"
_MARKED = "p_total_mw", *_EXTREMES


def overall(name: str, values: ArrayLike) -> float:
    """A further series' figure over a run: the lowest of a lowest voltage, else the highest."""
    extreme = np.fmin if name.startswith("v_min_pu") else np.fmax
    return float(extreme.reduce(values, initial=nan))


def members(quantity: str, names: Iterable[str]) -> list[str]:
    """What a quantity has further series for: "2" for "v_min_pu" and the name "v_min_pu_2"."""
    return [name[len(quantity) + 1 :] for name in names if name.startswith(f"{quantity}_")]


@dataclass
class Series:
    """NaN stands where there is no value, and breaks the line."""

    steps: Steps = field(default_factory=lambda: np.empty(0, np.int64))
    values: Floats = field(default_factory=lambda: np.empty(0))

    def extend(self, steps: ArrayLike, values: ArrayLike) -> None:
        self.steps = np.concatenate([self.steps, steps])
        self.values = np.concatenate([self.values, values])

    def keep(self, which: ArrayLike) -> None:
        which = np.asarray(which)
        self.steps, self.values = self.steps[which], self.values[which]

    def thin(self, width: int) -> None:
        """Keep both ends, and of each bin the lowest, the highest and one NaN."""
        values, count = self.values, len(self.values)
        firsts = np.flatnonzero(np.diff(self.steps // width, prepend=-1))
        sizes, places = np.diff(firsts, append=count), np.arange(count)
        # Each is NaN only where the whole bin is.
        lowest, highest = (
            np.repeat(extreme.reduceat(values, firsts), sizes) for extreme in (np.fmin, np.fmax)
        )
        gaps = np.isnan(values)
        kept = np.zeros(count, np.bool_)
        kept[[0, -1]] = True
        for extremes in (lowest, highest):
            found = (values == extremes) | np.isnan(extremes)
            kept[np.minimum.reduceat(np.where(found, places, count), firsts)] = True
        # The last NaN, or else the last of the highest, so that a level line keeps its length.
        ranks = np.where(gaps, places + count, np.where(values == highest, places, 0))
        kept[np.maximum.reduceat(ranks, firsts) % count] = True
        self.keep(kept)


@dataclass
class _Totals:
    """Over every step that was added, whether or not it is kept."""

    violations: int = 0
    v_min_pu: float = inf
    v_max_pu: float = -inf
    max_loading: float = -inf
    squared_error: float = 0.0


class History:
    def __init__(self, lanes: Sequence[str], bins: int, last: int | None = None) -> None:
        """With `last`, only that many of the newest steps are kept."""
        self.end_step = 0
        self.missed = 0
        """How many of the steps before `end_step` were never added."""
        self.width = 1
        self._bins, self._last = bins, last
        self._totals = {lane: _Totals() for lane in lanes}
        self._series: dict[tuple[str, str], Series] = {}

    @property
    def first_step(self) -> int:
        return max(0, self.end_step - self._last) if self._last else 0

    @property
    def thinned(self) -> bool:
        return self.width > 2

    def series(self, name: str, lane: str = "") -> Series:
        """One of `SHARED`, or of a lane's columns.

        "violation" is 1 at each step that is not admissible, and "violating_v_min_pu" and the like
        hold their column at those steps alone.
        """
        return self._series.get((name, lane)) or Series()

    def figures(self, lane: str) -> dict[str, Any]:
        """Under the keys of summary.json."""
        totals, count = self._totals[lane], self.end_step - self.missed
        extremes = {name: getattr(totals, name) for name in _EXTREMES}
        # Thinning keeps the extremes.
        extremes |= {
            name: overall(name, series.values)
            for (name, whose), series in self._series.items()
            if whose == lane and name not in OF_A_LANE and not name.startswith("violat")
        }
        return {
            "violations": totals.violations,
            **{name: value if abs(value) < inf else None for name, value in extremes.items()},
            "rmse_mw": sqrt(totals.squared_error / count) if count else None,
        }

    def add(
        self,
        first_step: int,
        shared: Mapping[str, ArrayLike],
        lanes: Mapping[str, Mapping[str, Any]],
    ) -> None:
        """Take in consecutive steps. Those that are here already are skipped.

        Each lane has the columns `OF_A_LANE`, and any further ones.
        """
        known = max(0, self.end_step - first_step)
        columns = {(name, ""): np.asarray(shared[name], float)[known:] for name in SHARED}
        p_ref_mw = columns["p_ref_mw", ""]
        if not len(p_ref_mw):
            return
        for lane in self._totals:
            own = {name: np.asarray(lanes[lane][name], float)[known:] for name in lanes[lane]}
            self._count(self._totals[lane], own, p_ref_mw)
            columns |= {(name, lane): values for name, values in _with_marks(own).items()}
        steps = first_step + known + np.arange(len(p_ref_mw))
        for key, values in columns.items():
            series = self._series.setdefault(key, Series())
            if first_step > self.end_step:
                series.extend([self.end_step], [nan])
            series.extend(steps, values)
        self.missed += max(0, first_step - self.end_step)
        self.end_step = int(steps[-1]) + 1
        self._shrink()

    def add_states(self, states: Sequence[State]) -> None:
        """Each has to start where the one before it ends."""

        def columns(parts: Sequence[object], names: Sequence[str]) -> dict[str, list[Any]]:
            return {name: list(chain(*(getattr(part, name) for part in parts))) for name in names}

        lanes = {}
        for lane in self._totals:
            own = [state.lanes[lane] for state in states]
            further = {n: [v for part in own for v in part.further[n]] for n in own[0].further}
            lanes[lane] = further | columns(own, OF_A_LANE)
        self.add(states[0].first_step, columns(states, SHARED), lanes)

    def recap(self) -> Recap:
        """Of a history that has missed no step."""
        points: dict[str, dict[str, Points]] = {lane: {} for lane in ("", *self._totals)}
        for (name, lane), series in self._series.items():
            if self.thinned:
                series.thin(self.width)
            values = [None if isnan(v) else v for v in series.values.round(8).tolist()]
            points[lane][name] = Points(steps=series.steps.tolist(), values=values)
        lanes = {
            lane: LaneRecap(series=points[lane], **self.figures(lane)) for lane in self._totals
        }
        return Recap(end_step=self.end_step, bin_steps=self.width, series=points[""], lanes=lanes)

    @classmethod
    def from_recap(cls, recap: Recap, bins: int, last: int | None = None) -> Self:
        history = cls(list(recap.lanes), bins, last)
        history.end_step, history.width = recap.end_step, 1 if last else recap.bin_steps
        groups = {"": recap.series} | {name: lane.series for name, lane in recap.lanes.items()}
        for lane, group in groups.items():
            for name, points in group.items():
                steps, values = np.array(points.steps, np.int64), np.array(points.values, float)
                history._series[name, lane] = Series(steps, values)
        for name, own in recap.lanes.items():
            extremes = own.model_dump(include=set(_EXTREMES), exclude_none=True)
            squared_error = own.rmse_mw * own.rmse_mw * recap.end_step
            history._totals[name] = _Totals(own.violations, squared_error=squared_error, **extremes)
        history._shrink()
        return history

    @staticmethod
    def _count(totals: _Totals, lane: Mapping[str, Floats], p_ref_mw: Floats) -> None:
        totals.violations += int(np.count_nonzero(lane["admissible"] == 0))
        totals.v_min_pu = float(np.fmin.reduce(lane["v_min_pu"], initial=totals.v_min_pu))
        totals.v_max_pu = float(np.fmax.reduce(lane["v_max_pu"], initial=totals.v_max_pu))
        totals.max_loading = float(np.fmax.reduce(lane["max_loading"], initial=totals.max_loading))
        totals.squared_error += float(np.square(lane["p_total_mw"] - p_ref_mw).sum())

    def _shrink(self) -> None:
        while self.end_step - self.first_step > self.width * self._bins:
            self.width *= 2
        for series in self._series.values():
            if self._last:
                series.keep(series.steps >= self.first_step)
            # Thinning at each step would cost more than it saves.
            if self.thinned and len(series.steps) > 4 * self._bins:
                series.thin(self.width)


def _with_marks(lane: dict[str, Floats]) -> dict[str, Floats]:
    violated = lane["admissible"] == 0
    marked = (name for name in lane if name.startswith(_MARKED))
    marks = {f"violating_{name}": np.where(violated, lane[name], nan) for name in marked}
    drawn = {name: values for name, values in lane.items() if name != "admissible"}
    return drawn | marks | {"violation": np.where(violated, 1.0, nan)}
