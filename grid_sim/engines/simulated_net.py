"""The user's network with the DERs added, and pandapower's load flow on it."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.create import create_sgens, create_shunts
from pandapower.pypower.idx_brch import BR_R, BR_X
from pandapower.run import runpp

from feederflex_base import InputError
from grid_model.network import PandapowerNetwork
from grid_model.pandapower_net.solvable import Solvable
from grid_model.pandapower_net.starting_point import no_load_start
from grid_model.profiles.profile import Profile

# pandapower's Jacobian leaves out voltage-dependent loads, which then take many iterations.
MAX_ITERATIONS = 60
TOLERANCE_MVA = 1e-11
# Beside a tiny impedance, rounding decides how far a flow converges. The tighter one goes first.
ROUNDING_ALLOWANCES = 1, 32


class SimulatedNet:
    """Each DER is a static generator and a shunt.

    The shunt draws power in proportion to the squared voltage, which is the volt-VAr curve. So
    Newton's method settles that loop along with the flow, however steep the curve is.
    """

    def __init__(
        self, network: PandapowerNetwork, der_buses: Sequence[int], profile: Profile | None
    ) -> None:
        net = copy.deepcopy(network.net)
        for bus in der_buses:
            if bus not in net.bus.index:
                raise InputError(f"{network.name} has no bus with the index {bus} for a DER.")
            if not net.bus.in_service[bus]:
                raise InputError(
                    f"{network.name}: no source supplies bus {network.label(bus)}, so it cannot "
                    "host a DER. Connect it, or choose another bus."
                )
        self._profile = profile
        self._profile_row: int | None = None

        self.der_buses = [int(bus) for bus in der_buses]
        self._sgens = create_sgens(net, self.der_buses, p_mw=0.0)
        # By default, pandapower can give a shunt the rated voltage of another's bus.
        rated_kv = net.bus.vn_kv[self.der_buses].to_numpy()
        self._shunts = create_shunts(net, self.der_buses, q_mvar=0.0, vn_kv=rated_kv)
        # It is made with the DERs in place, so they keep their power beside any load.
        self.solvable = Solvable(net, network.elements, network.name)
        self.net = net = self.solvable.net

        # Converged or not, a flow leaves pandapower's internal case behind.
        self._tolerances_pu = [1e-8]
        self._start: dict[str, Any] = {}
        self.run()
        tight_pu, rounding_pu = TOLERANCE_MVA / net.sn_mva, _rounding_pu(self.case)
        self._tolerances_pu = sorted({max(tight_pu, k * rounding_pu) for k in ROUNDING_ALLOWANCES})
        self._start = no_load_start(net)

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
        return self.solvable.generators.settle(lambda: any(map(self._run_to, self._tolerances_pu)))

    def _run_to(self, tolerance_pu: float) -> bool:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                runpp(
                    self.net,
                    max_iteration=MAX_ITERATIONS,
                    numba=False,
                    lightsim2grid=False,
                    # Despite its name, pandapower compares this with a mismatch in per unit.
                    tolerance_mva=tolerance_pu,
                    **self._start,
                )
        except LoadflowNotConverged:
            return False
        return True


def _rounding_pu(case: dict[str, Any]) -> float:
    """Rounding leaves a mismatch in proportion to the largest admittance."""
    branch = case["branch"].real
    impedances = np.hypot(branch[:, BR_R], branch[:, BR_X])
    return float(np.finfo(float).eps / impedances[impedances > 0].min(initial=1.0))
