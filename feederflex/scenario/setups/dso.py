"""The DSO's inputs."""

import logging

from dso.capacities import Capacities
from dso.service import DsoSetup
from feederflex.scenario.study import Study

log = logging.getLogger(__name__)


def dso_setup(study: Study) -> DsoSetup:
    study.require_ranges_of_ders()
    told: set[str] = set()

    def compute(interval: int, warm_start: Capacities | None) -> Capacities:
        capacities = study.capacities(interval, warm_start)
        for note in capacities.notes:
            if note not in told:
                told.add(note)
                log.warning("%s%s", f"interval {interval}: " if interval else "", note)
        return capacities

    settings = study.settings
    return DsoSetup(compute, settings.interval_s, settings.reactive, steady=study.profile is None)
