"""Runs a scenario: a broker and every role as a process of its own."""

import secrets
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from feederflex.launch.children import Child, Children
from feederflex.results.folder import choose_folder
from feederflex.results.report import report_afterwards
from feederflex.results.run import Run
from feederflex.scenario.files import anchored, load_scenario, scenario_text
from feederflex.scenario.settings import Scenario
from feederflex_base import FeederflexError, InputError, RunError
from protocol.endpoint import Endpoint
from protocol.topics import checked_name

if TYPE_CHECKING:
    from feederflex.views.dashboard.server import Dashboard

NETWORK = "network.json"
REACH_BROKER_S = 15.0
"""A broker that is not there at all most likely has a wrong address, so the wait is short."""
ECHO_S = 0.3
"""A failure makes other roles fail too. The first of them may be the last to exit."""


def run_scenario(
    scenario: Scenario | str | Path | None = None,
    out: str | Path | None = None,
    *,
    net: Any = None,
    broker: Endpoint | str | None = None,
    name: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    dashboard: "Dashboard | None" = None,
) -> Run:
    """Run a scenario, a scenario file or the demo, and return once it is over.

    This uses no event loop, so it also works inside one, as in a notebook. `net`, a pandapower
    net, takes the place of the scenario's network. `name` is the run's name on the broker.
    `progress` is called with the steps done and the steps planned. `dashboard` shows the run live.
    """
    if isinstance(scenario, str | Path):
        scenario = load_scenario(scenario)
    scenario = anchored(scenario or Scenario(), Path.cwd())
    if scenario.run.live:
        raise InputError("a live run never returns. Start it with `feederflex run --live`.")
    endpoint = Endpoint.parse(broker) if isinstance(broker, str) else broker
    epoch = secrets.token_hex(8)
    name = checked_name(name or f"run-{epoch}", "the run's name")
    folder = choose_folder(out)
    if net is not None:
        scenario = _with_net(scenario, net, folder)
    orders: dict[str, Any] = {"scenario": scenario_text(scenario), "run": name, "epoch": epoch}

    # The grid writes the report, unless it is killed.
    with report_afterwards(folder), Children() as children, ExitStack() as page:
        # The grid takes longest to load, so it begins while the broker does.
        grid = children.start(
            "the grid simulator",
            ["grid", f"--out={folder.absolute()}"],
            None,
            lambda line: progress and progress(*map(int, line.split())),
        )
        endpoint = _broker(children, endpoint, scenario.run.timeout_s)
        orders |= {"broker": _login(endpoint)}
        if dashboard:
            page.enter_context(_shown(dashboard, endpoint, name, epoch))
        grid.order(orders)
        roles: list[Child] = []
        try:
            roles.extend(children.start(*role, orders) for role in _other_roles(scenario))
            _see_through(children, grid, roles)
        finally:
            # The grid goes first, so that it can close the folder and tell the others.
            children.stop([grid])
            # The broker goes last, or it and the roles would each log the other's loss.
            children.stop(roles)
    return Run.load(folder)


def run_live(
    scenario: Scenario,
    state: Path,
    name: str,
    broker: Endpoint | None,
    dashboard: "Dashboard | None",
    on_start: Callable[[Endpoint], None],
) -> NoReturn:
    """Operate until an interruption, or until a process ends. Devices are set to zero first."""
    orders: dict[str, Any] = {"scenario": scenario_text(scenario), "run": name, "epoch": None}
    with Children() as children, ExitStack() as page:
        endpoint = _broker(children, broker, scenario.run.timeout_s)
        orders |= {"broker": _login(endpoint)}
        if dashboard:
            page.enter_context(_shown(dashboard, endpoint, name, None))
        on_start(endpoint)
        roles: list[Child] = []
        try:
            dso_flags = [f"--state={state.absolute()}"]
            roles.extend(
                children.start(*each, orders) for each in _other_roles(scenario, dso_flags)
            )
            while not children.ended:
                children.wait(1.0)
            raise children.ended[0].error()
        finally:
            children.stop(reversed(roles))


def _shown(
    dashboard: "Dashboard", endpoint: Endpoint, name: str, epoch: str | None
) -> AbstractContextManager[None]:
    from feederflex.views.dashboard.server import watching
    from protocol.link import Wire

    return watching(dashboard, Wire(endpoint, name, epoch=epoch))


def _other_roles(scenario: Scenario, dso_flags: Sequence[str] = ()) -> list[tuple[str, list[str]]]:
    """The title and the arguments of each process beside the broker and the grid."""
    return [
        ("the DSO", ["dso", *dso_flags]),
        *((f"aggregator {n!r}", ["aggregator", "--name", n]) for n in scenario.signals),
        *((f"host {n!r}", ["der", "--name", n]) for n in scenario.agents.host_names),
    ]


def _see_through(children: Children, grid: Child, roles: list[Child]) -> None:
    """Return when the grid has finished. Raises the reason if anything else ends the run."""

    def failed() -> list[Child]:
        may_end = [grid, *roles]
        return [each for each in children.ended if each.process.returncode or each not in may_end]

    while grid not in children.ended and not failed():
        children.wait(1.0)
    if grid.process.poll() == 0:
        return
    deadline = time.monotonic() + ECHO_S
    while (left_s := deadline - time.monotonic()) > 0:
        children.wait(left_s)
    error = _first_cause(failed(), grid)
    children.stop([grid], str(error))
    raise error


def _first_cause(failed: list[Child], grid: Child) -> FeederflexError:
    """Bad input explains the rest, and so does a death. The grid knows more than the others."""

    def rank(child: Child) -> tuple[bool, bool, bool]:
        return not isinstance(child.error(), InputError), bool(child.message), child is not grid

    return min(failed, key=rank).error()


def _broker(children: Children, given: Endpoint | None, timeout_s: float) -> Endpoint:
    if given is None:
        return _start_broker(children, timeout_s)
    _reach(given, min(timeout_s, REACH_BROKER_S))
    return given


def _start_broker(children: Children, timeout_s: float) -> Endpoint:
    urls: list[str] = []
    broker = children.start("the embedded broker", ["broker", "--port", "0"], {}, urls.append)
    while not urls:
        if broker in children.ended:
            raise broker.error()
        if not children.wait(timeout_s):
            raise RunError(f"waited {timeout_s:g} s for the embedded broker to start.")
    return Endpoint.parse(urls[0].strip())


def _reach(endpoint: Endpoint, timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            socket.create_connection((endpoint.host, endpoint.port), timeout_s).close()
            return
        except OSError as error:
            if time.monotonic() > deadline:
                raise RunError(
                    f"waited {timeout_s:g} s for the broker at {endpoint.url} ({error}). Start "
                    "it, or leave out --broker to use the embedded one."
                ) from None
        time.sleep(0.2)


def _login(endpoint: Endpoint) -> dict[str, Any]:
    return {
        "url": endpoint.url,
        "username": endpoint.username,
        "password": endpoint.password,
        "ca_file": endpoint.ca_file and str(endpoint.ca_file),
    }


def _with_net(scenario: Scenario, net: Any, folder: Path) -> Scenario:
    """The roles read the net from the run's folder, where it also stays for the next time."""
    import pandapower

    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"net has to be a pandapower net, not {type(net).__name__}.")
    path, text = folder.absolute() / NETWORK, pandapower.to_json(net)
    if path.exists() and path.read_text(encoding="utf-8") != text:
        raise InputError(f"{folder} already holds another {NETWORK}. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    grid = scenario.grid.model_copy(update={"network": str(path)})
    return scenario.model_copy(update={"grid": grid})
