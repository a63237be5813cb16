"""The DSO's own AC power flow on the port model, by Newton's method."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.model import DivergedError
from grid_model.ports.circuit import Circuit, PortModel, Sparse
from grid_model.ports.laws import Laws
from grid_model.ports.linear import Linear, Matrix, Solver, SparseLinear

MAX_JACOBIANS = 12
SETTLED_PU, ROUNDING_PU = 1e-12, 1e-10
"""Steps go on to the first, unless rounding stops them below the second."""
SLOW = 0.5
"""A step that shrinks by less than this factor calls for a new Jacobian."""


@dataclass(frozen=True, eq=False)
class Ports:
    """A circuit's equations with a set of ports, which may hold those of DERs too."""

    linear: Linear
    """After its ports, it has one for each steered power w, which feeds as that port does."""
    laws: Laws
    steered: Indices

    @classmethod
    def of(cls, circuit: Circuit, further: Sequence[tuple[Sparse, Laws]] = ()) -> Self:
        """With further plain ports after the circuit's own."""
        feeds = circuit.ports.T if circuit.feeds is None else circuit.feeds
        steering = 0 * circuit.ports if circuit.steering is None else circuit.steering
        steered = np.flatnonzero(abs(steering).sum(axis=1))
        added = [rows for rows, _ in further]
        rows = sparse.vstack([circuit.ports, *added, steering[steered]], format="csr")
        feeds = [feeds, *(each.T for each in added), sparse.csc_array(feeds)[:, steered]]
        columns = sparse.hstack(feeds, format="csr")
        linear = SparseLinear(circuit.admittance, circuit.source, rows, columns, circuit.start)
        return cls(linear, Laws.joined(circuit.laws, *(laws for _, laws in further)), steered)

    @property
    def size(self) -> int:
        return len(self.laws.floor)

    @cached_property
    def rows(self) -> Matrix:
        return self.linear.rows[: self.size]

    @cached_property
    def columns(self) -> Sparse:
        return self.linear.columns[:, : self.size]

    @cached_property
    def gather(self) -> Sparse:
        return self.columns.conj().T.tocsr()

    def at_steered(self, values: Any) -> Any:
        """From an entry for each port and then for each w: each port's w, or zero."""
        spread = np.zeros((*values.shape[:-1], self.size), values.dtype)
        spread[..., self.steered] = values[..., self.size :]
        return spread

    def currents(self, y: Complexes, power: Complexes) -> Complexes:
        """y holds each u, then each w."""
        u = y[..., : self.size]
        power = scaled(power, self.laws.at(np.abs(u) ** 2)[0]) + self.at_steered(y)
        return np.conj(power / u)

    def solve(self, power: Complexes, near: "Jacobian | None" = None) -> Complexes:
        """V, where each port injects `power` at 1 pu. Raises DivergedError."""
        jacobian = near or Jacobian(self, self.linear.start, power)
        for _ in range(MAX_JACOBIANS):
            (V,), (step,) = jacobian.iterate(power[None])
            if step < ROUNDING_PU:
                return np.asarray(V)
            if not step < 1:
                break
            jacobian = Jacobian(self, V, power)
        raise DivergedError(
            "the power flow has no solution: the feeder cannot carry these injections"
        )


class Jacobian:
    """The circuit with its ports made linear at V. It is real, since currents follow conj(u).

    Its methods take and give a row for each case.
    """

    def __init__(
        self, ports: Ports, V: Complexes, power: Complexes, slope: Floats | None = None
    ) -> None:
        """`slope` takes the place of the laws' own."""
        self.ports, self.V = ports, V
        self.y: Complexes = ports.linear.rows @ V
        self.u, self.i = self.y[: ports.size], ports.currents(self.y, power)
        slope = ports.laws.at(np.abs(self.u) ** 2)[1] if slope is None else slope
        self.a: Complexes = np.conj(scaled(power, slope))
        self.b: Complexes = (self.a * self.u - self.i) / np.conj(self.u)
        """A port's current changes by  a · δu + b · conj(δu)."""

    def response(self, currents: Complexes) -> Complexes:
        """The change of V that further currents of the ports cause."""
        return self._solve(self.ports.columns @ currents.T, False).T

    def adjoint(self, per_V: Complexes) -> Complexes:
        """From a function's gradient by V, its gradient by further currents of the ports."""
        return np.asarray(self.ports.gather @ self._solve(per_V.T, True)).T

    def iterate(self, power: Complexes) -> tuple[Complexes, Floats]:
        """Step toward each solution for as long as that pays. Also gives the last step's size."""
        ports, count = self.ports, len(power)
        V, y, steps = (
            np.tile(self.V, (count, 1)),
            np.tile(self.y, (count, 1)),
            np.full(count, np.inf),
        )
        going = np.arange(count)
        while len(going):
            # Steps from this V keep the rounding of tiny impedances out of the iteration.
            moved = y[going] - self.y
            of_u, of_w = moved[:, : ports.size], ports.at_steered(moved)
            linear = self.i + self.a * of_u + self.b * np.conj(of_u) + np.conj(of_w / self.u)
            V[going] = self._first_step + self.response(
                ports.currents(y[going], power[going]) - linear
            )
            before, y[going] = y[going], (ports.linear.rows @ V[going].T).T
            sizes = np.abs(y[going] - before) / np.maximum(np.abs(self.y), 1)
            last, steps[going] = steps[going], sizes.max(axis=1, initial=0.0)
            going = going[(steps[going] > SETTLED_PU) & (steps[going] < SLOW * last)]
        return V, steps

    def solve_near(self, power: Complexes) -> Complexes:
        """V for each row of `power`; NaN where there is none."""
        V, steps = self.iterate(power)
        for row in np.flatnonzero(~(steps < ROUNDING_PU)):
            try:
                V[row] = self.ports.solve(power[row], self)
            except DivergedError:
                V[row] = np.nan
        return V

    @cached_property
    def _first_step(self) -> Complexes:
        linear = self.ports.linear
        residual = linear.source + self.ports.columns @ self.i - linear.admittance @ self.V
        return self.V + self._solve(residual, False)

    @cached_property
    def solver(self) -> Solver:
        per_w = 1 / np.conj(self.u[self.ports.steered])
        return self.ports.linear.factorised(np.append(self.a, 0 * per_w), np.append(self.b, per_w))

    def _solve(self, columns: Complexes, transposed: bool) -> Complexes:
        both = self.solver(np.concatenate([columns.real, columns.imag]), transposed)
        return np.asarray(both[: len(columns)] + 1j * both[len(columns) :])


def solve_flow(model: PortModel) -> Complexes:
    """V with no DER acting."""
    circuit = model.circuit
    return Ports.of(circuit).solve(model.injection[circuit.owner] * circuit.share)


def scaled(power: Complexes, factors: Any) -> Complexes:
    """P times the first row of factors, and Q times the second."""
    return np.asarray(power.real * factors[0] + 1j * power.imag * factors[1])
