"""The real roles on a virtual clock, around a broker in memory whose lines can fail.

Only the MQTT client, the clocks and the threads are replaced, so a run takes no waiting, and the
same seed gives the same run.
"""

import asyncio
import contextvars
import random
import re
import selectors
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest.mock import patch

from der_agent.pacing import RealTime
from protocol.codec import decode, encode
from protocol.messages import Capacities, Status
from protocol.packets import MqttError
from protocol.session import KEEPALIVE_S, stop_tasks
from tests.stage import Results, Stage, until

UNIX_S = 1.8e9
LATENCY_S = 0.001, 0.02


@dataclass(eq=False)
class Machine:
    """One process, with its clock and its line to the broker."""

    name: str
    ahead_s: float = 0.0
    reachable: bool = True
    deaf_until_s: float = 0.0
    alive: bool = True
    task: asyncio.Task | None = None
    settings: list = field(default_factory=list)
    """Each time of the loop at which it set its devices, with its own step and the setpoints."""


_machine = contextvars.ContextVar("machine", default=Machine("test"))  # noqa: B039


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.now_s = 0.0
        loop = self

        class Selector(selectors.SelectSelector):
            def select(self, timeout=None):
                assert timeout is not None, "nothing is left to wait for"
                loop.now_s += max(timeout, 1e-5)  # work takes time, or a deadline never passes
                return []

        super().__init__(Selector())

    def time(self):
        return self.now_s

    def run_in_executor(self, _, work, *arguments):
        future = self.create_future()
        future.set_result(work(*arguments))
        return future


class _Client:
    """Each direction keeps its order, as TCP does."""

    def __init__(self, world, deliver, will):
        self.machine, self.will, self.filters = _machine.get(), will, {}
        self.silent = False
        self._world, self._deliver = world, deliver
        self._context = contextvars.copy_context()
        self._ended = asyncio.Event()
        self._free_at = {"up": 0.0, "down": 0.0}

    async def __aenter__(self):
        await asyncio.sleep(self._world.random.uniform(*LATENCY_S))
        if not (self.machine.reachable and self._world.broker_is_up):
            raise MqttError("no route")
        self._world.clients.append(self)
        return self

    async def __aexit__(self, *_):
        self._carry("up", self._world.drop, self, False)

    def send(self, topic, payload, retain, acknowledged=True):
        self._carry("up", self._world.route, topic, payload, retain)

    def listen(self, filters):
        def subscribe():
            self.filters |= {each: re.compile(each.replace("+", "[^/]+")) for each in filters}
            self._carry("down", agreed.set)
            for each in filters:
                for topic, payload in self._world.retained.items():
                    if self.filters[each].fullmatch(topic):
                        self.pass_on(topic, payload, True)

        agreed = asyncio.Event()
        self._carry("up", subscribe)
        return agreed

    def pass_on(self, topic, payload, retained):
        self._carry("down", self._deliver, topic, payload, retained)

    def end(self):
        self.silent = True
        self._ended.set()

    async def lost(self):
        await self._ended.wait()
        raise MqttError("the connection was lost")

    async def flushed(self):
        await asyncio.sleep(2 * LATENCY_S[1])

    def _carry(self, way, action, *arguments):
        loop = asyncio.get_running_loop()
        at_s = loop.time() + self._world.random.uniform(*LATENCY_S)
        at_s = max(at_s, self._free_at[way] + 1e-6, (way == "down") * self.machine.deaf_until_s)
        self._free_at[way] = at_s
        loop.call_at(at_s, lambda: self.silent or action(*arguments), context=self._context)


