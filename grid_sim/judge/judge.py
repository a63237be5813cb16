"""Judges dispatches by AC load flow on the user's own network."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from math import inf
from typing import Literal, NamedTuple, TypeVar, cast, get_args

import numpy as np

from feederflex_base import InputError
from grid_model.limits import TOLERANCE, Limits
from grid_model.network import Network
from grid_model.network.controls import Positions, Regulator, flow_sensors
from grid_model.profiles.profile import Profile
from grid_sim.engines.flows import Engine, EngineAt, Flows, Injections
from grid_sim.engines.opendss_engine import OpenDssEngine
from grid_sim.engines.opendss_solver import Case, Solved
from grid_sim.engines.reference import NETS_REMEMBERED, reference_engine
from grid_sim.judge.bounds import Bounds
from grid_sim.judge.verdict import Dispatch, Verdict

logger = logging.getLogger(__name__)

EngineChoice = Literal["auto", "pandapower", "power-grid-model"]
Measured = Verdict | Solved
"""A flow, at least as far as controls need it: whether it has `converged`, and its `readings`."""
_Item = TypeVar("_Item")

LARGEST_MISMATCH = TOLERANCE / 100
# pandapower decides the steps whose excess is this close to the tolerance. At its widest the band
# starts at half the tolerance, so steps on a limit or inside it stay with the fast engine.
BAND_PER_MISMATCH = 50
SMALLEST_BAND = 1e-9
# These bound the memory, in voltages and loadings.
VALUES_PER_CALL = 200_000
VALUES_REMEMBERED = 2_000_000
VERDICTS_REMEMBERED = 4096


class Setting(NamedTuple):
    """All that a verdict depends on, apart from the injections."""

    profile_row: int | None
    positions: Positions
    held_rows: Sequence[int | None] = ()
    """The rows whose state with no DER acting, at the settled positions, widens the limits."""
    idle_positions: Positions = ()
    """So does this row's state at these, where the loads alone have moved the controls."""


