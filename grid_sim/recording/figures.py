"""A run's figures, summed one step at a time: they do not depend on how steps were batched."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import inf, isfinite, nan, sqrt
from typing import Any

import numpy as np

from grid_sim.judge.verdict import Dispatch, Verdict
from grid_sim.recording.score import RegulationScore
from protocol.history import OPERATIONS, overall
from protocol.parts import Span

SECONDS_PER_HOUR = 3600.0


@dataclass(frozen=True, slots=True)
class Outcome:
    """One step in one lane."""

    step: int
    lane: str
    p_ref_mw: float
    p_total_mw: float
    band: Span
    """The sum of the ranges that were valid."""
    dispatch: Dispatch
    verdict: Verdict
    further: Sequence[float]
    """Its value in each of the network's `FurtherSeries`, in the order of their names."""


def finite(value: float) -> float | None:
    """JSON has neither NaN nor infinity."""
    return value if isfinite(value) else None


class LaneFigures:
    def __init__(self, step_s: float) -> None:
        self.violations = 0
        self.worst: Outcome | None = None
        self._step_h = step_s / SECONDS_PER_HOUR
        self._score = RegulationScore(step_s)
        self._steps = self._steps_in_range = self._failed_flows = self._strategy_errors = 0
        self._squares = self._squares_in_range = 0.0
        self._injected_mw = self._absorbed_mw = self._loss_mw = 0.0
        self._v_min_pu, self._v_max_pu, self._max_loading = inf, -inf, -inf
        self._further: dict[str, float] = {}

    def add(self, outcome: Outcome, in_range: bool, strategy_failed: bool) -> None:
        verdict, p_mw = outcome.verdict, outcome.p_total_mw
        square = (p_mw - outcome.p_ref_mw) ** 2
        self._steps += 1
        self._squares += square
        if in_range:
            self._steps_in_range += 1
            self._squares_in_range += square
        self._injected_mw += max(p_mw, 0.0)
        self._absorbed_mw += max(-p_mw, 0.0)
        self._strategy_errors += strategy_failed
        self._score.add(outcome.p_ref_mw, p_mw)
        self.violations += not verdict.admissible
        if verdict.converged:
            self._v_min_pu = min(self._v_min_pu, verdict.v_min_pu)
            self._v_max_pu = max(self._v_max_pu, verdict.v_max_pu)
            self._max_loading = max(self._max_loading, verdict.max_loading)
            self._loss_mw += verdict.loss_mw
        else:
            self._failed_flows += 1
        if self.worst is None or verdict.excess > self.worst.verdict.excess:
            self.worst = outcome

    def add_further(self, names: Sequence[str], rows: Sequence[Sequence[float]]) -> None:
        """Extremes, which are the same in any batches."""
        so_far = [self._further.get(name, nan) for name in names]
        for name, values in zip(names, np.array([so_far, *rows]).T, strict=True):
            self._further[name] = overall(name, values)

    def summary(self) -> dict[str, Any]:
        worst = self.worst
        return {
            "violations": self.violations,
            "v_min_pu": finite(self._v_min_pu),
            "v_max_pu": finite(self._v_max_pu),
            "max_loading": finite(self._max_loading),
            **{name: _figure(name, value) for name, value in self._further.items()},
            "rmse_mw": _root_mean(self._squares, self._steps),
            "rmse_in_range_mw": _root_mean(self._squares_in_range, self._steps_in_range),
            "injected_mwh": self._injected_mw * self._step_h,
            "absorbed_mwh": self._absorbed_mw * self._step_h,
            "loss_mwh": self._loss_mw * self._step_h,
            "score": self._score.result(),
            "failed_flows": self._failed_flows,
            "strategy_errors": self._strategy_errors,
            "worst_step": worst
            and {
                "step": worst.step,
                "limit": worst.verdict.worst,
                "excess": finite(worst.verdict.excess),
            },
        }


@dataclass
class OfferFigures:
    """What one aggregator could offer at the most, and how often its signal passed its offer."""

    p_min_mw: float = 0.0
    p_max_mw: float = 0.0
    steps_below: int = 0
    steps_above: int = 0

    def add(self, p_ref_mw: float, offer: Span) -> bool:
        """Returns whether the signal was within the offer."""
        self.p_min_mw = min(self.p_min_mw, offer.p_min_mw)
        self.p_max_mw = max(self.p_max_mw, offer.p_max_mw)
        self.steps_below += p_ref_mw < offer.p_min_mw
        self.steps_above += p_ref_mw > offer.p_max_mw
        return offer.p_min_mw <= p_ref_mw <= offer.p_max_mw

    def summary(self) -> dict[str, Any]:
        return asdict(self)


def _figure(name: str, value: float) -> float | None:
    return round(value) if name.startswith(OPERATIONS) and value.is_integer() else finite(value)


def _root_mean(squares: float, count: int) -> float | None:
    return sqrt(squares / count) if count else None
