"""Each load keeps its own dependence on the voltage, and all else at its bus keeps its power.

pandapower knows one set of shares for each bus, or group of fused buses, and applies it to all
that is drawn and injected there. So loads that differ from their neighbours get their own bus.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.create import create_buses, create_switches

from grid_model.pandapower_net import topology

SHARES = ["const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent"]
WAS_LINE = "was_a_line"
"""The column that marks a switch which stands for a line of zero impedance."""
_AT_CONSTANT_POWER = (
    *("sgen", "gen", "storage", "motor", "ward"),
    *("asymmetric_load", "asymmetric_sgen"),
)


def dependent_loads(net: Any) -> Any:
    """The rows of the loads that are supplied and follow the voltage."""
    load = net.load
    if not net.user_pf_options.get("voltage_depend_loads", True):
        return load.iloc[:0]
    supplied = load.in_service & net.bus.in_service[load.bus].to_numpy()
    return load[supplied & (load[SHARES] != 0).any(axis=1)]


def loads_among_others(net: Any) -> Any:
    """For each dependent load that stands beside something unlike it, a number for its kind."""
    loads = dependent_loads(net)
    if loads.empty:
        return pd.Series([], dtype=np.intp)
    fused = pd.Series(topology.fused_groups(net), net.bus.index)
    steady = [net[table] for table in _AT_CONSTANT_POWER] + [net.load.drop(loads.index)]
    taken = fused[np.concatenate([frame.bus[frame.in_service].to_numpy(int) for frame in steady])]
    loads = loads.assign(place=fused[loads.bus].to_numpy())
    kind = loads.groupby(["place", *SHARES]).ngroup()
    mixed = loads.place.isin(taken) | (kind.groupby(loads.place).transform("nunique") > 1)
    return kind[mixed & ~loads.place.isin(fused[topology.at_source(net)])]


def move_loads_apart(net: Any) -> tuple[dict[int, int], list[int]]:
    """Return the user's bus for each new one, and the switches between, which must not fuse."""
    kind = loads_among_others(net)
    if kind.empty:
        return {}, []
    homes = net.load.bus[kind.index].groupby(kind).first()
    buses = create_buses(net, len(homes), vn_kv=net.bus.vn_kv[homes].to_numpy())
    switches = create_switches(net, homes.to_numpy(), buses, "b")
    net.load.loc[kind.index, "bus"] = kind.map(pd.Series(buses, homes.index))
    return dict(zip(buses.tolist(), homes.tolist(), strict=True)), switches.tolist()


def pooled_shares(net: Any) -> Any:
    """By bus, the `SHARES` that a plain `runpp` gives to all that is there.

    They are the unweighted mean over the loads of one of the fused buses. Buses without a load
    are left out, and so are those at a line of zero impedance, on which `runpp` fails.
    """
    if dependent_loads(net).empty:
        return pd.DataFrame(columns=SHARES, dtype=float)
    fused = pd.Series(topology.fused_groups(net), net.bus.index)
    means = net.load[net.load.in_service].groupby("bus")[SHARES].mean()
    # The last bus wins, in the order in which pandapower goes through them.
    bus_of = {fused[bus]: bus for bus in set(net.load.bus) if bus in means.index}
    if WAS_LINE in net.switch:
        for group in fused[net.switch.bus[net.switch[WAS_LINE].notna()]]:
            bus_of.pop(group, None)
    chosen = fused[~topology.at_source(net)].map(bus_of).dropna().astype(np.int64)
    return means.loc[chosen].set_axis(chosen.index)
