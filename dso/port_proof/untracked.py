"""The part of ε that is linear in the parameters which a cell does not track."""

from functools import cached_property, partial

import numpy as np

from dso.interval import Interval
from dso.port_proof.gains import SINGLE_DIGIT, Gains, Singles, product
from dso.port_proof.rates import Rates, sizes_of
from dso.port_proof.region import Region
from dso.port_proof.space import Space
from feederflex_base.arrays import Complexes, Floats, Indices


class Untracked:
    """That is  M conj(δs / u*),  where δs is the change of power that they cause at v*."""

    def __init__(
        self,
        space: Space,
        region: Region,
        point: Floats,
        parameters: Indices,
        gains: Gains,
        at_point: tuple[Complexes, Floats],
    ) -> None:
        """`at_point` holds each port's u and g."""
        self._space, self._region, self._point, self._gains = space, region, point, gains
        self._parameters, self._ders = parameters, parameters[parameters < space.ders]
        self._u, self._g = at_point
        self._far = np.zeros(len(point))
        self._far[parameters] = region.x.plus(-point).magnitude[parameters]
        self._per_power = np.abs(self._g).max(axis=0) / np.abs(self._u)
        self.swing: Floats = (space.size_per_x @ self._far) * np.abs(self._g).max(axis=0)
        """The size of that δs."""
        self.in_ports = self.reach(None)
        self.has_directions = bool(len(self._ders)) and gains.jacobian is space.system.reference
        """Whether the DERs' rates are at hand, which tell a voltage's size from its angle."""

    def reach(self, rows: Indices | None) -> Floats:
        """Its size in each u and w, or in these entries of z."""
        region, parameters = self._region, self._parameters
        if not (len(parameters) and region.is_cut):
            return self._gains.forward(self.swing / np.abs(self._u), rows)
        currents = self._space.size_per_x[:, parameters] * self._per_power[:, None]
        return self._gains.forward(currents.T, rows, partial(region.far, parameters, self._point))

    def along_watched(self, rows: Indices, turn: Complexes, size: Floats) -> Interval:
        """The real part of `turn` times it, in these entries of z, where it has this size."""
        rates, doubt = self._rates, self._gains.forward(self._unlike, rows)
        return self._along(rates.along[rows], turn / rates.turn[rows], doubt, size)

    def along_ports(self, ports: Indices) -> Interval:
        """Its part in the direction of u*, at these ports of the circuit's own."""
        turn = np.exp(1j * np.angle(self._gains.jacobian.u / self._u))[ports]
        doubt = self._gains.forward(self._unlike, None)[ports]
        return self._along(self._rates.radial[ports], turn, doubt, self.in_ports[ports])

    def _along(self, rates: Singles, turn: Complexes, doubt: Floats, size: Floats) -> Interval:
        region, ders = self._region, self._ders
        if region.is_cut:
            per_x = rates.T[ders].astype(np.float64)
            along = region.span(ders, per_x).plus((region.x.middle - self._point)[ders] @ per_x)
        else:
            reach = product(self._far[: self._space.ders], sizes_of(rates).T)
            along = Interval(-reach, reach)
        along = along.times(turn.real)
        doubt = doubt + np.abs(turn.imag) * size
        return Interval(along.lo - doubt, along.hi + doubt)

    @property
    def _rates(self) -> Rates:
        return self._space.system.rates(self._space.per_mw)

    @cached_property
    def _unlike(self) -> Floats:
        """How far the currents may be from the DERs' at the reference, which the rates are for."""
        space, own = self._space, 1 / self._gains.jacobian.u
        slip = np.abs(self._g - 1).max(axis=0) / np.abs(self._u) + np.abs(1 / self._u - own)
        of_ders = np.where(np.arange(len(self._far)) < space.ders, self._far, 0)
        return np.asarray(
            (space.size_per_x @ of_ders) * (slip + SINGLE_DIGIT * np.abs(own))
            + (space.size_per_x @ (self._far - of_ders)) * self._per_power
        )
