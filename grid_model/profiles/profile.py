"""Loads and existing generation over time. Each row holds until the next."""

from dataclasses import dataclass
from math import isclose
from pathlib import Path
from typing import Any

import numpy as np

from feederflex_base import InputError
from feederflex_base.arrays import Floats
from grid_model.network import Network
from grid_model.profiles.series import Recording, Series

_SAME_TIME_S = 1e-6
"""Step times are products of floats, and must not fall into the row before by rounding."""


@dataclass(frozen=True, eq=False)
class Profile:
    """Times count from `start_s` of the recording."""

    name: str
    recording: Recording
    start_s: float = 0.0

    @property
    def step_s(self) -> float:
        """The usual time between rows, and how long the last one holds."""
        return self.recording.step_s

    @property
    def duration_s(self) -> float:
        return self.recording.end_s - self.start_s

    @property
    def series(self) -> tuple[Series, ...]:
        return self.recording.series

    def row_at(self, time_s: float) -> int:
        if not 0 <= time_s + _SAME_TIME_S < self.duration_s:
            raise InputError(
                f"{self.name} covers {self.recording.end_s:g} s, and the time "
                f"{self.start_s + time_s:g} s lies outside it. Start earlier, run for a shorter "
                "time, or extend the profile."
            )
        moment_s = self.start_s + time_s + _SAME_TIME_S
        return int(np.searchsorted(self.recording.times_s, moment_s, side="right")) - 1

    def rows_between(self, start_s: float, end_s: float) -> range:
        """The rows that hold at `start_s`, or at any later time before `end_s`."""
        first = self.row_at(start_s)
        stop = np.searchsorted(self.recording.times_s, self.start_s + end_s - _SAME_TIME_S / 2)
        return range(first, max(first + 1, int(stop)))

    def row_starts(self, start_s: float, end_s: float) -> list[float]:
        """When each of `rows_between` begins to hold, within that span."""
        later = self.rows_between(start_s, end_s)[1:]
        return [start_s, *(self.recording.times_s[later] - self.start_s).tolist()]

    def values(self, series: Series, rows: range) -> Floats:
        """In MW or Mvar, by row and element."""
        return self.recording.shapes[rows.start : rows.stop, series.shapes] * series.factors

    def apply(self, net: Any, row: int) -> None:
        """Write one row into a copy of the network's net, which may hold further elements."""
        for series in self.series:
            values = self.values(series, range(row, row + 1))[0]
            net[series.table].loc[series.elements, series.column] = values


def load_profile(
    network: Network, spec: str | Path, start_s: float = 0.0, step_s: float | None = None
) -> Profile:
    """`spec` is the path of a table, or "simbench" or "opendss" for the network's own profile."""
    kind, _, mode = spec.partition(":") if isinstance(spec, str) else ("", "", "")
    if spec == "simbench" and network.tool == "pandapower":
        from grid_model.network import PandapowerNetwork
        from grid_model.profiles.simbench import read_simbench_profiles

        assert isinstance(network, PandapowerNetwork)
        profile = Profile("the SimBench profile", read_simbench_profiles(network), start_s)
    elif kind == "opendss" and network.tool == "OpenDSS":
        from grid_model.network import OpenDssNetwork
        from grid_model.profiles.opendss_shapes import read_load_shapes

        assert isinstance(network, OpenDssNetwork)
        profile = Profile("the profile of load shapes", read_load_shapes(network, mode), start_s)
    elif spec == "simbench" or kind == "opendss":
        raise InputError(f"--profile {spec} is for such networks, and {network.name} is none.")
    else:
        from grid_model.profiles.table import read_profile_table

        recording = read_profile_table(network, Path(spec).expanduser(), step_s)
        profile = Profile(str(spec), recording, start_s)
    if step_s and not isclose(step_s, profile.step_s, rel_tol=1e-3):
        raise InputError(
            f"{profile.name} has times of its own, which step by {profile.step_s:g} s and not by "
            f"{step_s:g} s. Leave out --profile-step; --interval sets how long a range is valid."
        )
    profile.row_at(0.0)
    return profile
