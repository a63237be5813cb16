"""The product's aggregator and agents as HELICS federates, and the broker.

HELICS gets its best case: bare arrays of doubles, nothing checked, and the ranges in advance.
Each block of steps takes three units of HELICS time, one for each federate in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import helics
import numpy as np

from aggregator.commander import Commander
from aggregator.service import next_block
from benchmarks.mosquitto import LOOPBACK
from der_agent.agents import Agents
from feederflex.scenario.settings import Scenario
from feederflex.scenario.setups.fleet import agent_settings, aggregator_setup
from protocol.messages import Capacities, Plan, Ranges
from protocol.parts import LaneCommand
from protocol.timing import Timing

CORE = "zmq"
"""The default of HELICS. Its "tcp" core is about as fast here."""
TURNS = "aggregator", "agents", "grid"


@dataclass(frozen=True)
class Script:
    """What every federate knows before the start."""

    scenario: Scenario
    plan: Plan
    timing: Timing
    capacities: Sequence[Capacities]
    """By interval."""
    port: int = 0
    overlapped: bool = False
    """Whether the grid writes its rows while the next steps are on, as its service does."""

    def blocks(self) -> Iterator[range]:
        """The same as over MQTT."""
        steps = range(0)
        while steps.stop < self.timing.steps:
            yield (steps := next_block(steps.stop, self.timing.window_steps, self.timing))


class Federate:
    """It publishes one value, under its own name."""

    def __init__(self, handle: Any, name: str, reads: Sequence[str]) -> None:
        self._handle, self._turn = handle, TURNS.index(name)
        self.meanwhile: Callable[[], None] | None = None
        """Called after each turn, while the others have theirs."""
        self._output = helics.helicsFederateRegisterGlobalTypePublication(handle, name, "raw", "")
        self._inputs = {r: helics.helicsFederateRegisterSubscription(handle, r, "") for r in reads}

    def turns(self, script: Script) -> Iterator[range]:
        for number, steps in enumerate(script.blocks()):
            time = len(TURNS) * (number + 1) + self._turn
            if self.meanwhile:
                helics.helicsFederateRequestTimeAsync(self._handle, time)
                self.meanwhile()
                helics.helicsFederateRequestTimeComplete(self._handle)
            else:
                helics.helicsFederateRequestTime(self._handle, time)
            yield steps
        if self.meanwhile:
            self.meanwhile()

    def read(self, name: str) -> Any:
        return np.frombuffer(helics.helicsInputGetBytes(self._inputs[name]))

    def publish(self, values: Any) -> None:
        helics.helicsPublicationPublishBytes(self._output, np.asarray(values, float).tobytes())


@contextmanager
def joined(script: Script, name: str, reads: Sequence[str]) -> Iterator[Federate]:
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, CORE)
    helics.helicsFederateInfoSetCoreInitString(
        info, f"--federates=1 --broker_address={LOOPBACK} --brokerport={script.port} --local"
    )
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, len(TURNS))
    offset = TURNS.index(name)
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_OFFSET, offset)
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_TERMINATE_ON_ERROR, True)
    handle = helics.helicsCreateValueFederate(name, info)
    try:
        federate = Federate(handle, name, reads)
        helics.helicsFederateEnterExecutingMode(handle)
        yield federate
    finally:
        helics.helicsFederateDisconnect(handle)
        helics.helicsFederateFree(handle)
        helics.helicsCleanupLibrary()  # or the next federate in this process would find this core


@contextmanager
def brokered(script: Script) -> Iterator[None]:
    """The broker runs in native threads of this process, which need no interpreter lock."""
    options = f"--federates={len(TURNS)} --port={script.port} --local"
    # A federate that never joins would keep the others waiting for ever.
    limit = f"--maxcosimduration={script.scenario.run.timeout_s:g}s"
    broker = helics.helicsCreateBroker(CORE, "", f"{options} {limit}")
    try:
        yield
    finally:
        helics.helicsBrokerDisconnect(broker)
        helics.helicsBrokerFree(broker)
        helics.helicsCleanupLibrary()


def serve_aggregator(script: Script) -> None:
    setup, timing = aggregator_setup(script.scenario), script.timing
    commander = Commander(
        setup.name, script.plan.nodes, setup.signal_mw, setup.strategies(), timing
    )
    # Reading the grid closes the loop. Without that, HELICS lets this federate run ahead freely.
    with joined(script, "aggregator", ["grid"] if timing.window_steps == 1 else []) as federate:
        for steps in federate.turns(script):
            command = commander.command(steps, script.capacities[timing.interval_of(steps.start)])
            federate.publish([command.p_ref_mw, *(lane.values for lane in command.lanes.values())])


def serve_agents(script: Script) -> None:
    scenario, timing, nodes = script.scenario, script.timing, script.plan.nodes
    unguarded = agent_settings(scenario).unguarded
    lanes = [
        (Agents(nodes, timing.step_s, guarded=name not in unguarded), strategy.rule)
        for name, strategy in aggregator_setup(scenario).strategies().items()
    ]
    ranges = [Ranges(host="der", **dict(capacities)) for capacities in script.capacities]
    with joined(script, "agents", ["aggregator"]) as federate:
        for steps in federate.turns(script):
            _, *scalars = federate.read("aggregator").reshape(-1, len(steps)).tolist()
            times_s = [timing.time_s(step) for step in steps]
            valid = ranges[timing.interval_of(steps.start)]
            answers = [
                agents.act(LaneCommand(rule=rule, values=values), valid, times_s)
                for (agents, rule), values in zip(lanes, scalars, strict=True)
            ]
            federate.publish([(answer.p_mw, answer.q_mvar) for answer in answers])
