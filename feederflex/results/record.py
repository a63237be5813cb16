"""Reads what the report shows from a run's folder, in memory that does not grow with the run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from feederflex.results import folder as files
from feederflex.results.folder import read_document
from feederflex.results.tables import CHUNK_ROWS, further_columns, read_chunks, read_intervals
from feederflex.views.absences import absences_of
from feederflex.views.pictures.scene import Moment, Scene, Site
from feederflex.views.report import Intervals, Record
from feederflex_base import InputError
from feederflex_base.text import read_text
from protocol.history import OF_A_LANE, SHARED, History
from protocol.messages import Capacities, Feeder
from protocol.parts import LaneSnapshot, Node

BINS = 1500
"""About one for each pixel of a wide screen."""


@contextmanager
def blaming_the_files(folder: Path) -> Iterator[None]:
    """A file that someone has edited is bad input, wherever the drawing stumbles over it."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        what = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        what = " ".join(what.split("\n")[:2])
        raise InputError(
            f"{folder}: its files are not as a run writes them ({what}). Put the originals back, "
            "or run scenario.toml again."
        ) from error


def read_record(folder: Path) -> Record:
    summary = read_document(folder / files.SUMMARY)
    drawn = read_document(folder / files.FEEDER)
    site = Site(Feeder(**drawn), TypeAdapter(list[Node]).validate_python(drawn["nodes"]))
    history = _history(folder / files.STEPS, list(summary["strategies"]))
    worst = _worst_steps(folder / files.WORST_STEPS, site)
    intervals, moments = _moments(folder / files.CAPACITIES, worst)
    scenario = read_text(folder / files.SCENARIO)
    lanes, steps, warnings = _reconciled(summary, history)
    unproved = intervals.certified < intervals.count
    if not unproved and summary["method"] and not summary["certified"]:
        unproved = True
        warnings.append("An interval had two sets of ranges. Nothing proves their mix.")
    scene = Scene(
        site=site,
        phase=summary["status"],
        steps=steps,
        steps_planned=summary["steps_planned"],
        step_s=summary["step_s"],
        history=history,
        lanes=lanes,
        moments={lane: moments[lane] for lane in lanes if lane in moments},
        certified=intervals.count > 0 and not unproved,
        unproved=unproved,
        absences=absences_of(summary),
    )
    return Record(scene, summary, intervals, read_document(folder / files.RUN), scenario, warnings)


def _history(path: Path, lanes: list[str]) -> History:
    """steps.csv has a row for each lane at each step, always in the same order."""
    history, count = History(lanes, BINS), len(lanes)
    own_columns = [*OF_A_LANE, *further_columns(path)]
    columns = "step", "strategy", *SHARED, *own_columns
    for chunk in read_chunks(path, count * (CHUNK_ROWS // count), columns, exact=False):
        steps = len(chunk) // count
        rows = {lane: chunk.iloc[index : steps * count : count] for index, lane in enumerate(lanes)}
        expected = range(history.end_step, history.end_step + steps)
        for lane, own in rows.items():
            if own["step"].tolist() != list(expected) or (own["strategy"] != lane).any():
                raise ValueError(f"the rows of {path.name} are out of order")
        shared = {name: rows[lanes[0]][name] for name in SHARED}
        history.add(expected.start, shared, {n: own[own_columns] for n, own in rows.items()})
    return history


def _worst_steps(path: Path, site: Site) -> dict[str, LaneSnapshot]:
    """A killed run has none."""
    lanes = read_document(path)["lanes"] if path.exists() else {}
    worst = TypeAdapter(dict[str, LaneSnapshot]).validate_python(lanes)
    if not all(map(site.fits, worst.values())):
        raise ValueError(f"{path.name} is of another feeder than {files.FEEDER}")
    return worst


def _moments(path: Path, worst: dict[str, LaneSnapshot]) -> tuple[Intervals, dict[str, Moment]]:
    moments = {lane: Moment(snapshot, None) for lane, snapshot in worst.items()}
    first, count, certified = None, 0, 0
    for interval in read_intervals(path):
        count, certified = count + 1, certified + (interval["certified"] is True)
        first = first or Capacities(slot=0, **interval)
        for lane, snapshot in worst.items():
            if interval["valid_from_s"] <= snapshot.time_s < interval["valid_until_s"]:
                moments[lane] = Moment(snapshot, Capacities(slot=0, **interval))
    return Intervals(first, count, certified), moments


def _reconciled(
    summary: dict[str, Any], history: History
) -> tuple[dict[str, dict[str, Any]], int, list[str]]:
    """Each lane's figures, the number of steps, and warnings. No file hides another's violation."""
    lanes, steps = summary["strategies"], summary["steps"]
    counted = {name: history.figures(name) for name in lanes}
    if history.end_step > steps:  # the summary of a killed run is up to a second behind its rows
        own = {name: counted[name] | {"guarded": lane["guarded"]} for name, lane in lanes.items()}
        return own, history.end_step, []
    pairs = {
        name: (lane["violations"], counted[name]["violations"]) for name, lane in lanes.items()
    }
    if history.end_step == steps and all(said == seen for said, seen in pairs.values()):
        return lanes, steps, []
    warning = (
        f"{files.STEPS} and {files.SUMMARY} do not agree. The charts show the {history.end_step:,} "
        "steps of the first, and each count of violations is the higher of the two."
    )
    higher = {name: lane | {"violations": max(pairs[name])} for name, lane in lanes.items()}
    return higher, steps, [warning]
