"""Batches of load flows, as the engines take and return them: one row for each flow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from feederflex_base.arrays import Floats
from grid_model.network.controls import Positions, Readings


@dataclass(frozen=True)
class Injections:
    p_mw: Floats
    q_mvar: Floats
    q_slope_mvar: Floats

    def __len__(self) -> int:
        return len(self.p_mw)

    def packed(self) -> list[bytes]:
        """A key for each flow."""
        return [row.tobytes() for row in np.hstack([self.p_mw, self.q_mvar, self.q_slope_mvar])]

    @classmethod
    def unpacked(cls, packed: Sequence[bytes]) -> Self:
        values = np.frombuffer(b"".join(packed)).reshape(len(packed), 3, -1)
        return cls(*np.ascontiguousarray(values.swapaxes(0, 1)))

    def finite(self) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(self.p_mw + self.q_mvar + self.q_slope_mvar).all(axis=1))


@dataclass(frozen=True)
class Flows:
    """The rows of flows that failed hold NaN."""

    voltages_pu: Floats
    loadings: Floats
    loss_mw: Floats
    head_p_mw: Floats
    head_q_mvar: Floats
    unbalance: Floats | None = None
    """On three phases: the largest ratio of a bus's negative to its positive sequence voltage."""
    der_v_squared: Floats | None = None
    """On three phases: for each DER, the mean of the squared voltages across its ports."""
    readings: Sequence[Readings] | None = None
    """What the controls that act measure."""

    @classmethod
    def failed(cls, count: int, buses: int, branches: int) -> Self:
        shapes = (count, buses), (count, branches), (3, count)
        voltages_pu, loadings, (loss, p_mw, q_mvar) = (np.full(shape, np.nan) for shape in shapes)
        return cls(voltages_pu, loadings, loss, p_mw, q_mvar)

    @property
    def converged(self) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(self.voltages_pu).all(axis=1))


class Engine(Protocol):
    name: str

    def solve(self, injections: Injections, profile_row: int | None) -> Flows:
        """Solve each flow from scratch, so that none depends on another."""
        ...


EngineAt = Callable[[Positions], Engine]
"""The engine with the controls at these positions. It serves until the next call."""
