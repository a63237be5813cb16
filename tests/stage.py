"""Real brokers, and the roles as tasks of this process, which saves importing pandapower again."""

import asyncio
import csv
import json
import subprocess
import threading
import time
from contextlib import aclosing, asynccontextmanager, contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import aiomqtt

from aggregator.service import serve_aggregator
from benchmarks.mosquitto import Mosquitto, free_port  # noqa: F401 (for the tests)
from der_agent.service import serve_host
from dso.service import serve_dso
from feederflex.scenario.settings import Scenario
from feederflex.scenario.setups.dso import dso_setup
from feederflex.scenario.setups.fleet import agent_settings, aggregator_setup, load_signals
from feederflex.scenario.setups.grid import folder_recorder, grid_setup
from feederflex.scenario.study import Study
from grid_sim.judge import Judge
from grid_sim.service import serve_grid
from protocol.endpoint import Endpoint
from protocol.link import Wire
from protocol.member import observe
from protocol.parts import Claim
from protocol.session import stop_tasks
from tests.support import CASES, FEEDERFLEX, ROOT, require_program

PATIENCE_S = 120
FORK = {"network": str(CASES / "fork.json"), "der": "east,west"}
UNRULY = str(ROOT / "tests" / "unruly_strategies.py")
RESULT_FILES = "summary.json", "steps.csv", "dispatch.csv", "capacities.json", "worst_steps.json"


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return result


async def until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        await asyncio.sleep(0.02)


class LocalMosquitto(Mosquitto):
    def __init__(self, *arguments, **options):
        require_program("mosquitto")
        super().__init__(*arguments, **options)


