"""What the search, `verify` and the plots ask of a model. They are written once, against this."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from dso.box import Box
from dso.slopes import Slopes
from dso.targets import Targets
from feederflex_base.arrays import Floats, Indices, Mask
from grid_model.model import Model

ROUNDING = 1e-9
"""A bound counts only if it clears its limit by this, as an allowance for floating point."""

Goal = Callable[[Floats, Indices], Floats]
"""From the worst known values and the targets' numbers, the bounds that would be good enough."""


@dataclass(frozen=True)
class Effort:
    rounds: int
    positions: int
    """Cases are split only while all of them together hold fewer nodes than this."""


class Prover(ABC):
    """All that is known of one box on one feeder. Values are those of `Targets`: 0 is the limit."""

    feeder: Model
    box: Box
    targets: Targets
    bound: Floats
    """No dispatch in the box takes a target above this."""
    worst: Floats
    """The most that a dispatch was found to reach: -inf before a search, inf if it has no flow."""
    is_coarse = False
    """Whether bounds stay well above `worst` at any effort, so that they have to steer a search."""

    def unproved(self, allowed: Floats | float = 0.0) -> Mask:
        """The targets not yet shown to stay below `allowed`."""
        return ~(self.bound <= allowed - ROUNDING)

    def leaders(self, chosen: Mask, whole: bool = False) -> Mask:
        """Those of the chosen that are enough to steer by: the rest tend to hold if these do."""
        return chosen

    def inherit(self, wider: "Prover") -> None:
        """Take over what is known of a box around this one. A proof is free to ignore it."""
        return

    @property
    def proved(self) -> bool:
        return not self.unproved().any() and self.solvable

    @property
    @abstractmethod
    def solvable(self) -> bool:
        """Whether, once every limit is proved, each dispatch has a solution."""

    @abstractmethod
    def refine(
        self, chosen: Mask, goal_for: Goal, tolerance: Floats, effort: Effort, whole: bool = False
    ) -> None:
        """Tighten `bound` and raise `worst` for the chosen targets. `whole` takes no short cut."""

    @abstractmethod
    def slopes(self, chosen: Mask) -> tuple[Indices, Slopes]:
        """Refined targets, and how fast each rises as the lower, then the upper ends move out."""

    @abstractmethod
    def witness(self, number: int) -> tuple[Floats, Floats]:
        """A refined target's worst dispatch by DER, and where in its spread each load is, ±1."""


class Formulation(Protocol):
    """One model's equations."""

    def prover(self, box: Box) -> Prover: ...

    def scout(self, box: Box) -> Prover | None:
        """A search without a proof, where a proof costs far more. Its bounds are only guesses."""

    def values(self, box: Box, p_mw: Floats) -> Floats:
        """Each target's, at one dispatch under the box's reactive rule. Raises DivergedError."""

    def first_sizes(self, idle: Box, cap: Floats, weights: Floats) -> Floats:
        """A guess at the sizes of the lower ends, then of the upper ones."""
