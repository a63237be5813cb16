"""All that may vary, as parameters x in a box, and the targets as functions of the solution."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dso.box import Box
from dso.interval import Interval
from dso.port_proof.system import system_of
from dso.targets import Targets
from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.ports.circuit import PortModel, Settings
from grid_model.ports.linear import Matrix

FEW_ENTRIES = 10_000


class Space:
    """x holds each DER's p, any settings, then each uncertain load's P and Q from -1 to 1."""

    def __init__(self, model: PortModel, box: Box) -> None:
        circuit, self.ders = model.circuit, len(box.nodes)
        self.system = system = system_of(
            circuit, tuple(box.nodes.tolist()), bool(box.q_slope.any())
        )
        der, share = system.der_of, system.der_share
        rules = (box.q_offset, box.q_slope)[: 1 + system.has_slopes]
        loads, entries = len(circuit.owner), len(model.spread)
        uncertain = np.flatnonzero([model.spread.real, model.spread.imag])
        is_shift = np.isin(uncertain, circuit.shifts)
        self.uncertain: Indices = np.r_[uncertain[is_shift], uncertain[~is_shift]]
        """Positions in the spreads of all P, then of all Q."""
        at_entry = sparse.csc_array(
            (circuit.share, (system.port_of, circuit.owner)), shape=(system.size, entries)
        )
        self._fixed = at_entry @ model.injection
        self._fixed[loads:] += np.concatenate([1j * q[der] * share for q in rules])
        of_loads = sparse.hstack(
            [at_entry * model.spread.real, at_entry * (1j * model.spread.imag)], format="csc"
        )
        of_ders = sparse.csc_array(
            (share * (1 + 1j * box.q_per_p[der]), (loads + np.arange(len(der)), der)),
            shape=(system.size, self.ders),
        )
        settings = model.settings or _no_settings(model)
        self.settings = slice(self.ders, self.ders + len(settings.low))
        self.trackable = self.settings.stop + int(is_shift.sum())
        """So many come first. Power that shifts between ports nearly cancels, if it is tracked."""
        further = sparse.csr_array((system.size - loads, len(settings.low)))
        columns = of_ders, sparse.vstack([settings.in_power, further]), of_loads[:, self.uncertain]
        self.per_x: Matrix = sparse.hstack(columns, format="csc")
        """How each port's power at 1 pu moves with each parameter."""
        if np.prod(self.per_x.shape) <= FEW_ENTRIES:
            self.per_x = self.per_x.toarray()
        ones = np.ones(len(self.uncertain))
        self.x = Interval(
            np.r_[box.p.lo, settings.low, -ones], np.r_[box.p.hi, settings.high, ones]
        )
        self.targets = targets = Targets.of(model)
        self.row: Indices = np.where(
            targets.is_current, len(model.names) + targets.rating, targets.node
        )
        """The entry of z that each target limits."""
        self.tilt = np.zeros((len(targets), len(settings.low)))
        """What each unit of each setting adds to each target, beside its effect on z."""
        self.tilt[: 2 * len(model.names)] = settings.in_limits.toarray()

    @cached_property
    def size_per_x(self) -> Matrix:
        return abs(self.per_x)

    @cached_property
    def effects(self) -> Floats:
        """How far a unit of each parameter moves all the ports. It only steers."""
        return np.asarray(self.system.effects @ self.size_per_x)

    @cached_property
    def per_mw(self) -> Matrix:
        return self.per_x[:, : self.ders]

    def rooms(self, V: Complexes, numbers: Indices) -> Floats:
        """How far each of these targets' z can go its own way."""
        targets, z = self.targets, self.turned(self.system.z(V, self.row[numbers]), numbers)
        is_current = targets.is_current[numbers]
        limit = np.sqrt(np.maximum(targets.limit[numbers] - is_current * z.imag**2, 0))
        return np.where(is_current, limit - z.real, targets.sign[numbers] * (limit - np.abs(z)))

    def power(self, x: Floats) -> Complexes:
        return np.asarray(self._fixed + (self.per_x @ x.T).T)

    def turned(self, z: Complexes, numbers: Indices) -> Complexes:
        """These targets' z, turned so that the real part is the one that a current's sign picks."""
        targets = self.targets
        sign = np.where(targets.is_current[numbers], targets.sign[numbers], 1.0)
        return np.asarray(z * (sign * np.conj(self.system.directions[self.row[numbers]])))

    def values(self, V: Complexes, numbers: Indices, x: Floats | None = None) -> Floats:
        """A current counts its real part, once turned, only where that is positive.

        Without x, every setting is zero.
        """
        z = self.turned(self.system.z(V, self.row[numbers]), numbers)
        counted = np.where(self.targets.is_current[numbers], np.maximum(z.real, 0), z.real)
        weight, offset = self.scales(numbers)
        tilted = 0.0 if x is None else x[..., self.settings] @ self.tilt[numbers].T
        return np.asarray(weight * (counted**2 + z.imag**2) + offset + tilted)

    def scales(self, numbers: Indices) -> tuple[Floats, Floats]:
        """Each target is  weight · square + offset."""
        targets = self.targets
        is_current = targets.is_current[numbers]
        sign, limit = targets.sign[numbers], targets.limit[numbers]
        return np.where(is_current, 1 / limit, sign), np.where(is_current, -1.0, -sign * limit)


def _no_settings(model: PortModel) -> Settings:
    sizes = len(model.circuit.owner), 2 * len(model.names)
    return Settings(np.empty(0), np.empty(0), *(sparse.csr_array((size, 0)) for size in sizes))
