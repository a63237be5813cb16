"""The user's network with the DERs added, and pandapower's load flow on it."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower as pp
from grid_model.network import Network
from grid_model.profile import Profile
from pandapower.pypower.idx_brch import BR_R, BR_X

from feederflex import InputError

# pandapower's Jacobian leaves out voltage-dependent loads, which then take many iterations.
MAX_ITERATIONS = 60
TOLERANCE_MVA = 1e-11
# A network can store options for runpp. These describe the grid; the rest steer the solver.
MODEL_OPTIONS = (
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
    "voltage_depend_loads",
)


class SimulatedNet:
    """Each DER is a static generator and a shunt.

    The shunt draws power in proportion to the squared voltage, which is the volt-VAr curve. So
    Newton's method settles that loop along with the flow, however steep the curve is.
    """

    def __init__(self, network: Network, der_buses: Sequence[int], profile: Profile | None) -> None:
        self.net = net = copy.deepcopy(network.net)
        self.der_buses = [int(bus) for bus in der_buses]
        unknown = sorted(set(self.der_buses) - set(net.bus.index))
        if unknown:
            raise InputError(f"{network.name} has no bus with the index {unknown[0]} for a DER.")
        stored = net.user_pf_options
        net.user_pf_options = {name: stored[name] for name in MODEL_OPTIONS if name in stored}
        self._profile = profile
        self._profile_row: int | None = None
        self._sgens = pp.create_sgens(net, self.der_buses, p_mw=0.0)
        self._shunts = pp.create_shunts(net, self.der_buses, q_mvar=0.0)

        # Converged or not, a first flow leaves pandapower's internal case behind.
        self._options: dict[str, float] = {}
        self.run()
        self._options = {
            # Despite its name, pandapower compares this with a mismatch in per unit.
            "tolerance_mva": max(TOLERANCE_MVA / net.sn_mva, _rounding_floor_pu(self.case)),
            # This is the default, but working it out again takes a third of a small flow's time.
            "init_vm_pu": net._options["init_vm_pu"],
        }

    @property
    def case(self) -> dict[str, Any]:
        """pandapower's bus and branch matrices, in per unit, from the last flow."""
        return dict(self.net._ppc)

    def case_buses(self, buses: Any) -> Any:
        """The rows of the case's bus matrix. Buses that a closed switch joins share one."""
        return self.net._pd2ppc_lookups["bus"][buses]

    def set_profile_row(self, row: int | None) -> None:
        if self._profile is not None and row is not None and row != self._profile_row:
            self._profile.apply(self.net, row)
            self._profile_row = row

    def set_ders(self, p_mw: Any, q_mvar: Any, q_slope_mvar: Any) -> None:
        self.net.sgen.loc[self._sgens, "p_mw"] = p_mw
        self.net.sgen.loc[self._sgens, "q_mvar"] = q_mvar
        self.net.shunt.loc[self._shunts, "q_mvar"] = -q_slope_mvar

    def run(self) -> bool:
        """Say whether the flow converged. The result tables mean nothing unless it did."""
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                pp.runpp(
                    self.net,
                    max_iteration=MAX_ITERATIONS,
                    numba=False,
                    lightsim2grid=False,
                    **self._options,
                )
        except pp.LoadflowNotConverged:
            return False
        return True


def _rounding_floor_pu(case: dict[str, Any]) -> float:
    """Rounding leaves a mismatch in proportion to the largest admittance."""
    branch = case["branch"].real
    impedances = np.hypot(branch[:, BR_R], branch[:, BR_X])
    return float(32 * np.finfo(float).eps / impedances[impedances > 0].min(initial=1.0))
