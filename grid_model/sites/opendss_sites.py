"""In an OpenDSS model, a site is a connection with the devices on its phases.

A site's range bounds a sum over its ports, and its power is taken to spread over them in equal
parts. Its own devices need not do so. The model therefore has *shifts*, which add nothing to the
sum: some of a device's ports inject any s in an interval, and the site's ports take s back.

    a device that is connected otherwise,       s from zero to its forecast, on all its ports
    such as a load on one of three phases
    a device on several ports whose power       on each port, s up to what that port's voltage
    follows the voltage                         can add or take away
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederflex_base import InputError
from feederflex_base.arrays import Complexes, Floats, Indices
from feederflex_base.errors import listed
from grid_model.model import Reducer
from grid_model.network import OpenDssNetwork
from grid_model.opendss_net.bases import span
from grid_model.opendss_net.settled import Settled
from grid_model.ports.circuit import Circuit, PortModel
from grid_model.ports.laws import Laws
from grid_model.ports.opendss_laws import laws_of
from grid_model.ports.opendss_reduction import OpenDssReduction
from grid_model.profiles.profile import Profile
from grid_model.profiles.subjects import INJECTION_SIGN, TABLE_OF
from grid_model.sites.base import Band, Own, Sites

BETWEEN_PHASES_PU = 0.03
"""How much further a voltage that has no limit of its own is taken to stray, with the angles."""


class _Shift(NamedTuple):
    own: int
    """The position among the own devices."""
    ports: Indices
    """Of the circuit."""
    is_whole: bool


class OpenDssSites(Sites):
    def __init__(self, reduction: Reducer, buses: Sequence[int], band: Band) -> None:
        assert isinstance(reduction, OpenDssReduction)
        whole, settled = reduction.network, reduction.network.settled
        site_of, apart = _sites_of_devices(settled, buses)
        own = list(_own_devices(whole, band, site_of))
        network = whole.with_extra_load({whole.device_index(e.element): e.p_mw for e in own})
        super().__init__(len(buses), own, reduction, reduction.on(network))
        self._index_of, self._first_entry = whole.device_index, len(settled.devices)
        circuit, self._shifts = reduction.feeder().circuit, []
        for k, each in enumerate(own):
            ports, of_site = np.flatnonzero(circuit.owner == each.element), buses[each.site]
            if _pairs(settled.devices[each.element].ports) != _pairs_at(settled, [of_site]):
                self._shifts.append(_Shift(k, ports, True))
            if len(ports) > 1 and each.least < each.most:
                self._shifts += [_Shift(k, port, False) for port in ports[:, None]]
        self._circuit = self._with_shifts(circuit, buses)
        if apart:
            self.notes = (
                f"at a site's bus, but not within its phases, and so as forecast: {listed(apart)}.",
            )

    def feeder(
        self,
        load_margin: float = 0.0,
        profile: Profile | None = None,
        start_s: float = 0.0,
        end_s: float = 0.0,
    ) -> PortModel:
        model = super().feeder(load_margin, profile, start_s, end_s)
        assert isinstance(model, PortModel)
        low, high = self._by_device(load_margin, profile, start_s, end_s)
        low, high = low.min(axis=0, initial=0), high.max(axis=0, initial=0)
        middle, half = np.zeros((2, len(self._shifts)))
        for entry, (k, ports, is_whole) in enumerate(self._shifts):
            if is_whole:
                middle[entry], half[entry] = (high[k] + low[k]) / 2, (high[k] - low[k]) / 2
            else:
                at_most = max(high[k], -low[k]) * self._circuit.share[ports[0]]
                half[entry] = at_most * (1 - self._own[k].least / self._own[k].most) / 2
        return replace(
            model,
            circuit=self._circuit,
            injection=np.append(model.injection, middle),
            spread=np.append(model.spread, half),
            notes=model.notes + self.notes,
        )

    def extra_load(self, injection: Complexes) -> dict[int, complex]:
        return super().extra_load(injection[: self._first_entry])

    def inside(self, injection: Complexes, room: Floats) -> tuple[dict[int, complex], Floats]:
        extra, drawn = super().inside(injection, room)
        for shift, p_mw in zip(self._shifts, injection[self._first_entry :].real, strict=True):
            own = self._own[shift.own]
            more = np.sort(-p_mw * np.array([own.least / own.most, 1.0]))
            if shift.is_whole and p_mw and np.ptp(drawn[:, own.site] + more) <= room[own.site]:
                extra[self._index_of(own.element)] = complex(-p_mw / own.most)
                drawn[:, own.site] += more
        return extra, drawn

    def _with_shifts(self, circuit: Circuit, buses: Sequence[int]) -> Circuit:
        rows, owner, share = [circuit.ports], [circuit.owner], [circuit.share]
        of_site = cache(circuit.der_ports)
        for entry, (k, own, _) in enumerate(self._shifts, self._first_entry):
            for sign, ports in (1, circuit.ports[own]), (-1, of_site(buses[self._own[k].site])):
                count = ports.shape[0]
                rows.append(ports)
                owner.append(np.full(count, entry))
                share.append(np.full(count, sign / count))
        none = np.zeros((2, sum(map(len, owner[1:]))))
        return replace(
            circuit,
            ports=sparse.csr_array(sparse.vstack(rows)),
            laws=Laws.joined(circuit.laws, Laws.polynomial(none + 1, none, none)),
            owner=np.concatenate(owner),
            share=np.concatenate(share),
            power=np.append(circuit.power, none[0]),
            shifts=range(self._first_entry, self._first_entry + len(self._shifts)),
        )


def _sites_of_devices(settled: Settled, buses: Sequence[int]) -> tuple[dict[int, int], list[str]]:
    """A device belongs to the site with the fewest phases that has all of its own.

    Also names the devices that share a bus with a site, and belong to none.
    """
    connections = settled.connections

    def phases(index: int) -> set[int]:
        nodes = {node for port in connections.ports(index) for node in port[:2]}
        return nodes.intersection(connections.bus(index).phases.values())

    at_bus = defaultdict(list)
    for site, index in enumerate(buses):
        at_bus[connections.position(index)].append((site, index, phases(index)))
    site_of, apart = {}, []
    for k, device in enumerate(settled.devices):
        own = connections.of_ports(device.ports)
        if own is not None and (here := at_bus.get(connections.position(own))):
            fits = [(i != own, len(p), i, site) for site, i, p in here if p >= phases(own)]
            if fits:
                site_of[k] = min(fits)[-1]
            else:
                apart.append(device.name)
    return site_of, apart


def _own_devices(network: OpenDssNetwork, band: Band, site_of: Mapping[int, int]) -> Iterator[Own]:
    settled, connections = network.settled, network.settled.connections
    voltage_of = {index: k for k, index in enumerate(connections.watched)}
    for k, site in site_of.items():
        device = settled.devices[k]
        connection = connections.of_ports(device.ports)
        assert connection is not None
        position, bus = connections.position(connection), connections.bus(connection)
        live = [port for port in device.ports if settled.wiring.is_phase[list(port)].any()]
        if {node for port in live for node in port} - {0, bus.neutral, *bus.phases.values()}:
            raise InputError(
                f"{network.name}: {device.name} ends on a floating star point or an open "
                "conductor, where no site's power can take its place. Leave its bus out of --der."
            )
        watched, laws = connections.watched_at(position), laws_of([device])
        wider_pu = 0.0 if _pairs(live) <= _pairs_at(settled, watched) else BETWEEN_PHASES_PU
        v_pu = np.concatenate([band.samples(voltage_of[index], wider_pu) for index in watched])
        nominal = [settled.bases[position] * span(bus, *port, settled.volts) for port in live]
        v = np.outer(v_pu, np.unique(nominal) / device.volts).ravel() ** 2
        # A law can jump at a knee, so its ends may lie on either side of one.
        knees = laws.knees[(laws.knees >= v.min()) & (laws.knees < v.max())]
        factors = laws.at(np.r_[v, knees, np.nextafter(knees, np.inf)][:, None])[0][0].round(12)
        table, p_mw = TABLE_OF[device.kind], network.injection[k].real
        ends = factors.min(initial=1), factors.max(initial=1)
        yield Own(site, table, k, p_mw, INJECTION_SIGN[table], table == "load", *ends)


def _pairs(ports: Iterable[tuple[int, int]]) -> set[frozenset[int]]:
    return set(map(frozenset, ports))


def _pairs_at(settled: Settled, indices: Iterable[int]) -> set[frozenset[int]]:
    return _pairs(port[:2] for index in indices for port in settled.connections.ports(index))
