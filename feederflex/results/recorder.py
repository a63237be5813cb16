"""Writes a run's folder as the run goes, so that a killed run leaves readable files."""

import csv
import io
import json
import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from hashlib import file_digest
from importlib import metadata
from math import fsum
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.results import folder as files
from feederflex.results.folder import FORMAT_VERSION, choose_folder, write_document
from feederflex.results.numbers import number_rows
from feederflex_base import RunError, __version__
from feederflex_base.cells import safe_cell
from grid_sim.recording.figures import Outcome
from grid_sim.recording.recorder import Ending
from grid_sim.recording.series import FurtherSeries
from grid_sim.service import GridSetup
from protocol.messages import Capacities

STEP_COLUMNS = (
    "step,time_s,strategy,p_ref_mw,p_total_mw,v_min_pu,v_max_pu,admissible,"
    "p_min_mw,p_max_mw,max_loading,loss_mw,head_p_mw,head_q_mvar,excess,limit"
)
DISPATCH_COLUMNS = "step,strategy,bus,p_mw,q_mvar"

_LIBRARIES = "pandapower", "power-grid-model", "cvxpy", "clarabel", "numpy", "scipy"
_LIBRARIES_OF_TOOLS = {"OpenDSS": ("dss-python", "dss-python-backend")}
_WIRE_ONLY = {"version", "epoch", "slot"}
_END_OF_INTERVALS = b"\n]}\n"


