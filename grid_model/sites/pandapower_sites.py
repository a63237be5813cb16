"""In a pandapower net, a site is a bus with the loads, generators and storage at it."""

from collections.abc import Iterator, Sequence
from typing import Any

from pandapower.create import create_loads

from feederflex_base import InputError
from grid_model.limits import Limits
from grid_model.model import Model, Reducer
from grid_model.network import PandapowerNetwork
from grid_model.pandapower_net.elements import load_powers
from grid_model.pandapower_net.load_shares import dependent_loads
from grid_model.reducers import reduce_network
from grid_model.sites.base import Band, Own, Sites

_BY_PHASE = ["p_a_mw", "p_b_mw", "p_c_mw"]
_POWERS = {
    "load": (-1.0, ["p_mw"]),
    "storage": (-1.0, ["p_mw"]),
    "asymmetric_load": (-1.0, _BY_PHASE),
    "sgen": (1.0, ["p_mw"]),
    "gen": (1.0, ["p_mw"]),
    "asymmetric_sgen": (1.0, _BY_PHASE),
}
"""By table: the sign of its injection, and the columns of its active power."""


class PandapowerSites(Sites):
    def __init__(
        self, reduction: Reducer, limits: Limits, buses: Sequence[int], band: Band
    ) -> None:
        whole = reduction.network
        assert isinstance(whole, PandapowerNetwork)
        network, site_of = whole.copied(), {bus: k for k, bus in enumerate(buses)}
        _motors_to_loads(network.net, buses)
        own = list(_own_devices(network.net, site_of, reduction.feeder(), band))
        for table, (_, columns) in _POWERS.items():
            if rows := [each.element for each in own if each.table == table]:
                network.net[table].loc[rows, columns] = 0.0
        if not network.solved.converged:
            raise InputError(
                f"{whole.name} has no power flow solution with every site at zero, which each "
                "site's range has to hold. Name fewer sites."
            )
        super().__init__(len(buses), own, reduction, reduce_network(network, limits))


def _motors_to_loads(net: Any, buses: Sequence[int]) -> None:
    """A motor's reactive power cannot be set without its active power."""
    motor = net.motor
    if (mine := (motor.bus.isin(buses) & motor.in_service).to_numpy()).any():
        power = (load_powers(net)["motor"] * motor.scaling.to_numpy(float))[mine]
        create_loads(net, motor.bus[mine].tolist(), p_mw=power.real, q_mvar=power.imag)
        motor.loc[mine, "in_service"] = False


def _own_devices(net: Any, site_of: dict[int, int], model: Model, band: Band) -> Iterator[Own]:
    dependent = dependent_loads(net)
    for table, (sign, columns) in _POWERS.items():
        frame = net[table][net[table].bus.isin(site_of) & net[table].in_service]
        rows = zip(frame.index, frame.bus, frame[columns].sum(axis=1), frame.scaling, strict=True)
        for element, bus, p_mw, scaling in rows:
            per_mw, is_load = sign * scaling, table.endswith("load")
            device = Own(site_of[bus], table, element, per_mw * p_mw, per_mw, is_load)
            if table == "load" and element in dependent.index:
                load = dependent.loc[element]
                v = band.samples(model.node_of(bus))
                change = load.const_i_p_percent * (v - 1) + load.const_z_p_percent * (v**2 - 1)
                least, most = 1 + change.min(initial=0) / 100, 1 + change.max(initial=0) / 100
                device = device._replace(least=least, most=most)
            yield device
