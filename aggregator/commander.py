"""The aggregator's core: from a signal and the DSO's ranges to commands, for every lane."""

import logging
from collections.abc import Mapping, Sequence
from math import isfinite
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from aggregator.loading import describe
from aggregator.strategy import Delivery, NodeOffer, Step, Strategy
from protocol.messages import Capacities, Command, State, StepTotals
from protocol.parts import LARGEST, NOTHING, LaneCommand, Node, Span
from protocol.timing import Timing

Value = float | dict[str, float] | None

REMEMBERED_STEPS = 1000
"""How late a state may be and still reach a closed loop."""

log = logging.getLogger(__name__)


class Commander:
    def __init__(
        self,
        name: str,
        nodes: Sequence[Node],
        signal_mw: NDArray[np.float64],
        strategies: Mapping[str, Strategy],
        timing: Timing,
    ) -> None:
        """`strategies` are by lane. A signal that is shorter than the run repeats."""
        self.closed_loop = any(strategy.closed_loop for strategy in strategies.values())
        self._name, self._nodes, self._signal_mw = name, nodes, signal_mw
        self._strategies, self._timing = strategies, timing
        self._buses = {node.bus for node in nodes}
        self._sent: dict[int, Command] = {}
        self._last: dict[str, Delivery] = {}
        self._failed: set[str] = set()
        self._adopt(None)

    def command(self, steps: range, capacities: Capacities | None) -> Command:
        """The broadcast for steps of one interval. A strategy that fails commands nothing."""
        signal_mw = self._signal_mw
        p_ref_mw = [signal_mw[step % len(signal_mw)] for step in steps]
        return self._command(steps, capacities, p_ref_mw)

    def follow(self, step: int, capacities: Capacities | None, p_ref_mw: float | None) -> Command:
        """The broadcast for a P_ref from outside. Without one it is zero, whatever the strategy."""
        if p_ref_mw is not None:
            return self._command(range(step, step + 1), capacities, [p_ref_mw])
        lanes = dict.fromkeys(self._strategies, LaneCommand(rule="proportional", values=[0.0]))
        offer = capacities.totals.get(self._name, NOTHING) if capacities else NOTHING
        return Command(
            aggregator=self._name,
            first_step=step,
            p_ref_mw=[0.0],
            offer=offer,
            lanes=lanes,
            stale=True,
        )

    def _command(
        self, steps: range, capacities: Capacities | None, p_ref_mw: Sequence[float]
    ) -> Command:
        if capacities is not self._capacities:
            self._adopt(capacities)
        references = [min(max(float(p_mw), -LARGEST), LARGEST) for p_mw in p_ref_mw]
        lanes = {
            lane: LaneCommand(
                rule=strategy.rule,
                values=[self._ask(lane, *each) for each in zip(steps, references, strict=True)],
            )
            for lane, strategy in self._strategies.items()
        }
        command = Command(
            aggregator=self._name,
            first_step=steps.start,
            p_ref_mw=references,
            offer=self._offer,
            lanes=lanes,
        )
        if self.closed_loop:
            self._sent[steps.start] = command
            if len(self._sent) > REMEMBERED_STEPS:
                del self._sent[next(iter(self._sent))]
        return command

    def observe(self, state: State | StepTotals) -> None:
        """Note what was delivered, for the strategies that close a loop."""
        if isinstance(state, StepTotals):
            step, by_lane = state.step, dict.fromkeys(self._strategies, state.delivered_mw)
        else:
            step = state.end_step - 1
            by_lane = {name: lane.delivered_mw for name, lane in state.lanes.items()}
        if sent := self._sent.get(step):
            for lane, strategy in self._strategies.items():
                delivered_mw = by_lane.get(lane, {})
                if strategy.closed_loop and self._name in delivered_mw:
                    value = sent.lanes[lane].values[0]
                    self._last[lane] = Delivery(
                        step, sent.p_ref_mw[0], value, delivered_mw[self._name]
                    )

    def _adopt(self, capacities: Capacities | None) -> None:
        self._capacities = capacities
        self._offer = capacities.totals.get(self._name, NOTHING) if capacities else NOTHING
        ranges: dict[str, Span] = {n.bus: n for n in capacities.nodes} if capacities else {}
        self._offers = tuple(
            NodeOffer(node.bus, span.p_min_mw, span.p_max_mw, node.cost_per_mwh, node.merit_rank)
            for node in self._nodes
            for span in [ranges.get(node.bus, NOTHING)]
        )

    def _ask(self, lane: str, index: int, p_ref_mw: float) -> Value:
        step = Step(
            index,
            self._timing.time_s(index),
            self._timing.step_s,
            p_ref_mw,
            self._offer.p_min_mw,
            self._offer.p_max_mw,
            self._offers,
            self._last.get(lane),
        )
        try:
            return self._fit_for_the_wire(self._strategies[lane].command(step))
        except (Exception, SystemExit) as error:
            if lane not in self._failed:
                self._failed.add(lane)
                log.warning(
                    "strategy %r failed at step %d: %s. Its agents get zero whenever it fails.",
                    lane,
                    index,
                    str(error) if isinstance(error, _Unfit) else describe(error),
                )
            return None

    def _fit_for_the_wire(self, value: object) -> Value:
        if isinstance(value, float) or not isinstance(value, Mapping):  # the first is quicker
            return _number(value)
        for bus in value.keys() - self._buses:
            raise _Unfit(f"{bus!r} is not the name of one of its nodes")
        return {bus: _number(p_mw) for bus, p_mw in value.items()}


class _Unfit(Exception):
    """A strategy returned something that cannot be sent."""


def _number(value: object) -> float:
    if not isinstance(value, (float, Real)) or not isfinite(value):
        raise _Unfit(f"it returned {value!r:.80}, which is not a finite number")
    return min(max(float(value), -LARGEST), LARGEST)
