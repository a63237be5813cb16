"""The buses and branches that a verdict speaks of, with their names and limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from grid_model.network import Network
from grid_model.voltage_limits import voltage_limits
from pandapower.pypower.idx_bus import BUS_TYPE, NONE

from grid_model.limits import UNRATED_KA, Limits
from grid_sim.flows import Indices
from grid_sim.simulated_net import SimulatedNet
from grid_sim.verdict import Floats

# pandapower's table: the word for its elements, and the columns that hold their ends.
BRANCH_TABLES = {
    "line": ("line", "from_bus", "to_bus"),
    "trafo": ("transformer", "hv_bus", "lv_bus"),
    "impedance": ("impedance", "from_bus", "to_bus"),
    "switch": ("switch", "bus", "element"),
}


@dataclass(frozen=True, eq=False)
class Elements:
    """Every bus that a source supplies, and every branch in service that touches one."""

    buses: Indices
    """Row labels in pandapower's bus table."""
    bus_labels: tuple[str, ...]
    v_min_pu: Floats
    """Each bus's lower limit; zero where it is exempt."""
    v_max_pu: Floats
    """Each bus's upper limit; infinite where it is exempt."""
    branches: dict[str, Indices]
    """Row labels in each of pandapower's branch tables, in the order of `branch_labels`."""
    branch_labels: tuple[str, ...]
    branch_ends: Indices
    """Two positions in `buses` for each branch. One with a dead end has its live end twice."""
    ratings_ka: Floats
    """The rated current at both ends of each branch; NaN where it has none."""


def list_elements(network: Network, limits: Limits, simulated: SimulatedNet) -> Elements:
    net = simulated.net
    bus_types = simulated.case["bus"][simulated.case_buses(net.bus.index), BUS_TYPE]
    buses = net.bus.index[(bus_types != NONE) & net.bus.in_service.to_numpy(bool)]
    bounds = voltage_limits(network, limits).loc[buses]

    branches, labels, ends, ratings = {}, [], [], []
    for table, (word, *columns) in BRANCH_TABLES.items():
        rows = _in_service(net, table)
        rows = rows[rows[columns].isin(buses).any(axis=1)]
        branches[table] = rows.index.to_numpy(np.int64)
        ends.append(rows[columns].to_numpy(np.int64))
        labels += [f"{word} {network.label(a)}-{network.label(b)}" for a, b in ends[-1].tolist()]
        ratings.append(_ratings_ka(table, rows))
    return Elements(
        buses=buses.to_numpy(np.int64),
        bus_labels=tuple(network.label(bus) for bus in buses),
        v_min_pu=bounds.v_min_pu.to_numpy(float),
        v_max_pu=bounds.v_max_pu.to_numpy(float),
        branches=branches,
        branch_labels=tuple(labels),
        branch_ends=_positions(buses, np.concatenate(ends)),
        ratings_ka=np.concatenate(ratings),
    )


def _in_service(net: Any, table: str) -> pd.DataFrame:
    rows = net[table]
    if table == "switch":
        return rows[(rows.et == "b") & rows.closed.astype(bool)]
    return rows[rows.in_service.astype(bool)]


def _ratings_ka(table: str, rows: pd.DataFrame) -> Floats:
    ratings = np.full((len(rows), 2), np.nan)
    if table == "line":
        rated = rows.max_i_ka.where((rows.max_i_ka > 0) & (rows.max_i_ka < UNRATED_KA))
        ratings[:] = (rated * rows.df * rows.parallel).to_numpy(float)[:, None]
    elif table == "trafo":
        rated_mva = (rows.sn_mva * rows.df * rows.parallel).to_numpy(float)[:, None]
        ratings[:] = rated_mva / (np.sqrt(3) * rows[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float))
    return ratings


def _positions(buses: pd.Index, ends: Indices) -> Indices:
    positions = buses.get_indexer(ends.ravel()).reshape(-1, 2)
    return np.where(positions < 0, positions[:, ::-1], positions).astype(np.int64)
