"""Search a box for its worst dispatch by load flow alone, with no code of the DSO's."""

from copy import deepcopy
from itertools import product

import numpy as np
import pandapower as pp

from grid_sim.judge import Dispatch, Judge


class PlainFlow:
    """A bare `runpp` with a static generator at each DER bus, as a user would write it."""

    def __init__(self, study, ranges):
        self.net, self.ranges = deepcopy(study.network.net), ranges
        self.buses = [study.network.find_bus(each.bus) for each in ranges]
        self.sgens = pp.create_sgens(self.net, self.buses, p_mw=0.0)
        self.loads = self.net.load[["p_mw", "q_mvar"]].copy()

    def solve(self, p_mw, load_factors=1.0):
        net, voltage = self.net, np.ones(len(self.buses))
        net.load[["p_mw", "q_mvar"]] = self.loads * load_factors
        net.sgen.loc[self.sgens, "p_mw"] = p_mw
        q_mvar, slope = reactive_rule(self.ranges, p_mw)
        for _ in range(50):
            net.sgen.loc[self.sgens, "q_mvar"] = q_mvar + slope * voltage**2
            pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=60)
            previous, voltage = voltage, net.res_bus.vm_pu[self.buses].to_numpy()
            if np.abs(slope * (voltage - previous)).max() < 1e-9:
                return net
        raise AssertionError("the volt-VAr loop did not settle")

    def excess(self, p_mw, v_min, v_max, load_factors=1.0):
        """In pu, or as a share of a rating; negative while every limit has room."""
        net = self.solve(p_mw, load_factors)
        voltage = net.res_bus.vm_pu.drop(net.ext_grid.bus)
        tables = net.res_line, net.res_trafo, net.res_trafo3w
        loading = np.nanmax([0, *(value for table in tables for value in table.loading_percent)])
        return max(voltage.max() - v_max, v_min - voltage.min(), loading / 100 - 1)


def ends(ranges):
    return np.array([[each.p_min_mw, each.p_max_mw] for each in ranges]).T


def corners(ranges):
    return np.array(list(product(*ends(ranges).T)))


def reactive_rule(ranges, p_mw):
    rules = [[each.q_per_p, each.q_offset_mvar, each.q_slope_mvar] for each in ranges]
    per_p, offset, slope = np.array(rules).T
    return per_p * p_mw + offset, slope


def worst_dispatches(study, ranges, count=6):
    """The worst of all corners and of points inside, each then moved node by node."""
    low, high = ends(ranges)
    judge = Judge(study.network, study.limits, [der.bus_index for der in study.ders])

    def worst_of(points, kept):
        verdicts = judge.judge([Dispatch(0.0, p, *reactive_rule(ranges, p)) for p in points])
        return points[np.argsort([-verdict.excess for verdict in verdicts])[:kept]]

    inside = np.random.default_rng(0).uniform(low, high, (100, len(low)))
    found = []
    for point in worst_of(np.vstack([corners(ranges), inside]), count):
        for node in [*range(len(low))] * 2:
            line = np.tile(point, (14, 1))
            line[1:, node] = np.linspace(low[node], high[node], 13)
            point = worst_of(line, 1)[0]
        found.append(point)
    return found
