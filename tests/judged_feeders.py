"""Networks for the judge's tests, and load flows on them that do not go through the judge."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandapower as pp

from grid_model.network import load_network
from grid_sim.judge import Dispatch

LINE = {"r_ohm_per_km": 0.4, "x_ohm_per_km": 0.3, "c_nf_per_km": 250.0, "max_i_ka": 0.2}
R_PU, X_PU = 0.02, 0.04
_empty_net = cache(pp.create_empty_network)


def dispatch(p_mw, q_mvar=0.0, q_slope_mvar=None, time_s=0.0):
    p_mw = np.atleast_1d(np.asarray(p_mw, dtype=float))
    slopes = None if q_slope_mvar is None else np.full(p_mw.shape, q_slope_mvar, dtype=float)
    return Dispatch(time_s, p_mw, np.full(p_mw.shape, q_mvar, dtype=float), slopes)


def single_line(load_mw=0.0, max_i_ka=99.0, **load):
    """head ──[ R_PU + j X_PU on 1 MVA ]── end, at 10 kV."""
    net = deepcopy(_empty_net())
    pp.create_buses(net, 2, vn_kv=10.0, name=["head", "end"])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 100 * R_PU, 100 * X_PU, 0.0, max_i_ka)
    pp.create_load(net, 1, load_mw, **load)
    return load_network(net)


def end_voltage_pu(p_mw, q_mvar=0.0):
    """The closed form for `single_line`, with this net injection at its end."""
    half = 0.5 + R_PU * p_mw + X_PU * q_mvar
    return np.sqrt(half + np.sqrt(half**2 - (R_PU**2 + X_PU**2) * (p_mw**2 + q_mvar**2)))


def power_for_voltage_mw(v_pu):
    """The inverse of `end_voltage_pu`, at unity power factor."""
    v = v_pu**2
    return np.roots([R_PU**2 + X_PU**2, -2 * R_PU * v, v * v - v]).min()


def quirky_net():
    """Two sources, and one of everything that a conversion could get wrong."""
    net = deepcopy(_empty_net())
    net.sn_mva = 10.0
    levels_kv = [110, 20, 20, 20, 20, 20, 0.4, 110, 20, 10, 20, 20, 10]
    pp.create_buses(net, len(levels_kv), vn_kv=levels_kv, index=np.arange(13) * 10)
    net.bus.loc[110, "in_service"] = False
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=15.0)
    pp.create_ext_grid(net, 70, vm_pu=0.99)
    pp.create_transformer(net, 0, 10, "25 MVA 110/20 kV", tap_pos=-1, parallel=2, df=0.9)
    small = pp.create_transformer(net, 40, 60, "0.4 MVA 20/0.4 kV", tap_pos=1, name="T small")
    net.trafo.loc[small, ["tap_side", "vn_lv_kv", "pfe_kw", "i0_percent"]] = "lv", 0.41, 4.0, 2.0
    pp.create_transformer3w(net, 70, 80, 90, "63/25/38 MVA 110/20/10 kV", tap_pos=1, name="T3")
    for ends in (10, 20), (30, 40), (40, 80), (20, 110), (20, 80), (10, 80):
        pp.create_line_from_parameters(net, *ends, 3.0, **LINE)
    net.line.loc[0, ["parallel", "df"]] = 2, 0.8
    net.line.loc[1, "max_i_ka"] = 99.0
    net.line.loc[4, "in_service"] = False
    pp.create_switches(net, [80, 10, 80], [2, 5, 5], "l", closed=False)
    pp.create_switch(net, 20, 30, "b")
    pp.create_switch(net, 40, 50, "b", z_ohm=0.2)
    pp.create_impedance(net, 80, 100, 0.01, 0.02, sn_mva=5.0)
    pp.create_line_from_parameters(net, 90, 120, 1.0, **LINE)
    pp.create_loads(net, [0, 30, 60, 100, 120], [1.0, 1.5, 0.1, 2.0, 1.0], 0.05, scaling=0.9)
    pp.create_load(net, 40, 0.8, 0.3, const_z_p_percent=40, const_i_q_percent=60)
    pp.create_sgen(net, 50, 0.4, 0.1)
    pp.create_storage(net, 20, 0.2, max_e_mwh=1.0)
    pp.create_shunts(net, [0, 50], q_mvar=-0.3, p_mw=0.002)
    return net


def plain_runpp(net, buses, p_mw, q_mvar):
    net = deepcopy(net)
    pp.create_sgens(net, buses, p_mw=p_mw, q_mvar=q_mvar)
    pp.runpp(net, tolerance_mva=1e-11, max_iteration=50, numba=False)
    return net