class World:
    """`play` runs an async function that starts roles and breaks things, and then the run."""

    def __init__(self, folder, scenario=None, seed=0, **sections):
        self.stage = Stage("mqtt://127.0.0.1", folder, scenario, "virtual", **sections)
        self.random = random.Random(seed)
        self.machines, self.clients, self.retained = [], [], {}
        self.broker_is_up = True
        self.wire = []
        """Each message that the broker passed on, with the time of the loop."""
        self.timing = None
        self._seed = seed

    def play(self, script=None, **options):
        async def whole():
            if script:
                await script()
            else:
                self.start_all(**options)
            await self._see_out()
            await stop_tasks(machine.task for machine in self.machines)

        with asyncio.Runner(loop_factory=_Loop) as runner, ExitStack() as stack:
            self._loop = runner.get_loop()
            for target, stand_in in self._stand_ins().items():
                stack.enter_context(patch(target, stand_in))
            runner.run(whole())
        return None if self.stage.scenario.run.live else Results(self.stage.folder)

    async def _see_out(self):
        await next(each for each in self.machines if each.name == "grid").task
        await asyncio.sleep(1)

    def start(self, name, ahead_s=0.0, **options):
        machine = Machine(name, ahead_s)
        context = contextvars.copy_context()
        context.run(_machine.set, machine)
        machine.task = asyncio.create_task(self.stage.service(name, **options), context=context)
        self.machines.append(machine)
        return machine

    def start_all(self, **options):
        return {name: self.start(name, **options) for name in self.stage.roles}

    async def reach(self, step):
        await until(lambda: self.timing, "the start")
        await asyncio.sleep(self._time_of(step) - self._loop.time())

    def cut(self, machine, *, silently=False):
        """Silently, both ends learn of it only by their keep-alive."""
        machine.reachable = False
        for client in [each for each in self.clients if each.machine is machine]:
            client.silent = True
            self._loop.call_later(silently * 1.5 * KEEPALIVE_S, self.drop, client, True)
            self._loop.call_later(silently * 2 * KEEPALIVE_S, client.end)

    def kill(self, machine, *, silently=False):
        self.cut(machine, silently=silently)
        machine.alive = False
        machine.task.cancel()

    def deafen(self, machine, until_step):
        machine.deaf_until_s = self._time_of(until_step)

    def kill_broker(self):
        for client in self.clients:
            client.end()
        self.broker_is_up, self.clients, self.retained = False, [], {}

    def publish(self, message):
        """As a client of somebody else's making."""
        message = message.model_copy(update={"epoch": self.sent(Status)[-1][1].epoch})
        self.route(f"feederflex/v1/virtual/{message.topic}", encode(message), False)

    def sent(self, kind, **fields):
        """The messages of a kind, each with the true time in steps."""
        return [
            (self.steps_at(time_s), message)
            for time_s, message in self.wire
            if isinstance(message, kind) and fields.items() <= message.__dict__.items()
        ]

    def boxes(self):
        """By interval, the different sets of ranges that were published."""
        boxes = defaultdict(set)
        for _, capacities in self.sent(Capacities):
            boxes[capacities.interval].add(tuple(capacities.nodes))
        return boxes

    def steps_at(self, time_s):
        return (time_s - self._time_of(0)) * self.timing.speed / self.timing.step_s

    def route(self, topic, payload, retain):
        message = decode(topic.split("/", 3)[3], payload)
        self.wire.append((self._loop.time(), message))
        if isinstance(message, Status) and message.timing.start_unix_s:
            self.timing = message.timing
        if retain:
            self.retained[topic] = payload
        for client in self.clients:
            if any(pattern.fullmatch(topic) for pattern in client.filters.values()):
                client.pass_on(topic, payload, False)

    def drop(self, client, with_will):
        if client in self.clients:
            self.clients.remove(client)
            if with_will and client.will:
                self.route(client.will.topic, client.will.payload, True)

    def _time_of(self, step):
        return self.timing.start_unix_s - UNIX_S + step * self.timing.step_s / self.timing.speed

    def _stand_ins(self):
        loop, due, let_go = self._loop, RealTime.due, RealTime.let_go

        def note(clock_steps, setpoints):
            if (machine := _machine.get()).alive:
                machine.settings += [(loop.time(), clock_steps, each) for each in setpoints]
            return setpoints

        def thread(target, daemon):
            return SimpleNamespace(start=lambda: loop.call_later(0.3, target))

        return {
            "time.time": lambda: UNIX_S + loop.time() + _machine.get().ahead_s,
            "time.monotonic": loop.time,
            "grid_sim.recording.worker.SUMMARY_EVERY_S": 1e9,
            "protocol.session.random": random.Random(self._seed),
            "protocol.session.Client": lambda deliver, *_, will, **__: _Client(self, deliver, will),
            "dso.service.threading": SimpleNamespace(Thread=thread),
            "der_agent.pacing.RealTime.due": lambda *given: note(given[2], due(*given)),
            "der_agent.pacing.RealTime.let_go": lambda *given: note(given[1], let_go(*given)),
        }
