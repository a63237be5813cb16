"""What the devices hold at each moment of a run in real time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import floor
from typing import NamedTuple

import numpy as np

from feederflex_base.arrays import Floats, Indices
from protocol.messages import Capacities, Plan, Setpoints
from protocol.timing import Timing

MOST_STRAYS = 8
"""Of a lane's moments outside its ranges in one step, so many of the furthest are judged."""
ROUNDING_MW = 1e-9


def injections_of(setpoints: Setpoints, lanes: Sequence[str]) -> Floats:
    """By step, then lane, then p_mw, q_mvar and q_slope_mvar, then bus."""
    steps = setpoints.end_step - setpoints.first_step
    injections = np.empty((steps, len(lanes), 3, len(setpoints.buses)))
    for index, name in enumerate(lanes):
        lane = setpoints.lanes[name]
        injections[:, index, 0] = lane.p_mw
        injections[:, index, 1] = lane.q_mvar
        injections[:, index, 2] = lane.q_slope_mvar
    return injections


class _Places(NamedTuple):
    """Where a host's buses stand, which is the same in all its messages."""

    buses: list[str]
    known: list[int]
    """The positions of those that are nodes."""
    devices: Indices
    idle: Floats


@dataclass(slots=True)
class _Change:
    moment: float
    """In steps."""
    devices: Indices
    values: Floats | None
    """By lane, quantity and device, on top of an idle node's. None lets the devices go."""
    until: int
    fall_mw: Floats | float
    """In a step, once the values have lapsed."""
    early: bool