@contextmanager
def running_broker(kind, folder):
    """Gives the URL of a broker of that kind: "embedded" or "mosquitto"."""
    if kind == "mosquitto":
        with LocalMosquitto(folder) as mosquitto:
            yield mosquitto.url
        return
    command = [*FEEDERFLEX, "broker", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


class _RememberingStudy(Study):
    def capacities(self, interval=0, warm_start=None):
        known = self.__dict__.setdefault("known", {})
        if interval not in known:
            known[interval] = super().capacities(interval, warm_start)
        return known[interval]


@cache
def _study(settings_json):
    return _RememberingStudy(Scenario(grid=json.loads(settings_json)).grid)


@cache
def _judge(network, limits, buses, **options):
    """Building one takes a second of probing, and it keeps nothing from one run to the next."""
    return Judge(network, limits, buses, **options)


def _grid_setup(scenario, study):
    def remembered(network, limits, buses, **options):
        return _judge(network, limits, tuple(buses), **options)

    with patch("feederflex.scenario.setups.grid.Judge", remembered):
        return grid_setup(scenario, study, load_signals(scenario))


class Stage:
    """One run. Roles can be started, and cut off, one by one."""

    def __init__(self, url, folder, scenario=None, name=None, **sections):
        self.scenario = scenario or Scenario(**sections)
        self.folder = folder
        self.study = _study(self.scenario.grid_settings.model_dump_json())
        name = name or f"test-{abs(hash(folder))}"
        timeout_s = self.scenario.run.timeout_s
        faults, live = self.scenario.faults, self.scenario.run.live
        self.wire = Wire(Endpoint.parse(url), name, timeout_s, faults, live=live)
        self.tasks = {}
        self.steps_done = 0
        self._hold = None

    @property
    def roles(self):
        return ["grid", "dso", *self.scenario.signals, *self.scenario.agents.host_names]

    def start(self, *names, **options):
        for name in names or self.roles:
            self.tasks[name] = asyncio.create_task(self.service(name, **options))

    def service(self, name, claim=None, **changes):
        """`changes` go into the setup of the DSO."""
        scenario = self.scenario
        if name == "grid":
            setup = _grid_setup(scenario, self.study)
            recorder = folder_recorder(self.folder, scenario, setup, "test", self._progress)
            return self._serve_grid(setup, recorder)
        if name == "dso":
            return serve_dso(self.wire, replace(dso_setup(self.study), **changes))
        if name in scenario.signals:
            return serve_aggregator(self.wire, aggregator_setup(scenario, name))
        own = claim or Claim(per_node=scenario.agents.per_node)
        return serve_host(self.wire, name, own, agent_settings(scenario))

    async def stop(self, *names):
        for name in names or list(self.tasks):
            task = self.tasks.pop(name)
            task.cancel()
            await asyncio.wait([task])
            await stop_tasks([task])

    def hold_at(self, step):
        """Keep the judge at `step` until the event is set."""
        go_on = threading.Event()
        self._hold = step, go_on
        return go_on

    async def reach(self, step):
        await until(lambda: self.steps_done >= step or self.tasks["grid"].done(), f"step {step}")

    async def finish(self):
        async with asyncio.timeout(5 * PATIENCE_S):
            await asyncio.gather(*self.tasks.values())
        return Results(self.folder)

    async def whole(self):
        self.start()
        return await self.finish()

    def play(self):
        """For a test that is not async itself."""
        return asyncio.run(self.whole())

    async def first(self, kind, condition=lambda _: True):
        """The first message of that kind that an observer sees."""
        async with (
            asyncio.timeout(PATIENCE_S),
            aclosing(observe(self.wire, kind.filters())) as all_,
        ):
            async for message in all_:
                if isinstance(message, kind) and condition(message):
                    return message
        raise AssertionError("the observer has stopped")

    @asynccontextmanager
    async def raw_client(self):
        """Gives a function that publishes any bytes on a topic of this run."""
        endpoint = self.wire.endpoint
        async with aiomqtt.Client(endpoint.host, endpoint.port) as client:

            async def publish(topic, payload, retain=False):
                await client.publish(f"feederflex/v1/{self.wire.run}/{topic}", payload, 1, retain)

            yield publish

    async def _serve_grid(self, setup, recorder):
        # The roles share one loop here, so a judge can only be held in its thread.
        with patch("grid_sim.recording.worker.BRIEF_S", 0) if self._hold else nullcontext():
            return await serve_grid(self.wire, setup, recorder)

    def _progress(self, steps, _):
        self.steps_done = steps
        if self._hold and steps >= self._hold[0]:
            self._hold[1].wait(PATIENCE_S)


class Results:
    """A run's folder, read with nothing from the product."""

    def __init__(self, folder):
        self.folder = folder
        self.summary = self.document("summary.json")
        self.lanes = self.summary["strategies"]

    def document(self, name):
        return json.loads((self.folder / name).read_text())

    def rows(self, name, lane):
        with (self.folder / name).open(newline="", encoding="utf-8") as file:
            return [row for row in csv.DictReader(file) if row["strategy"] == lane]

    def column(self, name, lane="grid-aware"):
        return [float(row[name]) for row in self.rows("steps.csv", lane)]

    def node(self, bus, lane="grid-aware", name="p_mw"):
        return [float(row[name]) for row in self.rows("dispatch.csv", lane) if row["bus"] == bus]

    def contents(self):
        return {name: (self.folder / name).read_bytes() for name in RESULT_FILES}

    def dropped(self, role):
        return self.document("run.json")["dropped"].get(role, {})

    def outside_ranges(self, lane):
        """The rows of dispatch.csv that pass the range of their interval."""
        intervals = self.document("capacities.json")["intervals"]
        outside = []
        for row in self.rows("dispatch.csv", lane):
            time_s = int(row["step"]) * self.summary["step_s"]
            ends = [
                (node["p_min_mw"], node["p_max_mw"])
                for interval in intervals
                if interval["valid_from_s"] <= time_s < interval["valid_until_s"]
                for node in interval["nodes"]
                if node["bus"] == row["bus"]
            ]
            low, high = ends[0] if ends else (0, 0)
            if not low <= float(row["p_mw"]) <= high:
                outside.append(row)
        return outside


def signal_file(path, values, step_s=2):
    path.write_text("time_s,p_mw\n" + "".join(f"{k * step_s},{v}\n" for k, v in enumerate(values)))
    return {"file": str(path)}
