"""Verify what a live DSO has issued, each box with the settings and the forecast of its time."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from dso.store import ISSUED, Issued, Store, read_issued
from dso.verification import Verification
from feederflex.scenario.audit import Audit
from feederflex.scenario.files import file_digests
from feederflex.scenario.forecast import Forecast
from feederflex.scenario.grid_settings import GridSettings
from feederflex.scenario.stated_intervals import summed_up
from feederflex.scenario.study import Study
from feederflex.scenario.validation import validated
from feederflex_base import InputError
from grid_model.profiles.profile import Profile, load_profile

_MARK = b'"record": "issued ranges"'

log = logging.getLogger(__name__)


def is_record(path: Path) -> bool:
    """A DSO's state, a folder in it, or one of its boxes."""
    with suppress(OSError):  # whoever reads it next says why
        if path.is_file():
            with path.open("rb") as file:
                return _MARK in file.read(200)
        return path.is_dir()
    return False


class Record:
    """`given` holds the network, and any other key of [grid] that is to overrule the record's."""

    def __init__(self, path: Path, given: Mapping[str, Any]) -> None:
        folder = path / ISSUED if (path / ISSUED).is_dir() else path
        found = [path] if path.is_file() else [*folder.glob("*.json"), *folder.glob("*/*.json")]
        self._paths = sorted(filter(is_record, found), key=lambda each: (each.parent, each.stem))
        if not self._paths:
            raise InputError(
                f"{path} is a folder without issued ranges. Name a file of ranges, or the --state "
                "of a live DSO."
            )
        self._paths += sorted(set(found) - set(self._paths))  # reading says what is wrong there
        self._given = given
        self._study: Study | None = None
        self._files: set[str] = set()
        self._other_loads: Forecast | None = None
        self._profile: tuple[object, Profile] | None = None
        self._told_of_files = False
        self.has_profile = False

    @property
    def tool(self) -> str:
        assert self._study is not None
        return self._study.network.tool

    def verify(self, progress: Callable[[int, int], None] | None = None) -> Verification:
        """Intervals are counted from 0 in the order of time, and their times are Unix times."""
        told: set[str] = set()

        def is_news(entry: logging.LogRecord) -> bool:
            is_new = entry.getMessage() not in told
            told.add(entry.getMessage())
            return is_new

        notes = logging.getLogger(Audit.__module__)  # each box would repeat them
        notes.addFilter(is_news)
        try:
            return summed_up(self._verify_each(progress))
        finally:
            notes.removeFilter(is_news)

    def _verify_each(self, progress: Callable[[int, int], None] | None) -> list[Verification]:
        results: list[Verification] = []
        before: tuple[object, Verification] | None = None
        since_s = None
        for path in self._paths:
            issued = read_issued(path)
            since_s = since_s or issued.valid_from_s
            study = self._study_of(issued, path)
            profile = self._profile_of(issued, path, study, since_s)
            length_s = study.settings.interval_s
            loads = profile and (profile.recording, profile.rows_between(0.0, length_s))
            if before is None or before[0] != (study, issued.nodes, loads):
                found = study.with_profile(profile).verify(issued.capacities, 0)
                before = (study, issued.nodes, loads), found
            start_s, end_s = issued.valid_from_s, issued.valid_until_s
            results.append(replace(before[1], interval=len(results), start_s=start_s, end_s=end_s))
            self.has_profile |= profile is not None
            if progress:
                progress(len(results), len(self._paths))
        return results

    def _study_of(self, issued: Issued, path: Path) -> Study:
        stated = {k: v for k, v in issued.inputs.settings.items() if not k.startswith("profile")}
        stated.pop("der", None)  # the box states its own nodes and length
        stated |= {**self._given, "interval_s": issued.valid_until_s - issued.valid_from_s}
        settings = validated(GridSettings, stated, str(path))
        if self._study is None or self._study.settings != settings:
            self._study, self._profile = Study(settings), None
            self._files = set(file_digests(settings).values())
            self._other_loads = (
                Forecast(self._study.network, settings) if settings.profile else None
            )
        named_alike = settings.network == issued.inputs.settings.get("network")
        same = self._files <= set(issued.inputs.files.values()) if self._files else named_alike
        if not same and not self._told_of_files:
            self._told_of_files = True
            log.warning(
                "%s was issued for %s as it was then, and is verified on %s, which differs.",
                *(path, issued.inputs.settings.get("network"), settings.network),
            )
        return self._study

    def _profile_of(
        self, issued: Issued, path: Path, study: Study, since_s: float
    ) -> Profile | None:
        if self._other_loads:
            return self._other_loads.at(issued.valid_from_s, issued.valid_until_s, since_s)
        if (used := issued.inputs.forecast) is None:
            return None
        step_s = issued.inputs.settings.get("profile_step_s")
        key = used.name, used.sha256, step_s
        if self._profile is None or self._profile[0] != key:
            spec: str | Path = used.name
            if used.sha256:
                state = path.absolute().parent.parent.parent
                spec = Store(state).forecast_path(used.name, used.sha256)
                if not spec.is_file() or sha256(spec.read_bytes()).hexdigest() != used.sha256:
                    raise InputError(
                        f"{path} was made from the forecast {spec}, which is missing or changed. "
                        "Put it back, or name the loads with --profile."
                    )
            self._profile = key, load_profile(study.network, spec, step_s=step_s)
        return replace(self._profile[1], start_s=used.start_s)