class FolderRecorder:
    def __init__(
        self,
        folder: Path,
        scenario_text: str,
        inputs: Sequence[Path],
        setup: GridSetup,
        run_name: str,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        self._folder, self._scenario, self._setup = folder, scenario_text, setup
        self._progress = progress
        self._buses = [_cell(node.bus) for node in setup.plan.nodes]
        self._lanes = {lane: _cell(lane) for lane in setup.lanes}
        self._limits: dict[str, str] = {}
        self._about: dict[str, Any] = {"name": run_name, **_provenance(inputs, setup.judge.engine)}

    def start(self) -> None:
        with self._writing():
            choose_folder(self._folder).mkdir(parents=True, exist_ok=True)
            # Of two runs that get this far with one folder, only one can create the file.
            further = map(_cell, FurtherSeries(self._setup.judge).names)
            self._write(files.STEPS, ",".join([STEP_COLUMNS, *further]) + "\n", "x")
            self._write(files.DISPATCH, DISPATCH_COLUMNS + "\n", "x")
            self._write(files.SCENARIO, self._scenario, "x")
            feeder = self._setup.feeder.model_dump(exclude=_WIRE_ONLY)
            for bus in feeder["buses"]:
                if bus["phase"] is None:
                    del bus["phase"]
            plan = self._setup.plan.model_dump(include={"nodes", "curve"})
            write_document(self._folder / files.FEEDER, feeder | plan, indent=None)
            self._about["started"] = datetime.now(UTC).isoformat(timespec="seconds")
            write_document(self._folder / files.RUN, self._about)

    def add_capacities(self, capacities: Capacities) -> None:
        """The first interval stands at the top level too. Each later one is written in place."""
        totals = {
            end: fsum(getattr(node, end) for node in capacities.nodes)
            for end in ("p_min_mw", "p_max_mw")
        }
        interval = totals | capacities.model_dump(exclude=_WIRE_ONLY)
        path, entry = self._folder / files.CAPACITIES, json.dumps(interval).encode()
        with self._writing():
            if path.exists():
                with path.open("r+b") as file:
                    file.seek(-len(_END_OF_INTERVALS), io.SEEK_END)
                    file.write(b",\n" + entry + _END_OF_INTERVALS)
            else:
                top = json.dumps({"format_version": FORMAT_VERSION, **interval}, indent=2)
                opening = top.removesuffix("\n}") + ',\n"intervals": [\n'
                path.write_bytes(opening.encode() + entry + _END_OF_INTERVALS)

    def add_outcomes(self, outcomes: Sequence[Outcome]) -> None:
        with self._writing():
            self._write(files.DISPATCH, self._dispatch_rows(outcomes), "a")
            self._write(files.STEPS, self._step_rows(outcomes), "a")
        if self._progress:
            self._progress(outcomes[-1].step + 1, self._setup.timing.steps)

    def update(self, summary: dict[str, Any]) -> None:
        with self._writing():
            write_document(self._folder / files.SUMMARY, summary)

    def finish(self, ending: Ending) -> None:
        worst = {lane: step.model_dump() for lane, step in ending.worst_steps.items()}
        with self._writing():
            write_document(self._folder / files.WORST_STEPS, {"lanes": worst}, indent=None)
            write_document(self._folder / files.RUN, self._about | ending.traffic)
            write_document(self._folder / files.SUMMARY, ending.summary)

    def _step_rows(self, outcomes: Sequence[Outcome]) -> str:
        for limit in {outcome.verdict.worst for outcome in outcomes}.difference(self._limits):
            self._limits[limit] = _cell(limit)
        # Three runs of numbers, with words between them.
        parts = zip(*map(_figures, outcomes), strict=True)
        texts = (number_rows(np.array(rows), not_finite="") for rows in parts)
        comma = "," if outcomes[0].further else ""
        return "".join(
            [
                f"{each.step},{each.dispatch.time_s},{self._lanes[each.lane]},{first},"
                f"{each.verdict.admissible},{second},{self._limits[each.verdict.worst]}"
                f"{comma}{further}\n"
                for each, first, second, further in zip(outcomes, *texts, strict=True)
            ]
        )

    def _dispatch_rows(self, outcomes: Sequence[Outcome]) -> str:
        p_mw = np.concatenate([each.dispatch.p_mw for each in outcomes])
        # Without a load flow there is no voltage at which to settle a volt-VAr curve.
        q_mvar = np.concatenate(
            [
                (each.verdict if each.verdict.converged else each.dispatch).q_mvar
                for each in outcomes
            ]
        )
        powers = iter(number_rows(np.column_stack([p_mw, q_mvar])))
        starts = (f"{each.step},{self._lanes[each.lane]}," for each in outcomes)
        return "".join(
            [f"{start}{bus},{next(powers)}\n" for start in starts for bus in self._buses]
        )

    def _write(self, name: str, text: str, mode: str) -> None:
        with (self._folder / name).open(mode + "b") as file:
            file.write(text.encode())

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            place = error.filename or self._folder
            raise RunError(f"cannot write {place}: {error.strerror}.") from None


def _cell(name: str) -> str:
    """A name as it stands in CSV: quoted where it has to be, and never a formula."""
    line = io.StringIO()
    csv.writer(line).writerow([safe_cell(name)])
    return line.getvalue().removesuffix("\r\n")


def _figures(outcome: Outcome) -> tuple[Sequence[float], ...]:
    verdict, band = outcome.verdict, outcome.band
    flows = verdict.loss_mw, verdict.head_p_mw, verdict.head_q_mvar
    return (
        (outcome.p_ref_mw, outcome.p_total_mw, verdict.v_min_pu, verdict.v_max_pu),
        (band.p_min_mw, band.p_max_mw, verdict.max_loading, *flows, verdict.excess),
        outcome.further,
    )


def _provenance(paths: Sequence[Path], engine: str) -> dict[str, Any]:
    inputs = []
    for path in paths:
        with path.open("rb") as file:
            inputs.append({"path": str(path), "sha256": file_digest(file, "sha256").hexdigest()})
    versions = {"feederflex": __version__, "python": platform.python_version()}
    libraries = *_LIBRARIES_OF_TOOLS.get(engine, ()), *_LIBRARIES
    return {"inputs": inputs, "versions": versions | {n: metadata.version(n) for n in libraries}}
