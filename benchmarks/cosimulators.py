"""MQTT against HELICS, around the same aggregator, agents, load flow and result files."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from tempfile import mkdtemp

from benchmarks.mosquitto import Mosquitto
from benchmarks.runs import fingerprint, play
from benchmarks.table import Table, figure
from benchmarks.workloads import scenario, scratch
from feederflex.scenario.settings import Scenario

STRICT = 1
ROUNDS = 3
# The network, its DER nodes, the steps in flight, and the steps of the run
CASES = (
    ("ieee37", None, STRICT, 1000),
    ("ieee37", None, None, 10_000),
    ("ieee123", "loads", STRICT, 700),
    ("ieee123", "loads", None, 4000),
)


def run(toy: bool) -> Iterator[Table]:
    if find_spec("helics") is None:
        raise SystemExit("this part needs HELICS: pip install -r benchmarks/requirements.txt")
    rounds = 1 if toy else ROUNDS
    speeds = "Embedded broker", "Mosquitto", "HELICS", "HELICS, overlapped"
    ratios = "Mosquitto / HELICS", "Mosquitto / overlapped"
    peaks = "Peak, MQTT", "Peak, HELICS"
    table = Table(
        "Steps a second, over MQTT and over HELICS",
        ["Feeder", "Agents", "Pace", *speeds, *ratios, *peaks, "Same results"],
        notes=[
            f"Mosquitto and both kinds of HELICS take turns. Rounds: {rounds}. The figures are "
            "medians, and the ratios are taken within a round, with the lowest and the highest."
        ],
    )
    for network, der, in_flight, steps in CASES[:2] if toy else CASES:
        with scratch() as folder:
            grid = {"network": network, "der": der}
            given = scenario(folder, grid, steps // 40 if toy else steps, steps_in_flight=in_flight)
            agents, *cells = _compare(given, folder, rounds)
            pace = "strict lock step" if in_flight == STRICT else "steps in flight"
            table.add(network, agents, pace, *cells)
    yield table


def _compare(given: Scenario, folder: Path, rounds: int) -> list[str]:
    from benchmarks.helics_grid import federation

    embedded = play(given, folder)
    results = [embedded.folder]
    mqtt_s: list[float] = []
    plain_s: list[float] = []
    overlapped_s: list[float] = []
    helics_mb = []
    with federation(given, embedded.folder) as federate:
        for _ in range(rounds):
            with Mosquitto(folder) as mosquitto:
                deployed = play(given, folder, mosquitto)
            mqtt_s.append(deployed.stepping_s)
            results.append(deployed.folder)
            for times_s in (plain_s, overlapped_s):
                results.append(Path(mkdtemp(dir=folder)))
                stepping_s, peak_mb = federate(results[-1], times_s is overlapped_s)
                times_s.append(stepping_s)
                helics_mb.append(peak_mb)
    steps = deployed.summary["steps"]
    return [
        f"{deployed.agents}",
        *(
            figure(steps / median(s))
            for s in ([embedded.stepping_s], mqtt_s, plain_s, overlapped_s)
        ),
        *(_ratio(helics_s, mqtt_s) for helics_s in (plain_s, overlapped_s)),
        figure(deployed.peak_mb() - deployed.peak_mb("dso") - deployed.peak_mb("run"), "MB"),
        figure(min(helics_mb), "MB"),
        "yes" if len(set(map(fingerprint, results))) == 1 else "NO",
    ]


def _ratio(helics_s: list[float], mqtt_s: list[float]) -> str:
    ratios = [theirs / ours for theirs, ours in zip(helics_s, mqtt_s, strict=True)]
    return f"{figure(median(ratios), '×')} ({figure(min(ratios))} to {figure(max(ratios))})"
