"""Pair each box of a file with the loads of its own time, and sum up the verdicts."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from math import isclose, isnan

from dso.verification import GRAVEST_FIRST, Verification
from feederflex.results.stated_box import StatedBox
from feederflex.scenario.grid_settings import GridSettings
from feederflex_base import InputError
from grid_model.profiles.profile import Profile

MOST_NOTES = 5

log = logging.getLogger(__name__)


def on_the_profile(
    boxes: Sequence[StatedBox],
    settings: GridSettings,
    profile: Profile | None,
    interval: int | None,
) -> list[StatedBox]:
    """The boxes to verify, each with its times. `interval` picks one, or places the only one."""
    first, length_s = boxes[0], settings.interval_s
    if interval is not None and (picked := [box for box in boxes if box.interval == interval]):
        boxes = picked
    elif len(boxes) == 1 and (interval is not None or isnan(first.start_s)):
        k = interval or 0
        boxes = [replace(first, interval=k, start_s=k * length_s, end_s=(k + 1) * length_s)]
    elif interval is not None:
        raise InputError(f"these ranges have no interval {interval}. Leave it out to verify all.")
    elif len(boxes) == 1 and profile and 0 < first.start_s == settings.profile_start_s:
        log.warning("start_s equals --profile-start, so the two are taken for the same moment.")
        boxes = [replace(first, start_s=0.0, end_s=first.end_s - first.start_s)]

    if profile is None:
        if len({box.nodes for box in boxes}) > 1 or (len(boxes) == 1 and boxes[0].start_s > 0):
            log.warning(
                "these ranges belong to certain times, and without --profile each is verified with "
                "the network's own loads. Give the profile that they were computed for."
            )
        return list(boxes)
    profile.row_at(boxes[-1].start_s)  # refuse before the work
    if boxes[-1].end_s > profile.duration_s + 1e-6:
        log.warning(
            "%s ends within the last interval, which is verified up to there.", profile.name
        )
    stated_s = boxes[0].end_s - boxes[0].start_s
    if "interval_s" in settings.model_fields_set and not isclose(stated_s, length_s):
        log.warning("the ranges state how long they hold, so --interval is not used.")
    return list(boxes)


def summed_up(results: Sequence[Verification]) -> Verification:
    """The first interval that is violated, or else the first that is undecided, speaks for all."""
    if len(results) == 1:
        return results[0]
    gravest = min(results, key=lambda each: GRAVEST_FIRST.index(each.verdict))
    if gravest.verdict == "certified":
        gravest = Verification("certified")
    notes = tuple(dict.fromkeys(note for each in results for note in each.notes))
    return replace(gravest, notes=notes, intervals=tuple(results))