class Judge:
    """A verdict depends on its dispatch alone: not on the batch, nor on the steps before.

    A dispatch says where the controls stand. `Lanes` moves them from step to step.

    `der_buses` are the network's indices. `interval_s` is how long a range of the
    DSO's is valid; it matters only with both a profile and `limits.no_worse`.

    The reference engine is the user's own tool. The choice "pandapower" means that one, also
    where it is OpenDSS.
    """

    def __init__(
        self,
        network: Network,
        limits: Limits,
        der_buses: Sequence[int],
        *,
        engine: EngineChoice = "auto",
        profile: Profile | None = None,
        interval_s: float | None = None,
    ) -> None:
        if engine not in get_args(EngineChoice):
            choices = ", ".join(get_args(EngineChoice))
            raise InputError(f"There is no engine {engine!r}. Choose one of {choices}.")
        self.limits, self._profile, self._interval_s = limits, profile, interval_s
        self.lead_s = 0.0
        """The time of the profile at which the run starts, for one that starts in mid-interval."""
        self.today: Judge | None = None
        """Where it is not this one: the judge whose network sets what `no_worse` holds."""
        self.elements = network.layout(limits)
        self._reference = reference_engine(network, self.elements, der_buses, profile)
        self.controls = network.controls
        self._settled = tuple(control.settled for control in self.controls)
        reference = self._reference(self._settled)
        self.engine = reference.name
        self._opendss = reference if isinstance(reference, OpenDssEngine) else None
        positions = {bus: k for k, bus in enumerate(self.elements.buses.tolist())}
        self._ders = np.array([positions[network.shown_at(bus)] for bus in der_buses], np.int64)
        self._sensors, self._bus_positions = flow_sensors(self.controls), positions
        self._fast: EngineAt | None = None
        """The engine that takes whole batches in place of pandapower."""
        self.mismatch: float | None = None
        """How far the fast engine was from pandapower on the probes, where it is in use."""
        self.fallback_reason: str | None = None
        """Why "auto" chose pandapower."""
        if network.tool != "pandapower":
            if engine == "power-grid-model":
                raise InputError(
                    f'Only {network.tool} can judge {network.name}. Choose the engine "auto".'
                )
        elif engine != "pandapower" and not (engine == "auto" and self._taps_are_stepless()):
            self._try_fast_engine()
        if self.fallback_reason:
            message = f"The fast engine cannot judge {network.name}: {self.fallback_reason}."
            if engine == "power-grid-model":
                raise InputError(f'{message} Choose the engine "auto" or "pandapower".')
            logger.warning("%s pandapower judges every step, which is slower.", message)

        values = len(self.elements.buses) + len(self.elements.branch_labels) + 4 * len(self._ders)
        self._flows_per_call = max(1, VALUES_PER_CALL // values)
        remembered = min(VERDICTS_REMEMBERED, max(1, VALUES_REMEMBERED // values))
        self._remembered_verdict = lru_cache(remembered)(self._reference_verdict)
        self._bounds = lru_cache(16)(self._held_bounds)
        self._idle_flows = lru_cache(16)(self._solve_idle)

    def judge(self, dispatches: Sequence[Dispatch]) -> list[Verdict]:
        return self.conclude(dispatches, self.measure(dispatches))

    def measure(self, dispatches: Sequence[Dispatch]) -> Sequence[Measured]:
        """The half of `judge` that controls wait for. OpenDSS does it cheaply for a single step."""
        if not self._opendss:
            return self._judge_balanced(dispatches)
        cases = [Case(self._packed(each), *self._setting(each)[:2]) for each in dispatches]
        return self._opendss.solve_each(cases)

    def conclude(
        self, dispatches: Sequence[Dispatch], measured: Sequence[Measured]
    ) -> list[Verdict]:
        """The other half, for many steps at once."""
        if not self._opendss:
            return cast(list[Verdict], measured)
        # Only held limits differ from step to step, and not with the positions.
        settings = (
            [self._setting(each)._replace(positions=()) for each in dispatches]
            if self.limits.no_worse
            else [Setting(None, ())] * len(dispatches)
        )
        keys = list(zip(settings, cast(Sequence[Solved], measured), strict=True))
        verdicts: dict[tuple[Setting, Solved], Verdict] = {}
        for setting, part in self._batches(dict.fromkeys(keys)):
            injections = Injections.unpacked([each.case.packed for each in part])
            flows = self._opendss.flows(part)
            own = self._bounds_in(setting).verdicts(flows, injections, self._ders)
            verdicts.update(zip([(setting, each) for each in part], own, strict=True))
        return [verdicts[key] for key in keys]

    def judge_by_reference(self, dispatch: Dispatch) -> Verdict:
        """The reference's verdict, whichever engine is in use: for a run's worst steps."""
        return self._remembered_verdict(self._packed(dispatch), self._setting(dispatch))

    judge_by_pandapower = judge_by_reference

    @property
    def before_the_run(self) -> Dispatch | None:
        """Under a profile: no DER acting at its first loads, which the controls have followed."""
        has_history = self._profile is not None and self.controls
        return Dispatch(0.0, *np.zeros((2, len(self._ders)))) if has_history else None

    def hour_of(self, dispatch: Dispatch) -> float:
        """The time of day, for controls that go by it. A profile, or else a run, starts at 0:00."""
        start_s = self.lead_s + (self._profile.start_s if self._profile else 0.0)
        return (start_s + dispatch.time_s) / 3600 % 24

    def _judge_balanced(self, dispatches: Sequence[Dispatch]) -> list[Verdict]:
        if self._fast is None:
            return [self.judge_by_reference(dispatch) for dispatch in dispatches]
        verdicts: dict[int, Verdict] = {}
        settings = ((self._setting(each), position) for position, each in enumerate(dispatches))
        for setting, part in self._batches(settings):
            injections = Injections.unpacked([self._packed(dispatches[k]) for k in part])
            verdicts.update(zip(part, self._verdicts(self._fast, injections, setting), strict=True))
        band = max(SMALLEST_BAND, BAND_PER_MISMATCH * (self.mismatch or 0.0))
        return [
            verdicts[position]
            if band < abs(verdicts[position].excess - TOLERANCE) < inf
            else self.judge_by_reference(dispatch)
            for position, dispatch in enumerate(dispatches)
        ]

    def _taps_are_stepless(self) -> bool:
        """No position comes twice then, and a fast model of each costs more than its one flow."""
        return any(isinstance(c, Regulator) and c.style == "continuous" for c in self.controls)

    def _try_fast_engine(self) -> None:
        from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined]

        from grid_sim.engines.comparison import measure_mismatch
        from grid_sim.engines.pandapower_engine import PandapowerEngine
        from grid_sim.engines.pgm_engine import PowerGridModelEngine

        @lru_cache(NETS_REMEMBERED)
        def fast_at(positions: Positions) -> Engine:
            reference = self._reference(positions)
            assert isinstance(reference, PandapowerEngine)
            return PowerGridModelEngine(reference.simulated, self.elements)

        settled = self._reference(self._settled)
        if isinstance(settled, PandapowerEngine) and settled.simulated.solvable.generators.count:
            self.fallback_reason = "it has no model of a generator that holds a voltage"
            return
        rows = self._rows_between(0.0, inf)
        try:
            fast, reference = fast_at(self._settled), self._reference(self._settled)
            mismatch, probe = measure_mismatch(
                fast, reference, len(self._ders), (rows[0], rows[-1])
            )
        except PowerGridError as error:
            self.fallback_reason = f"power-grid-model says {str(error).splitlines()[0]!r}"
            return
        if mismatch <= LARGEST_MISMATCH:
            self._fast, self.engine, self.mismatch = fast_at, fast.name, mismatch
        elif mismatch == inf:
            self.fallback_reason = f"a load flow {probe} did not converge"
        else:
            self.fallback_reason = f"it differs from pandapower by {mismatch:.1e} {probe}"

    def _packed(self, dispatch: Dispatch) -> bytes:
        count, slopes = len(self._ders), dispatch.q_slope_mvar
        rows = dispatch.p_mw, dispatch.q_mvar, np.zeros(count) if slopes is None else slopes
        if not count == len(rows[0]) == len(rows[1]) == len(rows[2]):
            raise ValueError(f"a dispatch needs one entry for each of the {count} DER buses")
        return np.array(rows, float).tobytes()

    def _batches(
        self, items: Iterable[tuple[Setting, _Item]]
    ) -> Iterator[tuple[Setting, list[_Item]]]:
        groups: dict[Setting, list[_Item]] = defaultdict(list)
        for setting, item in items:
            groups[setting].append(item)
        for setting, group in groups.items():
            for start in range(0, len(group), self._flows_per_call):
                yield setting, group[start : start + self._flows_per_call]

    def _setting(self, dispatch: Dispatch) -> Setting:
        time_s = self.lead_s + dispatch.time_s
        row = None if self._profile is None else self._profile.row_at(time_s)
        positions = dispatch.positions or self._settled
        if len(positions) != len(self.controls):
            raise ValueError(
                f"a dispatch needs a position for each of {len(self.controls)} controls"
            )
        if not self.limits.no_worse:
            return Setting(row, positions)
        held_rows: Sequence[int | None] = (row,)
        if self._interval_s is not None:
            interval = time_s // self._interval_s
            span_s = interval * self._interval_s, (interval + 1) * self._interval_s
            held_rows = self._rows_between(*span_s)
        return Setting(row, positions, held_rows, dispatch.idle_positions)

    def _rows_between(self, start_s: float, end_s: float) -> Sequence[int | None]:
        return (None,) if self._profile is None else self._profile.rows_between(start_s, end_s)

    def _held_bounds(self, rows: Sequence[int | None]) -> Bounds:
        bounds = Bounds.stated(self.elements, self.limits.thermal)
        for row in rows:
            bounds = bounds.widened(self._solve_idle(row, self._settled))
        return bounds

    def _solve_idle(self, row: int | None, positions: Positions) -> Flows:
        idle = Injections(*np.zeros((3, 1, len(self._ders))))
        return (self.today or self)._reference(positions).solve(idle, row)

    def _bounds_in(self, setting: Setting) -> Bounds:
        bounds = self._bounds(setting.held_rows)
        if setting.idle_positions in ((), self._settled):
            return bounds
        return bounds.widened(self._idle_flows(setting.profile_row, setting.idle_positions))

    def _verdicts(self, at: EngineAt, injections: Injections, setting: Setting) -> list[Verdict]:
        bounds = self._bounds_in(setting)
        flows = at(setting.positions).solve(injections, setting.profile_row)
        if self.controls and flows.readings is None:
            buses = [self._bus_positions[sensor.pairs[0][0]] for sensor in self._sensors]
            rows = flows.voltages_pu[:, buses].tolist()
            flows = replace(
                flows, readings=[dict(zip(self._sensors, r, strict=True)) for r in rows]
            )
        return bounds.verdicts(flows, injections, self._ders)

    def _reference_verdict(self, packed: bytes, setting: Setting) -> Verdict:
        return self._verdicts(self._reference, Injections.unpacked([packed]), setting)[0]
