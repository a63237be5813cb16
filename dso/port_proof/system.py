"""A circuit with its DERs: all of the proof that depends on neither the loads nor the box."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from dso.port_proof.gains import Gains
from dso.port_proof.rates import Rates
from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.ports.circuit import Circuit, Sparse
from grid_model.ports.flow import Jacobian, Ports
from grid_model.ports.laws import Laws
from grid_model.ports.linear import Matrix, SparseLinear

FEW_PORTS = 200
"""Up to here, dense equations in the ports alone are the faster."""
CHEAP_GAINS, CHEAP_RATES = 2_000_000, 500_000


class System:
    """The ports are the circuit's, then the DERs', then those of their volt-VAr slopes if any."""

    def __init__(self, circuit: Circuit, nodes: tuple[int, ...], has_slopes: bool) -> None:
        self.circuit = circuit
        rows = [circuit.der_ports(node) for node in nodes]
        counts = np.array([each.shape[0] for each in rows])
        self.der_of: Indices = np.repeat(np.arange(len(nodes)), counts)
        """For each port of a DER."""
        self.der_share: Floats = 1 / counts[self.der_of]
        self.has_slopes = has_slopes
        one, none = np.ones((2, len(self.der_of))), np.zeros((2, len(self.der_of)))
        current = impedance = none
        if circuit.der_shares is not None:
            shares = circuit.der_shares[:, np.array(nodes)[self.der_of]]
            current, impedance = (np.array([each.real, each.imag]) for each in shares)
        laws = [
            Laws.polynomial(one - current - impedance, current, impedance),
            Laws.polynomial(none, none, one),
        ]
        stacked = sparse.vstack(rows, format="csr")
        self.port_of = _with_shifts_joined(circuit, stacked)
        """For each of the circuit's ports, the one that carries its power."""
        self.ports = ports = Ports.of(circuit, [(stacked, each) for each in laws[: 1 + has_slopes]])
        self.size, linear = ports.size, ports.linear
        self.watched: Matrix = sparse.vstack([circuit.voltages, circuit.currents], format="csr")
        """z = watched @ V: each voltage, then each current."""
        power = np.zeros(self.size, np.complex128)
        power[: len(circuit.power)] = circuit.power
        if self.size <= FEW_PORTS and not len(ports.steered):
            assert isinstance(linear, SparseLinear)
            condensed, to_V = linear.condensed(ports.currents(linear.rows @ linear.start, power))
            self.ports, self.watched = replace(ports, linear=condensed), self.watched @ to_V
        self.reference = Jacobian(self.ports, self.ports.linear.start, power)
        self._rates: tuple[Matrix, Rates] | None = None

    @cached_property
    def directions(self) -> Complexes:
        """Of each z: a voltage's own, and the one in which a current grows with export."""
        reference, voltages = self.reference, self.circuit.voltages.shape[0]
        change = reference.response(1 / np.conj(reference.u))
        z = np.append((self.watched @ reference.V)[:voltages], (self.watched @ change)[voltages:])
        return np.asarray(np.exp(1j * np.angle(z)))

    def gains_for(self, jacobian: Jacobian) -> Gains:
        """Those of this very Jacobian where they are cheap, else those of the reference."""
        if self.size * (len(jacobian.V) + self.watched.shape[0]) <= CHEAP_GAINS:
            return Gains(jacobian, self.watched)
        return self.gains

    def rates_for(self, jacobian: Jacobian, per_mw: Matrix) -> Rates:
        """As `gains_for`. The reference's are kept for as long as the DERs' reactive rule is."""
        if per_mw.shape[1] * self.watched.shape[0] <= CHEAP_RATES:
            return self._rates_at(jacobian, per_mw)
        return self.rates(per_mw)

    def rates(self, per_mw: Matrix) -> Rates:
        if self._rates is None or abs(self._rates[0] - per_mw).sum():
            self._rates = per_mw, self._rates_at(self.reference, per_mw)
        return self._rates[1]

    def _rates_at(self, jacobian: Jacobian, per_mw: Matrix) -> Rates:
        voltages, turn = self.circuit.voltages.shape[0], np.conj(self.directions)
        turn[:voltages] = np.exp(-1j * np.angle((self.watched @ jacobian.V)[:voltages]))
        return Rates(jacobian, self.watched, per_mw, turn)

    def z(self, V: Complexes, rows: Indices) -> Complexes:
        """These entries of z, for each row of V."""
        if len(rows) > self.watched.shape[0] / 8:
            return np.asarray((self.watched @ V.T)[rows].T)
        return np.asarray(self.watched[rows] @ V.T).T

    @cached_property
    def effects(self) -> Floats:
        """How far a current into each port moves all the ports."""
        return self.gains.backward(np.ones(self.size))

    @cached_property
    def gains(self) -> Gains:
        return Gains(self.reference, self.watched)


def _with_shifts_joined(circuit: Circuit, of_ders: Sparse) -> Indices:
    """Powers that cancel leave no remainder if one port carries both. A shift's is constant."""

    def nodes(rows: Sparse, k: int) -> frozenset[int]:
        return frozenset(rows.indices[rows.indptr[k] : rows.indptr[k + 1]].tolist())

    port_of = np.arange(count := len(circuit.owner))
    shifts = np.flatnonzero(np.isin(circuit.owner, circuit.shifts))
    if len(shifts):
        known = {nodes(of_ders, k): count + k for k in range(of_ders.shape[0])}
        port_of[shifts] = [known.get(nodes(circuit.ports, k), k) for k in shifts.tolist()]
    return port_of


system_of = lru_cache(2)(System)
