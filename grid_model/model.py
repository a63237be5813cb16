"""What each of the DSO's models has, whatever its equations: limits, and a set of loads."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from feederflex_base import RunError
from feederflex_base.arrays import Complexes, Floats, Indices

if TYPE_CHECKING:
    from grid_model.network import Network
    from grid_model.profiles.profile import Profile


class DivergedError(RunError):
    """The model's power flow found no solution."""


@dataclass(frozen=True)
class CurrentLimits:
    l_max: Floats
    """The limit on each squared current."""
    names: tuple[str, ...]
    """As users read them: "line 702-703", "transformer T1". Both ends have the same name."""


@dataclass(frozen=True)
class Model(ABC):
    """Powers are in MW and Mvar, and positive for injection. v is a squared voltage."""

    names: tuple[str, ...]
    """Of each voltage that is watched."""
    v_scale: Floats
    """The squared voltage in the user's per unit is v_scale · v."""
    v_min: Floats
    """The limit on v; 0 where there is none."""
    v_max: Floats
    """The limit on v; inf where there is none."""
    ratings: CurrentLimits
    injection: Complexes
    """Existing generation less load, at 1 pu."""
    spread: Complexes
    """P and Q each lie anywhere within this of `injection`, independently in each entry."""
    advice: str = field(default="", kw_only=True)
    """What to try first if a limit is violated before any DER acts."""
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    """What every result on this model takes for granted, and has to say."""

    def readings(self) -> tuple["Model", ...]:
        """Where the user's data can mean several networks, a box has to hold on each."""
        return (self,)

    @abstractmethod
    def node_of(self, bus_index: int) -> int:
        """The model's number for the place where a DER connects."""

    @abstractmethod
    def outline(self) -> tuple[Indices, Indices]:
        """For each voltage: the next one toward the source, or -1, and the branches up to there."""

    def is_source(self, node: int) -> bool:
        """Whether no limit bounds a DER there."""
        return False

    @property
    def overstates_spread(self) -> bool:
        """Whether the proof covers more loads than `spread` holds."""
        return False

    def voltage_pu(self, v: Floats) -> Floats:
        return np.sqrt(self.v_scale * v)


class Reducer(Hashable, Protocol):
    """Gives the model of one network for each set of loads."""

    @property
    def network(self) -> "Network": ...

    def feeder(
        self,
        load_margin: float = 0.0,
        profile: "Profile | None" = None,
        start_s: float = 0.0,
        end_s: float = 0.0,
    ) -> Model:
        """The model for all the profile's rows in [start_s, end_s), with the margin on top."""

    def extra_load(self, injection: Complexes) -> dict[int, complex]:
        """For `Network.with_extra_load`: what gives the model this `injection`."""
