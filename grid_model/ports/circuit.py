"""The linear part of a network, and its ports.

    admittance @ V = source + ports.T @ i        u = ports @ V        u · conj(i) = s(|u|²)

V holds each node's voltage in pu of its own base. The power base is 1 MVA for each node, so that
V · conj(I) reads as MW and Mvar. Each port's u is in pu of the voltage that its law refers to.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.model import Model
from grid_model.ports.controls import Controls
from grid_model.ports.laws import Laws

Sparse = Any
"""A scipy.sparse.csr_array."""


@dataclass(frozen=True, eq=False)
class Circuit:
    """All that stays the same from one set of loads to the next."""

    admittance: Sparse
    """Lines, transformers, capacitors, reactors and the sources' impedances."""
    source: Complexes
    """The sources' Norton currents."""
    start: Complexes
    """V at a known solution, from which Newton's method starts."""
    ports: Sparse
    """A row for each port of a load or of existing generation."""
    laws: Laws
    owner: Indices
    """For each port, the entry of the model's `injection` that it belongs to."""
    share: Floats
    """The part of that entry which the port carries."""
    power: Complexes
    """What each port injects at 1 pu, in the solution `start`."""
    voltages: Sparse
    """A row for each voltage that the model names: its phasor in pu, from V."""
    currents: Sparse
    """A row for each of the model's ratings: the current that `l_max` limits, from V."""
    parents: Indices
    """For each voltage, the next one toward the source; -1 where there is none. For plots."""
    der_ports: Callable[[int], Sparse]
    """The rows like `ports` for a DER at one of the network's indices, in pu of their nominal
    voltage. They share its power in equal parts."""
    feeds: Sparse | None = None
    """A column for each port: where its current goes, if not between its own two terminals."""
    steering: Sparse | None = None
    """A row for each port: its power gains steering @ V. Such a port has constant power."""
    der_shares: Complexes | None = None
    """By index, the shares of constant current and then of constant impedance in a DER's power,
    where it is read as following the voltage. P's are the real parts, and Q's the imaginary."""
    shifts: range = range(0)
    """The entries that only move constant power between ports: their shares add up to zero."""


@dataclass(frozen=True)
class Settings:
    """Further quantities, such as taps, that each take any value from `low` to `high`."""

    low: Floats
    high: Floats
    in_power: Sparse
    """By port of the circuit, and setting: the power at 1 pu that each unit of it adds."""
    in_limits: Sparse
    """By upper, then lower voltage limit, and setting: how much nearer it takes v to that."""


@dataclass(frozen=True)
class PortModel(Model):
    """`injection` has an entry for each load and generator, and `v_scale` is 1 throughout."""

    circuit: Circuit
    settings: Settings | None = None
    controls: Controls | None = None
    """Those that act. The circuit has them at their settled positions: see `dso.controls`."""

    def node_of(self, bus_index: int) -> int:
        return bus_index

    def outline(self) -> tuple[Indices, Indices]:
        parents = above = self.circuit.parents
        depth = 0 * parents
        while (above >= 0).any():
            depth += above >= 0
            above = parents[above] * (above >= 0) - (above < 0)
        return parents, depth
