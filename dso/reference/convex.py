"""What the convex programs share: the DERs' variables, the objective and the call to Clarabel."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from dso.reference.end import Dispatch, End, UnsolvedError
from grid_model.tree import Floats

Expression = Any
Constraints = list[Any]

_SCALED = {"equilibrate_enable": False, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}
_SHORT_STEPS = {"max_step_fraction": 0.7, "min_switch_step_length": 1e-3}
ATTEMPTS: tuple[dict[str, Any], ...] = (_SCALED, _SCALED | _SHORT_STEPS, {}, _SHORT_STEPS)
"""Our own scaling does better than Clarabel's. Where it stalls on the cones of a logarithm,
shorter steps keep it off their boundary. No attempt loosens the tolerance on feasibility."""


class Ders:
    """Each DER's p and q as variables, within its nameplate and its reactive scheme."""

    def __init__(self, end: End) -> None:
        self.end = end
        self._scaled = cp.Variable(len(end.most_mw))
        self.size = cp.multiply(end.typical_mw, self._scaled)
        self.p = end.sign * self.size
        self.q = cp.multiply(np.nan_to_num(end.q_per_p), self.p)
        self._free_q = np.flatnonzero(np.isnan(end.q_per_p))
        if len(self._free_q):
            self.q += scaled_variable(end.typical_mw * np.isnan(end.q_per_p))

    def maximise(self, network: Constraints) -> Dispatch:
        objective, shares = self._objective()
        constraints = [*network, *shares, *self._held(), *self._inverters()]
        _solve(cp.Problem(cp.Maximize(objective), constraints))
        return self.end.dispatch(self.size.value, self.q.value)

    def _objective(self) -> tuple[Expression, Constraints]:
        end = self.end
        movable = np.flatnonzero(end.movable)
        if not len(movable):
            return cp.Constant(0), []
        scaled, typical = self._scaled[movable], end.typical_mw[movable]
        weights, most = end.weights[movable], end.most_mw[movable] / typical
        if end.problem.objective == "equal":
            share, slope = cp.Variable(nonneg=True), weights / typical / (weights / typical).max()
            return share, [
                scaled == slope * share,
                *at_most(share, np.max(most / slope, keepdims=True)),
            ]
        if end.problem.objective == "log":
            return weights / weights.mean() @ cp.log(scaled), at_most(scaled, most)
        worth = weights * typical
        return worth / worth.max() @ scaled, [scaled >= 0, *at_most(scaled, most)]

    def _held(self) -> Constraints:
        held = np.flatnonzero(~self.end.movable)
        value = (self.end.most_mw / self.end.typical_mw)[held]
        return [self._scaled[held] == value] if len(held) else []

    def _inverters(self) -> Constraints:
        """Where q is a variable: the lowest power factor, and p² + q² ≤ S²."""
        free, reactive = self._free_q, self.end.problem.reactive
        if not len(free):
            return []
        size, q = self.size[free], self.q[free]
        return [
            cp.abs(q) <= reactive.largest_q_per_p * size,
            cp.norm(cp.vstack([size, q]), axis=0) <= reactive.qcon_rating_mva,
        ]


def scaled_variable(typical: Floats) -> Expression:
    return cp.multiply(typical, cp.Variable(len(typical)))


def at_most(expression: Expression, bound: Floats) -> Constraints:
    """expression ≤ bound, wherever the bound is finite."""
    finite = np.flatnonzero(np.isfinite(bound))
    if not len(finite):
        return []
    return [cp.reshape(expression, (len(bound),), order="C")[finite] <= bound[finite]]


def rotated_cone(l: Expression, v: Expression, P: Expression, Q: Expression, scale: Floats) -> Any:
    """l · v ≥ P² + Q² for each entry, where P and Q are about as large as `scale`."""
    l = l / scale**2
    return cp.SOC(l + v, cp.vstack([2 * P / scale, 2 * Q / scale, l - v]), axis=0)


def _solve(program: Any) -> None:
    for settings in ATTEMPTS:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                program.solve(solver=cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            continue
        if program.status == cp.OPTIMAL:
            return
    raise UnsolvedError(f"Clarabel found no optimum (status: {program.status or 'stalled'})")
