"""A feeder over intervals of positions, with limits that keep each control inside its own."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np
from scipy import sparse

from dso.controls.rules import exits, jumps, positions_in
from dso.interval import Interval
from dso.voltage_window import HIGHEST_PU, LOWEST_PU
from feederflex_base.arrays import Floats, Indices, Mask
from grid_model.model import Model
from grid_model.network.controls import Between, Regulator, Trigger
from grid_model.ports.circuit import PortModel, Settings
from grid_model.ports.controlled_circuit import controlled_circuit

MARGIN_PU = 2e-5
"""Each reading keeps this far from what would move its control: a step costs far more."""
TILT, TILT_WITH_JUMPS = 1.5, 1.12
"""A gauge's limit gives way this much faster than the control's own steps move the gauge, so that
it binds at the interval's end. Any figure is sound, and jumps make a larger one costly."""
_WAYS = {1: "next step up", -1: "next step down", 0: "reversal"}


def held_still(feeder: Model) -> Model:
    return replace(feeder, controls=None) if isinstance(feeder, PortModel) else feeder


class Controlled:
    """Arrays by gauge have `sign` 1 where |z| has an upper limit, and -1 for a lower one."""

    def __init__(self, feeder: Model) -> None:
        assert isinstance(feeder, PortModel)
        assert feeder.controls
        self.feeder, self.controls, self._moves = (
            feeder,
            feeder.controls.each,
            feeder.controls.moves,
        )
        self._wired = wired = controlled_circuit(feeder.circuit, feeder.controls)
        self.gauges = gauges = wired.gauges
        self.margin = MARGIN_PU + feeder.controls.rounding_pu
        self.owner: Indices = np.array([each.control for each in gauges], np.intp)
        self.sign: Floats = np.array([np.sign(each.side * each.gain) for each in gauges])
        self.direction: Indices = np.array([*map(self._direction, range(len(gauges)))], np.intp)
        """In which a gauge's control leaves, once its limit is passed."""
        count, size = len(gauges), len(feeder.names) + len(gauges)
        self.targets: Indices = len(feeder.names) + np.arange(count) + size * (self.sign < 0)
        self.own_slopes = wired.own_slopes
        tilts = np.array([TILT_WITH_JUMPS if jumps(each) else TILT for each in self.controls])
        self.tilts: Floats = wired.own_slopes * tilts[self.owner] * (self.direction != 0)
        self.reasons = [
            f"{_WAYS[way]} of {self.controls[owner].name}"
            for owner, way in zip(self.owner.tolist(), self.direction.tolist(), strict=True)
        ]
        states = np.array([[each.lowest, each.highest, each.settled] for each in self.controls]).T
        self.settled = Interval(states[2], states[2])
        self.travel = Interval(states[0], states[1]).hull(self.settled)

    def setting(self, number: int, positions: Floats) -> Floats:
        return self._moves[number].setting(positions - self.controls[number].settled)

    def settings(self, positions: Floats) -> Floats:
        return np.array([self.setting(*each) for each in enumerate(positions)])

    def over(self, positions: Interval) -> PortModel:
        """If a box keeps this model's limits, no control leaves the positions."""
        if any(self._ungauged(positions)):
            raise ValueError("these positions have an exit that no gauge guards")
        ends = zip(positions.lo[self.owner], positions.hi[self.owner], strict=True)
        limits = np.array([self.limit(number, *own) for number, own in enumerate(ends)])
        return self.tilted(positions, self.tilts, limits)

    def tilted(self, positions: Interval, tilts: Floats, limits: Floats) -> PortModel:
        """With these limits on each gauge's  |z|² - tilt · x."""
        feeder, count, is_upper = self.feeder, len(self.gauges), self.sign > 0
        size = len(feeder.names) + count
        entries = -self.sign * tilts, (self.targets, self.owner)
        in_limits = sparse.csr_array(entries, (2 * size, len(self.controls)))
        x = Interval.between(self.settings(positions.lo), self.settings(positions.hi))
        inside = np.where(
            is_upper, np.minimum(limits, HIGHEST_PU**2), np.maximum(limits, LOWEST_PU**2)
        )
        limits = np.where(np.isfinite(limits), inside, limits)
        # The new ports carry a share of 0 of the first entry, so there has to be one.
        padding = np.zeros(0 if len(feeder.injection) else 1)
        return replace(
            feeder,
            names=(*feeder.names, *self.reasons),
            v_scale=np.ones(size),
            v_min=np.append(feeder.v_min, np.where(is_upper, 0.0, limits)),
            v_max=np.append(feeder.v_max, np.where(is_upper, limits, inf)),
            injection=np.append(feeder.injection, padding),
            spread=np.append(feeder.spread, padding),
            circuit=self._wired.circuit,
            settings=Settings(x.lo, x.hi, self._wired.in_power, in_limits),
            controls=None,
        )

    def limit(self, number: int, low: float, high: float) -> float:
        """On a gauge's  |z|² - tilt · x,  for these positions of its control."""
        gauge, sign = self.gauges[number], self.sign[number]
        control, nearest = self.controls[gauge.control], inf
        for position in positions_in(control, low, high):
            for trigger in exits(control, position, low, high):
                if (level := self._level(number, trigger)) is not None:
                    size = max(gauge.base + gauge.gain * level - sign * self.margin, 0.0)
                    tilt = self.tilts[number] * self.setting(gauge.control, position)
                    nearest = min(nearest, sign * (size**2 - tilt))
        return float(sign * nearest)

    def completed(self, positions: Interval) -> Interval:
        """With all that a control can reach by a reading which no gauge bounds."""
        while ways := set(self._ungauged(positions)):
            for number, direction in ways:
                positions = self.grown(positions, number, direction, inf)
        return positions

    def grown(self, positions: Interval, number: int, direction: int, steps: float) -> Interval:
        lo, hi = positions.lo.copy(), positions.hi.copy()
        if direction <= 0:
            lo[number] -= steps if direction else inf
        if direction >= 0:
            hi[number] += steps if direction else inf
        return Interval(lo, hi).narrowed(self.travel)

    def with_gauges(self, marked: Mask) -> Mask:
        """From a mask of the feeder's own targets."""
        voltages = len(self.feeder.names)
        return np.insert(marked, np.repeat([voltages, 2 * voltages], len(self.gauges)), False)

    def named(self, limit: str) -> str:
        """A gauge's limit is no voltage to the user."""
        reason = limit.removeprefix("voltage at ")
        return reason if reason in self.reasons else limit

    def _ungauged(self, positions: Interval) -> Iterator[tuple[int, int]]:
        for number, control in enumerate(self.controls):
            low, high = positions.lo[number], positions.hi[number]
            for position in positions_in(control, low, high):
                for trigger in exits(control, position, low, high):
                    if self._guarded(number, trigger) is None:
                        yield number, trigger.direction

    def _guarded(self, number: int, trigger: Trigger) -> Between | None:
        """The one of its conditions that the gauges keep false."""
        sensors = {gauge.sensor for gauge in self.gauges if gauge.control == number}
        return next((each for each in trigger.when if each.sensor in sensors), None)

    def _level(self, number: int, trigger: Trigger) -> float | None:
        gauge = self.gauges[number]
        condition = self._guarded(gauge.control, trigger)
        if condition is None or condition.sensor != gauge.sensor:
            return None
        if condition.above > -inf:
            return condition.above if gauge.side > 0 else None
        return condition.below if gauge.side < 0 else None

    def _direction(self, number: int) -> int:
        control = self.controls[self.gauges[number].control]
        if isinstance(control, Regulator):
            places = [(control.lowest + control.highest) / 2]
        else:
            places = positions_in(control, control.lowest, control.highest).tolist()
        triggers = (each for at in places for each in exits(control, at, at, at))
        return next((t.direction for t in triggers if self._level(number, t) is not None), 0)
