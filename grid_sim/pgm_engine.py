"""The fast engine: power-grid-model, a whole batch in one call."""

from typing import Any

import numpy as np
from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
from pandapower.pypower import idx_bus
from power_grid_model import ComponentType, DatasetType, initialize_array

from grid_sim.elements import Elements
from grid_sim.flows import Flows, Indices, Injections
from grid_sim.pgm_model import MEGA, RATED_V, convert
from grid_sim.simulated_net import SimulatedNet
from grid_sim.verdict import Floats

# Newton's method converges quadratically: a last step this small leaves only rounding.
TOLERANCE_PU = 1e-9
MAX_ITERATIONS = 30
# Whole rows cost less than columns, for each of which a call registers a buffer.
OUTPUTS = {ComponentType.node, ComponentType.generic_branch}


class PowerGridModelEngine:
    name = "power-grid-model"

    def __init__(self, simulated: SimulatedNet, elements: Elements) -> None:
        self._simulated = simulated
        simulated.set_ders(0.0, 0.0, 0.0)
        simulated.run()
        self._case = simulated.case
        self._converted = converted = convert(simulated)
        self._bus_nodes = simulated.case_buses(elements.buses)
        self._der_nodes = simulated.case_buses(simulated.der_buses)
        self._branches, present = self._model_branches(elements)
        base_kv = self._case["bus"][converted.branch_nodes[self._branches], idx_bus.BASE_KV]
        ka_per_ampere = RATED_V / MEGA / base_kv
        self._loadings_per_ampere = present[:, None] * ka_per_ampere / elements.ratings_ka
        self._profile_row: int | None = None
        self._demand_mva = self._update_loads()

    def solve(self, injections: Injections, profile_row: int | None) -> Flows:
        if profile_row != self._profile_row:
            self._simulated.set_profile_row(profile_row)
            self._demand_mva = self._update_loads()
            self._profile_row = profile_row
        model = self._converted.model
        output: Any = model.calculate_power_flow(
            error_tolerance=TOLERANCE_PU,
            max_iterations=MAX_ITERATIONS,
            update_data=self._generator_update(injections),
            output_component_types=OUTPUTS,
            continue_on_batch_error=True,
        )
        voltages_pu, branch = (
            output[ComponentType.node]["u_pu"],
            output[ComponentType.generic_branch],
        )
        # To power-grid-model, NaN in an update means "leave as it is".
        failed = ~injections.finite()
        if model.batch_error is not None:
            failed[model.batch_error.failed_scenarios] = True
        if failed.any():
            voltages_pu[failed] = np.nan
            for column in ("p_from", "p_to", "q_from", "q_to", "i_from", "i_to"):
                branch[column][failed] = np.nan
        return Flows(
            voltages_pu.take(self._bus_nodes, axis=1),
            np.maximum(self._loadings(branch["i_from"], 0), self._loadings(branch["i_to"], 1)),
            (branch["p_from"] + branch["p_to"]).sum(axis=1) / MEGA,
            *self._head(voltages_pu, branch, injections),
        )

    def _model_branches(self, elements: Elements) -> tuple[Indices, Any]:
        """Each element's position in the model's branches, and whether it has one."""
        net = self._simulated.net
        positions = np.full(len(self._case["branch"]), -1)
        positions[self._converted.case_branches] = np.arange(len(self._converted.case_branches))
        found = []
        for table, rows in elements.branches.items():
            if table in ("line", "trafo") and len(rows):
                first, _ = net._pd2ppc_lookups["branch"][table]
                found.append(positions[first + net[table].index.get_indexer(rows)])
            else:
                found.append(np.full(len(rows), -1))
        branches = np.concatenate(found)
        return np.maximum(branches, 0), branches >= 0

    def _update_loads(self) -> Floats:
        """Have pandapower sum what each bus draws, and hand that to the model."""
        self._simulated.set_ders(0.0, 0.0, 0.0)
        _calc_pq_elements_and_add_on_ppc(self._simulated.net, self._case)
        demand_mva: Floats = self._case["bus"][:, [idx_bus.PD, idx_bus.QD]]
        terms = self._converted.load_terms
        update = initialize_array(DatasetType.update, ComponentType.sym_load, len(terms.nodes))
        update["id"] = self._converted.load_ids
        update["p_specified"] = demand_mva[terms.nodes, 0] * terms.p_shares * MEGA
        update["q_specified"] = demand_mva[terms.nodes, 1] * terms.q_shares * MEGA
        self._converted.model.update(update_data={ComponentType.sym_load: update})
        return demand_mva

    def _generator_update(self, injections: Injections) -> Any:
        terms, slopes = self._converted.der_terms, injections.q_slope_mvar
        p_mw = np.hstack([injections.p_mw[:, terms.owners] * terms.p_shares, np.zeros_like(slopes)])
        q_mvar = np.hstack([injections.q_mvar[:, terms.owners] * terms.q_shares, slopes])
        update = initialize_array(DatasetType.update, ComponentType.sym_gen, p_mw.shape)
        update["p_specified"], update["q_specified"] = p_mw * MEGA, q_mvar * MEGA
        return {ComponentType.sym_gen: update}

    def _loadings(self, amperes: Floats, end: int) -> Floats:
        return amperes.take(self._branches, axis=1) * self._loadings_per_ampere[:, end]

    def _head(
        self, voltages_pu: Floats, branch: Any, injections: Injections
    ) -> tuple[Floats, Floats]:
        """Sum what leaves the source buses: a stiff source's own output is lost in rounding."""
        p_mw, q_mvar = np.zeros((2, len(injections)))
        for node in self._converted.source_nodes:
            for end, side in enumerate(("from", "to")):
                leaving = self._converted.branch_nodes[:, end] == node
                p_mw += _row_sums(branch[f"p_{side}"], leaving) / MEGA
                q_mvar += _row_sums(branch[f"q_{side}"], leaving) / MEGA
            ders, squared = self._der_nodes == node, voltages_pu[:, node] ** 2
            conductance, susceptance = self._case["bus"][node, [idx_bus.GS, idx_bus.BS]]
            susceptance = susceptance + _row_sums(injections.q_slope_mvar, ders)
            demand_p_mw, demand_q_mvar = self._demand_mva[node]
            p_mw += demand_p_mw - _row_sums(injections.p_mw, ders) + conductance * squared
            q_mvar += demand_q_mvar - _row_sums(injections.q_mvar, ders) - susceptance * squared
        return p_mw, q_mvar


def _row_sums(values: Floats, columns: Any) -> Floats:
    """Unlike indexing, `compress` keeps rows contiguous, so they round alike in any batch."""
    return np.asarray(values.compress(columns, axis=1).sum(axis=1))
