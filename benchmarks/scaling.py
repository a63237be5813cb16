"""Beyond one process: agents sharded over several, and several feeders on one broker."""

from collections.abc import Iterator

from benchmarks.mosquitto import Mosquitto
from benchmarks.runs import fingerprint, play, play_together
from benchmarks.table import Table, figure
from benchmarks.workloads import large_grid, scenario, scratch
from feederflex.launch.supervision import raise_file_limit


def run(toy: bool) -> Iterator[Table]:
    raise_file_limit()
    yield _shards(4, 5, (1, 2), toy) if toy else _shards(1000, 20, (1, 2), toy)
    yield _feeders("ieee13", 5, 2) if toy else _feeders("ieee123", 150, 4)


def _shards(agents: int, steps: int, counts: tuple[int, ...], toy: bool) -> Table:
    table = Table(
        f"{agents:,} agents with a connection each, sharded over processes, in strict lock step",
        ["Processes", "A step", "Replies a second", "Against one", "Peak, agents", "Same results"],
    )
    with scratch() as folder:
        grid, runs = large_grid(folder, agents, toy), []
        for count in counts:
            shards = {"per_node": True, "hosts": count}
            with Mosquitto(folder) as mosquitto:
                given = scenario(folder, grid, steps, shards, steps_in_flight=1)
                runs.append(played := play(given, folder, mosquitto))
            table.add(
                f"{count}",
                figure(1e3 * played.stepping_s / steps, "ms"),
                figure(agents * steps / played.stepping_s),
                figure(runs[0].stepping_s / played.stepping_s, "×"),
                figure(played.peak_mb("der"), "MB"),
                "yes" if fingerprint(played.folder) == fingerprint(runs[0].folder) else "NO",
            )
    return table


def _feeders(network: str, steps: int, most: int) -> Table:
    table = Table(
        f"Runs of {network} on one Mosquitto, a connection for each agent, in strict lock step",
        ["Feeders", "Agents", "Replies a second", "Mosquitto's CPU", "Peak, all", "Same results"],
    )
    with scratch() as folder:
        grid = {"network": network, "der": "loads"}
        given = scenario(folder, grid, steps, {"per_node": True}, steps_in_flight=1)
        results = set()
        for count in (1, most):
            with Mosquitto(folder) as mosquitto:
                runs = play_together([given] * count, folder, mosquitto)
                broker_s = mosquitto.cpu_s()
            span_s = max(r.began_at + r.stepping_s for r in runs) - min(r.began_at for r in runs)
            agents = sum(each.agents for each in runs)
            peak_mb = sum(each.peak_mb() - each.peak_mb("broker") for each in runs)
            results |= {fingerprint(each.folder) for each in runs}
            table.add(
                f"{count}",
                f"{agents:,}",
                figure(agents * steps / span_s),
                f"{broker_s / span_s:.0%} of a core",
                figure(peak_mb + runs[-1].peak_mb("broker"), "MB"),
                "yes" if len(results) == 1 else "NO",
            )
    return table
