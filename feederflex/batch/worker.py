"""The process that computes: a job on each line of its input, and an answer on each of its output.

It ends at once when its input closes, so it never outlives the process that started it.
"""

import json
import logging
import os
import platform
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from logging.handlers import BufferingHandler
from queue import Empty, SimpleQueue

from dso.verification import GRAVEST_FIRST
from feederflex.batch.jobs import Answer, Job, Outcome, failure, reason_of
from feederflex.launch.startup import tune_process
from feederflex.launch.supervision import take_standard_input
from feederflex.scenario.grid_settings import GridSettings
from feederflex_base import RunError, __version__

IDLE_S = 60.0
"""A Dask worker outlives a batch that was killed, and should not keep this process for it."""


def main() -> None:
    tune_process()
    lines: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(take_standard_input(), lines), daemon=True).start()
    # A solver's C code may print, which must not pass for an answer.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    logging.captureWarnings(True)
    with suppress(Empty):
        while True:
            outcome, text = _answer(Job(**json.loads(lines.get(timeout=IDLE_S))))
            print(json.dumps([asdict(outcome), text]), file=answers, flush=True)
    os._exit(0)


def _listen(pipe: int, lines: SimpleQueue[bytes]) -> None:
    for line in os.fdopen(pipe, "rb"):
        lines.put(line)
    os._exit(0)


def _answer(job: Job) -> Answer:
    began = time.monotonic()
    with _noting_warnings() as noted:
        try:
            outcome, text = _computed(job)
        except Exception as error:
            outcome, text = failure(reason_of(error))
    return replace(outcome, time_s=round(time.monotonic() - began, 3), warnings=noted), text


def _computed(job: Job) -> Answer:
    from feederflex.results.ranges import json_text
    from feederflex.scenario.intervals import all_capacities
    from feederflex.scenario.study import Study

    if job.version != __version__:
        raise RunError(
            f"the worker on {platform.node()} has feederflex {__version__}, and the command "
            f"{job.version}. Install the same version on every machine."
        )
    settings = GridSettings.model_validate_json(job.settings)
    _require_same_files(job, settings)
    intervals, interval_s = all_capacities(Study(settings))
    if Job.of(settings).files != job.files:
        raise RunError("its files changed while it was computed. Run the batch again.")
    outcome = Outcome(
        "done",
        verdict=min((each.verdict for each in intervals), key=GRAVEST_FIRST.index),
        nodes=len(intervals[0].nodes),
        p_min_mw=round(max(each.p_min_mw for each in intervals), 12),
        p_max_mw=round(min(each.p_max_mw for each in intervals), 12),
        intervals=len(intervals),
        certified_intervals=sum(each.certified for each in intervals),
    )
    return outcome, json_text(intervals, interval_s)


def _require_same_files(job: Job, settings: GridSettings) -> None:
    seen = Job.of(settings).files
    for path in job.files | seen:
        if seen.get(path) != job.files.get(path):
            finding = "sees other content than the command in" if path in seen else "cannot see"
            raise RunError(
                f"the worker on {platform.node()} {finding} {path}. Every machine needs the same "
                "files under the same paths, as on a shared disk."
            )


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """The list is filled at the end."""
    noted: list[str] = []
    handler = BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    logging.root.addHandler(handler)
    with warnings.catch_warnings():  # Else Python tells each only once, for the first feeder.
        yield noted
    logging.root.removeHandler(handler)
    noted += dict.fromkeys(record.getMessage().strip() for record in handler.buffer)


if __name__ == "__main__":
    main()
