"""Generators that hold a voltage within their reactive limits, as further nodes and ports.

With v a generator's squared voltage, two real unknowns say what it is asked for and what it gives:

    asked - given = v_set - v        given = clip(asked)        q = q₀ + given / k

Between the limits `given` is `asked`, so v is v_set. On a limit, v is on the side that asks for
more. That is exact for any k > 0. With k near dv/dq, `asked` hardly depends on whether a limit is
reached, so neither Newton's method nor the proof has a stiff loop to follow.

Each generator has four nodes and five ports, and c is a small scale:

    port on   power              its current      goes to
    u         p + jq₀ + jQ/ck    the generator's  the network
    u         1                  1 / conj(u)      Y
    Y         u                  v                T = 1 + Q + c (v_set - v), which is 1 + c · asked
    T         1, with a law      clip(T - 1)      C
    1         C                  conj(C)          Q = Re C, which is c · given

C is real in every solution. But the proof's errors are discs, and Q must not take up their width.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feederflex_base.arrays import Complexes, Floats, Mask
from grid_model.model import CurrentLimits
from grid_model.ports.circuit import Circuit, PortModel, Sparse
from grid_model.ports.laws import PIECES, Laws

M = TypeVar("M", bound=PortModel)

SCALE = 0.003
"""c. The proof's second-order terms at T shrink with it, and the rounding grows."""
_RATED = 1.5
"""A guard's value on its limit. A tolerance as a share of this is no wider than one in pu."""
_FURTHEST_ASKED = 1.0
"""More is asked only where the voltage, left alone, would be far outside any limits."""


@dataclass(frozen=True)
class VoltageControl:
    """Each array has an entry for each generator."""

    names: tuple[str, ...]
    ports: Sparse
    power: Complexes
    """What each injects in the circuit's `start`."""
    v_set: Floats
    """Squared."""
    q_min: Floats
    q_max: Floats
    guarded: Mask
    """For those that may not rise above their setpoint, then for those that may not fall below.

    No proof can show that a voltage which sits on its limit stays there. So each of these gets a
    rating that keeps it off the reactive limit at which its voltage would leave that way.
    """


def with_voltage_control(model: M, control: VoltageControl) -> M:
    """The model's `start` has the generators acting. All that it has keeps its number."""
    circuit, count = model.circuit, len(control.names)
    old = len(circuit.start)
    size = old + 4 * count + 1
    unit = sparse.eye_array(size, format="csr")
    Y, T, C, Q = (unit[old + k * count : old + (k + 1) * count] for k in range(4))
    one, at = unit[np.full(count, size - 1)], _widened(control.ports, size)
    u, per_mvar = control.ports @ circuit.start, SCALE * _sensitivities(circuit, control.ports)
    low, high = (per_mvar * (q - control.power.imag) for q in (control.q_min, control.q_max))

    ports = _widened(circuit.ports, size)
    feeds = ports if circuit.feeds is None else _widened(circuit.feeds.T, size)
    steering = 0 * ports if circuit.steering is None else _widened(circuit.steering, size)
    constant, none = np.ones((2, 4 * count)), np.zeros((2, 4 * count))
    injection = np.r_[model.injection, control.power, 1]
    owner = len(model.injection) + np.r_[np.arange(count), np.full(4 * count, count)]
    share = np.r_[per_mvar, np.repeat([1.0, 0.0, 0.0, 1.0], count)]

    edges = np.minimum(np.r_[-low, high], SCALE * _FURTHEST_ASKED)
    beyond = _stacked(one - T, T - one) - sparse.diags_array(edges) @ _stacked(one, one)
    chosen = np.flatnonzero(control.guarded)
    guards = (beyond / SCALE + _RATED * _stacked(one, one))[chosen]
    names = tuple(f"reactive limit of {control.names[k % count]}" for k in chosen)

    asked = SCALE * (control.v_set - np.abs(u) ** 2)
    circuit = replace(
        circuit,
        admittance=_stacked(_widened(circuit.admittance, size), Y, T - Q, C, 2 * Q - C, one[:1]),
        source=np.r_[circuit.source, 0 * u, 1 + SCALE * control.v_set, 0 * u, 0 * u, 1],
        start=np.r_[circuit.start, 1 / np.conj(u), 1 + asked, 0 * u, 0 * u, 1],
        ports=_stacked(ports, at, at, Y, one, T),
        # The generator's port counts in the unit of Q, which keeps its steps as small as theirs.
        feeds=_stacked(feeds, sparse.diags_array(1 / per_mvar) @ at, Y, -SCALE * T, Q, C).T.tocsr(),
        steering=_stacked(steering, 1j * Q, 0 * Q, at, C, 0 * Q),
        laws=Laws.joined(circuit.laws, Laws.polynomial(constant, none, none), _clip(low, high)),
        owner=np.r_[circuit.owner, owner],
        share=np.r_[circuit.share, share],
        power=np.r_[circuit.power, injection[owner] * share],
        voltages=_widened(circuit.voltages, size),
        currents=_stacked(_widened(circuit.currents, size), guards),
        der_ports=_WidenedPorts(circuit.der_ports, size),
    )
    l_max = np.r_[model.ratings.l_max, np.full(len(chosen), _RATED**2)]
    return replace(
        model,
        circuit=circuit,
        injection=injection,
        spread=np.r_[model.spread, np.zeros(count + 1)],
        ratings=CurrentLimits(l_max, model.ratings.names + names),
    )


def _sensitivities(circuit: Circuit, ports: Sparse) -> Floats:
    """k: roughly dv/dq of each generator, while the others hold their voltages."""
    u = ports @ circuit.start
    currents = ports.T.toarray() * np.conj(1j / u)
    moved = ports @ splu(sparse.csc_array(circuit.admittance)).solve(currents)
    per_mvar = 2 * (np.conj(u)[:, None] * moved).real
    alone = np.abs(moved.diagonal())
    # Behind a bare resistance, q moves the voltage only in the second order.
    k = 1 / np.abs(np.linalg.pinv(per_mvar).diagonal())
    return np.asarray(np.clip(k, 1e-6 * alone, 4 * alone))


def _clip(low: Floats, high: Floats) -> Laws:
    """g = |T| · clip(|T| - 1), so that the port's current is the clipped value."""
    count = len(low)
    knees = np.array([np.maximum(1 + low, 0) ** 2, (1 + high) ** 2, np.full(count, np.inf)])
    constant, linear, curved = np.zeros((3, 2, PIECES, count))
    linear[0, 1], curved[0, 1] = 1.0, -1.0
    curved[0, 0], curved[0, 2] = np.maximum(low, -1), np.where(np.isfinite(high), high, 0)
    return Laws(knees, constant, linear, curved, np.full_like(curved, 0.5), np.zeros(count))


def _stacked(*rows: Sparse) -> Sparse:
    return sparse.csr_array(sparse.vstack(rows))


def _widened(rows: Sparse, size: int) -> Sparse:
    rows = sparse.csr_array(rows)
    return sparse.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], size))


@dataclass(frozen=True)
class _WidenedPorts:
    ports_of: Callable[[int], Sparse]
    size: int

    def __call__(self, node: int) -> Sparse:
        return _widened(self.ports_of(node), self.size)