class Holdings:
    """Each host has a device of its own at each node that it names, and a node has their sum.

    A device holds a setpoint from the moment it is set until the next, or until it lapses. Then its
    active power goes to zero by its ramp, and its volt-VAr curve stays on.
    """

    def __init__(self, plan: Plan, lanes: Sequence[str], timing: Timing, idle: Floats) -> None:
        self._lanes, self._timing, self._idle = lanes, timing, idle
        self._guarded = [k for k, lane in enumerate(lanes) if lane not in plan.unguarded]
        self._column_of = {node.bus: column for column, node in enumerate(plan.nodes)}
        self._device_of: dict[tuple[str, str], int] = {}
        self._columns: Indices = np.zeros(0, np.int64)
        self._values: Floats = np.zeros((len(lanes), 3, 0))
        self._until: Indices = np.zeros(0, np.int64)
        self._fall_mw: Floats = np.zeros(0)
        self._changes: dict[int, list[_Change]] = defaultdict(list)
        self._latest: dict[tuple[str, str], float] = {}
        self._places: dict[tuple[str, str], _Places] = {}
        self._next_step = 0
        self._box: tuple[Capacities | None, Floats] = None, np.zeros((2, len(plan.nodes)))

    def add(self, setpoints: Setpoints, arrival: float) -> None:
        """Take in any host's setpoints, for any step, when the clock stands at `arrival` steps."""
        named = [k for k, lane in enumerate(self._lanes) if lane in setpoints.lanes]
        if not named or not (places := self._places_of(setpoints)):
            return
        buses, known, devices, idle = places
        moment = self._moment(setpoints, arrival)
        step, first = floor(moment), setpoints.first_step
        row = min(max(step, first), setpoints.end_step - 1) - first
        lanes = [setpoints.lanes[self._lanes[k]] for k in named]
        stated = np.array([(lane.p_mw[row], lane.q_mvar[row], lane.q_slope_mvar) for lane in lanes])
        if len(known) < len(buses):
            stated = stated[:, :, known]
        if len(named) == len(self._lanes):
            values = stated - idle
        else:
            values = np.zeros_like(idle)
            values[named] = stated - idle[named]
        until = max(setpoints.valid_until_step, setpoints.end_step)
        if first - step not in (0, 1):  # its clock is off, but it lasts as long as it says
            until += step - first
        ramps = setpoints.ramp_mw_per_s
        change = _Change(
            moment,
            devices,
            None if setpoints.last and not values[:, 0].any() else values,
            until,
            np.array([ramps[k] or np.inf for k in known]) * self._timing.step_s
            if ramps
            else np.inf,
            early=first > step,
        )
        self._changes[max(step, self._next_step)].append(change)

    def close(
        self, step: int, capacities: Capacities | None
    ) -> tuple[Floats, list[tuple[int, Floats]]]:
        """The injections once the step's setpoints are set, and those of stray moments by lane."""
        self._next_step = step + 1
        self._make_room()
        changes = sorted(self._changes.pop(step, ()), key=lambda change: change.moment)
        for change in changes:
            if change.moment < step:  # it has come late
                self._apply(change, self._values)
        changes = [change for change in changes if change.moment >= step]
        # A host that speaks in this step is there, so what it has set stands until it does.
        lapsed = step + 1 - self._until
        for change in changes:
            lapsed[change.devices[lapsed[change.devices] == 1]] = 0
        held = self._fallen(lapsed)

        box = self._ends_mw(capacities)
        watch = self._may_stray(held, changes, box)
        settled = max((k + 1 for k, change in enumerate(changes) if not change.early), default=0)
        strays: list[tuple[float, int, Floats]] = []
        for done in range(len(changes) + 1):
            if done:
                self._apply(changes[done - 1], held)
            if done == settled:
                injections = self._total(held)
            elif watch:
                strays = self._furthest(strays, self._total(held), box)
        return injections, [(lane, moment) for _, lane, moment in strays]

    def _moment(self, setpoints: Setpoints, arrival: float) -> float:
        """When it was set. A host's word counts if it fits its label, and follows its last one."""
        key = setpoints.host, setpoints.buses[0]
        latest, moment = self._latest.get(key, -np.inf), arrival
        if setpoints.set_at_s is not None:
            stated = setpoints.set_at_s / self._timing.step_s
            if latest < stated and abs(stated - setpoints.first_step) < 2:
                moment = min(stated, arrival)
        self._latest[key] = moment = max(moment, latest)
        return moment

    def _places_of(self, setpoints: Setpoints) -> _Places | None:
        buses, key = setpoints.buses, (setpoints.host, setpoints.buses[0])
        if key not in self._places or self._places[key].buses != buses:
            known = [k for k, bus in enumerate(buses) if bus in self._column_of]
            if not known:
                return None
            devices = np.array([self._device(setpoints.host, buses[k]) for k in known])
            idle = self._idle.take([self._column_of[buses[k]] for k in known], axis=-1)
            self._places[key] = _Places(buses, known, devices, idle)
        return self._places[key]

    def _device(self, host: str, bus: str) -> int:
        return self._device_of.setdefault((host, bus), len(self._device_of))

    def _make_room(self) -> None:
        if new := len(self._device_of) - len(self._columns):
            self._columns = np.array([self._column_of[bus] for _, bus in self._device_of])
            self._values = np.pad(self._values, ((0, 0), (0, 0), (0, new)))
            self._until = np.pad(self._until, (0, new))
            self._fall_mw = np.pad(self._fall_mw, (0, new), constant_values=np.inf)

    def _apply(self, change: _Change, held: Floats) -> None:
        devices = change.devices
        if change.values is None:
            self._until[devices] = np.minimum(self._until[devices], floor(change.moment) + 1)
            at_once = devices[np.isinf(self._fall_mw[devices])]
            self._values[:, :, at_once] = held[:, :, at_once] = 0.0
        else:
            self._values[:, :, devices] = held[:, :, devices] = change.values
            self._until[devices], self._fall_mw[devices] = change.until, change.fall_mw

    def _fallen(self, lapsed_steps: Indices) -> Floats:
        size_mw = np.abs(self._values[:, 0])
        fallen_mw = np.where(lapsed_steps > 0, self._fall_mw, 0.0) * lapsed_steps
        left_mw = np.maximum(size_mw - fallen_mw, 0.0)
        share = np.where(lapsed_steps > 0, left_mw / np.where(size_mw > 0, size_mw, 1.0), 1.0)
        held: Floats = self._values * share[:, None]
        return held

    def _total(self, held: Floats) -> Floats:
        total = self._idle.copy()
        np.add.at(total.T, self._columns, held.T)
        return total

    def _ends_mw(self, capacities: Capacities | None) -> Floats:
        if capacities is not self._box[0]:
            self._box = capacities, np.zeros((2, len(self._column_of)))
            for node in capacities.nodes if capacities else ():
                if node.bus in self._column_of:
                    self._box[1][:, self._column_of[node.bus]] = node.p_min_mw, node.p_max_mw
        return self._box[1]

    def _may_stray(self, held: Floats, changes: Sequence[_Change], box: Floats) -> bool:
        """Whether the devices' extremes add up to more than a range, which they mostly do not."""
        setting = [change for change in changes if change.values is not None]
        devices = np.concatenate([np.arange(len(self._columns)), *(c.devices for c in setting)])
        values = [held, *(change.values for change in changes if change.values is not None)]
        p_mw = np.concatenate(values, axis=2)[self._guarded, 0]
        for sign, ends_mw in zip((-1, 1), box, strict=True):
            most_mw = np.zeros(len(self._columns))
            np.maximum.at(most_mw, devices, (sign * p_mw).max(axis=0, initial=0.0))
            totals_mw = np.bincount(self._columns, most_mw, len(ends_mw))
            if (totals_mw > sign * ends_mw + ROUNDING_MW).any():
                return True
        return False

    def _furthest(
        self, strays: list[tuple[float, int, Floats]], moment: Floats, box: Floats
    ) -> list[tuple[float, int, Floats]]:
        kept = []
        for lane in self._guarded:
            own = [stray for stray in strays if stray[1] == lane]
            beyond_mw = float(np.abs(moment[lane, 0] - np.clip(moment[lane, 0], *box)).sum())
            if beyond_mw > ROUNDING_MW:
                own.append((beyond_mw, lane, moment[lane]))
            kept += sorted(own, key=lambda stray: -stray[0])[:MOST_STRAYS]
        return kept
