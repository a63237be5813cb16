"""Ranges for a waiting user: one box, or one for each interval of a profile."""

import logging
from collections import defaultdict
from itertools import count as count_from
from math import ceil

from dso.capacities import Capacities, NodeRange
from dso.refusal import AlreadyViolatedError
from dso.search.rounds import FREE_ITERATIONS
from dso.verification import Verification
from feederflex.scenario.stated_intervals import MOST_NOTES
from feederflex.scenario.study import Study
from feederflex.views.terminal.ranges import listed_intervals
from feederflex.views.terminal.run import progress_bar

DAY_S = 86_400.0
VIOLATED = "violated before any DER acts"

log = logging.getLogger(__name__)


def all_capacities(
    study: Study, duration_s: float | None = None
) -> tuple[list[Capacities], float | None]:
    """Each interval's ranges, and the intervals' length: None without a profile."""
    if study.settings.profile is None:
        return [capacities_once(study)], None
    return capacities_over_profile(study, duration_s), study.settings.interval_s


def capacities_once(study: Study) -> Capacities:
    """With a bar for the search, whose number of rounds can only be guessed."""
    with progress_bar("Rounds of the search") as progress:
        rounds = count_from(1)

        def on_round() -> None:
            if progress:
                progress(done := next(rounds), max(FREE_ITERATIONS, done + 1))

        capacities = study.beside_fixed_taps(study.capacities(on_round=on_round))
    for note in capacities.notes:
        log.warning("%s", note)
    return capacities


def capacities_over_profile(study: Study, duration_s: float | None = None) -> list[Capacities]:
    """An interval in which the feeder violates a limit by itself gets zeros, not certified."""
    assert study.profile is not None
    duration_s = duration_s or min(DAY_S, study.profile.duration_s)
    count = max(1, ceil(duration_s / study.settings.interval_s - 1e-9))
    study.profile.row_at((count - 1) * study.settings.interval_s)  # refuse before the work

    intervals: list[Capacities] = []
    refused: dict[int, AlreadyViolatedError] = {}
    with progress_bar("Intervals") as progress:
        for index in range(count):
            warm_start = intervals[-1] if index and index - 1 not in refused else None
            try:
                intervals.append(
                    study.beside_fixed_taps(study.capacities(index, warm_start), index)
                )
            except AlreadyViolatedError as error:
                refused[index] = error
                intervals.append(_no_range(study))
            if progress:
                progress(index + 1, count)
    if len(refused) == count:
        raise refused[0]
    if refused:
        first = next(iter(refused))
        log.warning(
            "no range in %s. In %d, %s", listed_intervals(list(refused)), first, refused[first]
        )
    _tell_notes(intervals)
    return intervals


def _no_range(study: Study) -> Capacities:
    nodes = (
        NodeRange(d.bus, 0.0, 0.0, p_min_limit=VIOLATED, p_max_limit=VIOLATED) for d in study.ders
    )
    method, at = study.settings.method, study.settings.at
    return Capacities(tuple(nodes), method, verification=Verification("violated"), at=at)


def _tell_notes(intervals: list[Capacities]) -> None:
    where = defaultdict(list)
    for index, capacities in enumerate(intervals):
        for note in capacities.notes:
            where[note].append(index)
    for note, indices in list(where.items())[:MOST_NOTES]:
        log.warning("%s: %s", listed_intervals(indices), note)
    if len(where) > MOST_NOTES:
        log.warning("there are %d more notes, which --json lists.", len(where) - MOST_NOTES)
