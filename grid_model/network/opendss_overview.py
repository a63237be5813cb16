"""A network's size and its state with no DER acting, from OpenDSS's load flow."""

from math import sqrt
from typing import Any

import numpy as np

from feederflex_base.arrays import Complexes
from grid_model.network.layout import Layout
from grid_model.network.overview import Overview, violations
from grid_model.opendss_net.elements import TRANSFORMERS
from grid_model.opendss_net.settled import Settled


def survey(settled: Settled, layout: Layout, thermal: bool) -> tuple[Overview, Any]:
    """The table has a row for each watched voltage. The extremes leave out the sources' buses."""
    import pandas as pd

    positions = [settled.connections.position(index) for index in layout.buses.tolist()]
    load = _loads(settled, layout)
    buses = pd.DataFrame(
        {
            "bus": layout.bus_labels,
            "vn_kv": (settled.bases[positions] * sqrt(3) / 1e3).round(6),
            "load_mw": load.real,
            "load_mvar": load.imag,
            "v_pu": np.abs(settled.voltage_rows @ settled.volts),
        }
    )
    fed = buses if layout.is_source.all() else buses[~layout.is_source]
    shares = pd.Series(settled.branches.loadings(settled.meter_shares), layout.branch_labels)
    loading = shares.dropna().groupby(level=0).max() if thermal else shares[:0]
    supplied = [e.kind for e in settled.elements if settled.wiring.is_phase[e.nodes].any()]
    generation = (d.injection.real for d in settled.devices if d.kind != "load")
    overview = Overview(
        network=settled.name,
        buses=len(set(positions)),
        load_mw=float(buses.load_mw.sum()),
        loss_mw=settled.loss_mw,
        v_min_pu=float(fed.v_pu.min()),
        v_max_pu=float(fed.v_pu.max()),
        v_min_bus=fed.bus[fed.v_pu.idxmin()],
        v_max_bus=fed.bus[fed.v_pu.idxmax()],
        max_loading=float(loading.max()) if len(loading) else None,
        max_loading_element=loading.idxmax() if len(loading) else None,
        load_mvar=float(buses.load_mvar.sum()),
        generation_mw=float(sum(generation)),
        sources=supplied.count("vsource"),
        lines=supplied.count("line"),
        transformers=sum(map(supplied.count, TRANSFORMERS)),
        levels_kv=sorted(set(buses.vn_kv.tolist()), reverse=True),
        violations=violations(
            buses.assign(v_min_pu=layout.v_min_pu, v_max_pu=layout.v_max_pu), loading
        ),
        notes=list(settled.notes),
    )
    return overview, buses


def _loads(settled: Settled, layout: Layout) -> Complexes:
    """Each port's power stands at the watched voltage that is nearest to it."""
    connections = settled.connections
    row_of = {index: row for row, index in enumerate(layout.buses.tolist())}
    load = np.zeros(len(row_of), complex)
    for device in settled.devices:
        for port in device.ports if device.kind == "load" else ():
            if (index := connections.of_ports([port])) is not None:
                load[row_of[connections.shown_at(index)]] -= device.injection / len(device.ports)
    return load
