"""`feederflex capacity`, whole commands: against `--method nlp`, and with limits that are held."""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.isolation import isolated, peak_mb
from benchmarks.table import Table, figure
from feederflex_base import CACHE_DIR, NO_CACHE

RURAL, URBAN = "simbench:1-MVLV-rural-all-0-sw", "simbench:1-MVLV-urban-all-0-sw"
LIMITS = "--v-min", "0.9", "--v-max", "1.1"
CASES = {
    ("ieee123", 8): [""],
    (RURAL, 500): ["", "--reactive lag", "--no-thermal", "--objective linear"],
    (URBAN, 1000): [""],
}
"""A network, how many of its load buses host DERs, and the options to try."""
TOY_CASES = {("ieee13", 3): [""]}
CASES_VARIABLE = "MATPOWER_CASES"
MATPOWER_CASES = Path(__file__).parents[2] / "shared" / "data" / "matpower"
TIMES = "Command (s)", "Method (s)"
RATIOS = "Command (× first)", "Method (× first)"


@dataclass(frozen=True)
class Run:
    answer: dict[str, Any]
    command_s: float
    method_s: float
    peak_mb: float

    def times(self, first: "Run") -> list[str]:
        ratios = self.command_s / first.command_s, self.method_s / first.method_s
        return [figure(each) for each in (self.command_s, self.method_s, *ratios, self.peak_mb)]

    @property
    def totals(self) -> str:
        return f"{self.answer['p_min_mw']:.2f} to {self.answer['p_max_mw']:.2f}"

    @property
    def verdict(self) -> str:
        verdict, excess = self.answer["verdict"], self.answer.get("excess")
        return f"{verdict} by {excess:.2g}" if verdict == "violated" and excess else str(verdict)

    def size(self, is_linear: bool) -> float:
        sizes = np.abs([[node["p_min_mw"], node["p_max_mw"]] for node in self.answer["nodes"]])
        return float(sizes.sum() if is_linear else np.exp(np.log(np.maximum(sizes, 1e-9)).mean()))


def run(toy: bool) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as name:
        yield _against_ipopt(Path(name), toy)
        yield _held_limits(Path(name), toy)


def _against_ipopt(folder: Path, toy: bool) -> Table:
    results = "Peak memory (MB)", "Totals (MW)", "Size (%)", "Verdict"
    table = Table("Capacities", ("Case", "Method", *TIMES, *RATIOS, *results))
    for (network, count), variants in (TOY_CASES if toy else CASES).items():
        buses, ders = isolated(_some_ders, network, count, folder).result
        given = network, *LIMITS, "--der", ",".join(ders)
        for options in variants:
            arguments, is_linear = (*given, *options.split()), "linear" in options
            ours = _warmed(folder, arguments)
            ipopt = _capacity(folder, (*arguments, "--method", "nlp"))
            name = f"{network.removeprefix('simbench:')}: {buses:,} buses, {count:,} DERs"
            case = f"The same, `{options}`" if options else name
            for label, method, each in (case, "certified", ours), ("", "nlp", ipopt):
                size = f"{100 * each.size(is_linear) / ipopt.size(is_linear):.1f}"
                table.add(label, method, *each.times(ours), each.totals, size, each.verdict)
    table.notes.append(
        "Limits are 0.9 to 1.1 pu, and the DERs sit at load buses drawn with a fixed seed. Each "
        "row is one fresh process, with the network in the cache. The method's time leaves out "
        "imports and reading, and for `nlp` the verdict that the command adds. Size is the "
        "geometric mean of all ends, or for `linear` their sum, against that of `nlp`."
    )
    return table


def _held_limits(folder: Path, toy: bool) -> Table:
    table = Table("Held limits", ("Command", *TIMES, *RATIOS, "Peak memory (MB)", "Totals (MW)"))
    case = Path(os.environ.get(CASES_VARIABLE, MATPOWER_CASES), "case1197.m")
    if not (toy or case.exists()):
        table.notes.append(f"Set {CASES_VARIABLE} to the folder of MATPOWER's case1197.m.")
        return table
    network, name = ("ieee13", "ieee13") if toy else (str(case), case.name)
    variants = "--der leaves --v-min 0.9", "--der leaves --no-worse"
    runs = [_warmed(folder, (network, *options.split())) for options in variants]
    for options, each in zip(variants, runs, strict=True):
        table.add(f"`capacity {name} {options}`", *each.times(runs[0]), each.totals)
    return table


def _some_ders(network: str, count: int, folder: Path) -> tuple[int, list[str]]:
    """How many buses the network has, and some of those with a load."""
    os.environ.update(_with_cache(folder))
    from feederflex import GridSettings, Study

    logging.disable(logging.WARNING)
    study = Study(GridSettings(network=network, der="loads"))
    chosen = np.sort(np.random.default_rng(0).choice(len(study.ders), count, replace=False))
    return len(study.network.layout(study.limits).buses), [study.ders[i].bus for i in chosen]


def _with_cache(folder: Path) -> dict[str, str]:
    return os.environ | {CACHE_DIR: str(folder), NO_CACHE: ""}


def _warmed(folder: Path, arguments: Sequence[str]) -> Run:
    """The second of two runs, as the first fills the cache."""
    _capacity(folder, arguments)
    return _capacity(folder, arguments)


def _capacity(folder: Path, arguments: Sequence[str]) -> Run:
    command = [sys.executable, "-m", __name__, "capacity", *arguments, "--json"]
    started = time.perf_counter()
    done = subprocess.run(command, env=_with_cache(folder), capture_output=True, text=True)
    command_s = time.perf_counter() - started
    if done.returncode:
        raise RuntimeError(f"capacity {arguments[0]} failed: {done.stderr}")
    return Run(json.loads(done.stdout), command_s, *map(float, done.stderr.split()[-2:]))


def _command_with_a_stopwatch(arguments: Sequence[str]) -> int:
    """The command as it is, and then the method's seconds and the peak memory on stderr."""
    from feederflex.cli.main import main

    study: Any = import_module("feederflex.scenario.study")
    import_module("dso.proof.formulation")
    if "nlp" in arguments:
        import_module("dso.paper_methods.nlp")
    compute, seconds = study.compute_capacities, []

    def timed(*args: Any, **kwargs: Any) -> Any:
        started = time.perf_counter()
        capacities = compute(*args, **kwargs)
        seconds.append(time.perf_counter() - started)
        return capacities

    study.compute_capacities = timed
    status = main(list(arguments))
    print(seconds[0], peak_mb() or 0, file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(_command_with_a_stopwatch(sys.argv[1:]))
