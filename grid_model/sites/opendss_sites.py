"""In an OpenDSS model, a site is a connection with the devices on its phases.

A site's range bounds a sum over its ports, and its power is taken to spread over them in equal
parts. A device that is connected otherwise, such as a load on one of three phases, does not. So it
keeps an entry in the model, which adds nothing to the sum: the device injects any s between zero
and its forecast on its own ports, and the site's ports take s back.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from feederflex_base.arrays import Complexes, Floats
from feederflex_base.errors import listed
from grid_model.limits import Limits
from grid_model.model import Reducer
from grid_model.network import OpenDssNetwork
from grid_model.opendss_net.bases import span
from grid_model.opendss_net.devices import Device
from grid_model.opendss_net.settled import Settled
from grid_model.ports.circuit import Circuit, PortModel
from grid_model.ports.laws import Laws
from grid_model.ports.opendss_laws import laws_of
from grid_model.ports.opendss_reduction import OpenDssReduction
from grid_model.profiles.profile import Profile
from grid_model.profiles.subjects import INJECTION_SIGN, TABLE_OF
from grid_model.sites.base import Own, Sites, voltages_within


class OpenDssSites(Sites):
    def __init__(self, reduction: Reducer, limits: Limits, buses: Sequence[int]) -> None:
        assert isinstance(reduction, OpenDssReduction)
        whole, settled = reduction.network, reduction.network.settled
        site_of, apart = _sites_of_devices(settled, buses)
        own = list(_own_devices(whole, limits, site_of))
        network = whole.with_extra_load({whole.device_index(e.element): e.p_mw for e in own})
        super().__init__(len(buses), own, reduction, reduction.on(network))
        self._first_entry = len(settled.devices)
        self._uneven = [
            k
            for k, each in enumerate(own)
            if _pairs(settled.devices[each.element].ports)
            != _pairs(settled.connections.ports(buses[each.site]))
        ]
        self._devices = {whole.device_index(own[k].element): own[k].site for k in self._uneven}
        self._circuit = self._with_uneven(reduction.feeder().circuit, buses)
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
        low, high = low.min(axis=0, initial=0)[self._uneven], high.max(0, initial=0)[self._uneven]
        return replace(
            model,
            circuit=self._circuit,
            injection=np.append(model.injection, (high + low) / 2),
            spread=np.append(model.spread, (high - low) / 2),
            notes=model.notes + self.notes,
        )

    def extra_load(self, injection: Complexes) -> dict[int, complex]:
        of_devices, uneven = np.split(injection, [self._first_entry])
        extra = super().extra_load(of_devices)
        for index, p_mw in zip(self._devices, uneven.real.tolist(), strict=True):
            if p_mw:
                extra[index] = extra.get(index, 0j) - p_mw
        return extra

    def drawn_inside(self, extra_load: Mapping[int, complex]) -> Floats:
        drawn = [extra_load.get(index, 0j).real for index in self._devices]
        return self._by_site([*self._devices.values()], np.array(drawn))

    def _with_uneven(self, circuit: Circuit, buses: Sequence[int]) -> Circuit:
        rows, owner, share = [circuit.ports], [circuit.owner], [circuit.share]
        for entry, k in enumerate(self._uneven, self._first_entry):
            device = self._own[k]
            own = circuit.ports[circuit.owner == device.element]
            for sign, ports in (1, own), (-1, circuit.der_ports(buses[device.site])):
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
            shifts=range(self._first_entry, self._first_entry + len(self._uneven)),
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


def _own_devices(
    network: OpenDssNetwork, limits: Limits, site_of: Mapping[int, int]
) -> Iterator[Own]:
    settled, layout = network.settled, network.layout(limits)
    positions = {index: k for k, index in enumerate(layout.buses.tolist())}
    for k, site in site_of.items():
        device = settled.devices[k]
        connection = settled.connections.of_ports(device.ports)
        assert connection is not None
        watched = positions[network.shown_at(connection)]
        v_pu = voltages_within(layout.v_min_pu[watched], layout.v_max_pu[watched])
        v_own = v_pu * _nominal_volts(settled, device, connection) / device.volts
        factors = laws_of([device]).at(v_own[:, None] ** 2)[0][0]
        table, p_mw = TABLE_OF[device.kind], network.injection[k].real
        ends = factors.min(initial=1), factors.max(initial=1)
        yield Own(site, table, k, p_mw, INJECTION_SIGN[table], table == "load", *ends)


def _nominal_volts(settled: Settled, device: Device, connection: int) -> float:
    bus = settled.connections.bus(connection)
    base = settled.bases[settled.connections.position(connection)]
    return float(base * max(span(bus, *port, settled.volts) for port in device.ports))


def _pairs(ports: Sequence[tuple[int, ...] | tuple[int, int, float]]) -> set[frozenset[float]]:
    return {frozenset(port[:2]) for port in ports}
