"""How fast each DER moves each watched phasor, and which limits the ends of a box meet first."""

from functools import cached_property

import numpy as np

from dso.port_proof.gains import LEAST_SINGLE, Singles, in_parts, product
from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.ports.flow import Jacobian
from grid_model.ports.linear import Matrix, real_form


class Rates:
    """In one linear circuit, for each MW."""

    def __init__(
        self, jacobian: Jacobian, watched: Matrix, per_mw: Matrix, turn: Complexes
    ) -> None:
        """`per_mw` has each DER's power by port, and `turn` · z points the way that counts."""
        ports, ders = jacobian.ports, per_mw.shape[1]
        own = np.flatnonzero(abs(per_mw).sum(axis=1))
        self.turn, loads = turn, np.exp(-1j * np.angle(jacobian.u[: own.min()]))
        self.along: Singles = np.empty((len(turn), ders), np.float32)
        """The real part of  turn · δz."""
        self.radial: Singles = np.empty((len(loads), ders), np.float32)
        """δ|u| at the ports before the DERs' own."""
        self.shifts: Singles = np.empty((len(own), ders), np.float32)
        """|δu| at the DERs' own ports."""
        currents = ports.columns @ (per_mw * (1 / jacobian.u[:, None])).conj()
        along = real_form(watched * turn[:, None])[: len(turn)]
        radial = real_form(ports.rows[: len(loads)] * loads[:, None])[: len(loads)]
        at_ports = real_form(ports.rows[own])
        for part in in_parts(ders, len(turn) // 2):
            columns = slice(part[0], part[-1] + 1)
            V = jacobian.solver(real_form(currents[:, columns])[:, : len(part)], False)
            self.along[:, columns], self.radial[:, columns] = along @ V, radial @ V
            self.shifts[:, columns] = np.sqrt(sum(np.vsplit((at_ports @ V) ** 2, 2)))

    def reach(self, far: Floats) -> Floats:
        """The most that each z moves its way, or back, if each DER moves this far."""
        return product(far, self._sizes.T)

    def of_ends(self, rows: Indices, signs: Floats) -> Floats:
        """For  sign · z,  as each lower end and then each upper end moves out."""
        rates = self.along[rows] * signs[:, None]
        return np.maximum(np.hstack([-rates, rates]), 0)

    def fullest(self, rows: Indices, weights: Floats) -> Indices:
        """For each end, the position of the largest of  `of_ends(rows, weights)`."""
        ceiling = np.abs(weights) * self._largest[rows]
        ranked, ends = np.argsort(-ceiling, kind="stable"), 2 * self.along.shape[1]
        best, place = np.zeros(ends), np.zeros(ends, np.intp)
        for part in in_parts(len(rows), 8 * ends):
            own = ranked[part]
            if ceiling[own[0]] <= best.min():
                break
            rates = self.along[rows[own]] * weights[own, None]
            highest = np.append(-rates.min(axis=0), rates.max(axis=0))
            better = np.flatnonzero(highest > best)
            is_upper, der = np.divmod(better, ends // 2)
            best[better] = highest[better]
            place[better] = own[(rates[:, der] * (2 * is_upper - 1)).argmax(axis=0)]
        return place

    @cached_property
    def _sizes(self) -> Singles:
        return sizes_of(self.along)

    @cached_property
    def _largest(self) -> Singles:
        return np.asarray(self._sizes.max(axis=1))


def sizes_of(rates: Singles) -> Singles:
    sizes = np.abs(rates)
    sizes += np.float32(LEAST_SINGLE)
    return sizes
