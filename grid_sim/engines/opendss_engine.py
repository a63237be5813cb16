"""The reference engine for an OpenDSS model: a snapshot for each distinct flow, on two cores."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from feederflex_base.arrays import Complexes, Floats
from grid_model.network import OpenDssNetwork
from grid_model.network.controls import Positions
from grid_model.profiles.profile import Profile
from grid_sim.engines.flows import Flows, Injections
from grid_sim.engines.opendss_solver import Case, Solved, Solver
from grid_sim.engines.opendss_unbalance import Unbalance

FLOWS_REMEMBERED = 4096
VOLTS_REMEMBERED = 1_000_000
FLOWS_WORTH_SHARING = 8
FLOWS_BEFORE_SHARING = 500
"""A second context takes about as long to start as this many flows."""


class OpenDssEngine:
    name = "OpenDSS"

    def __init__(
        self, network: OpenDssNetwork, der_buses: Sequence[int], profile: Profile | None
    ) -> None:
        self._subject = network, der_buses, profile
        self._settled = settled = network.settled
        self._solver = solver = Solver(*self._subject)
        parts = solver.parts, (np.arange(len(solver.owners)), solver.owners)
        self._shares = sparse.csr_array(parts, shape=(len(solver.owners), len(der_buses)))
        """From each DER to its ports."""
        self._der_rows = settled.port_rows(der_buses)
        self._unbalance = Unbalance(settled.wiring)
        self._positions: Positions = ()
        self._known: dict[Case, Solved] = {}
        """A signal beyond the ranges repeats their ends."""
        self._most_known = min(FLOWS_REMEMBERED, VOLTS_REMEMBERED // len(settled.volts))
        self._solved_so_far = 0

    def at(self, positions: Positions) -> Self:
        self._positions = positions
        return self

    def solve(self, injections: Injections, profile_row: int | None) -> Flows:
        cases = [Case(each, profile_row, self._positions) for each in injections.packed()]
        return self.flows(self.solve_each(cases))

    def solve_each(self, cases: Sequence[Case]) -> list[Solved]:
        """The part of the work that controls wait for. Equal cases give the same object."""
        if len(self._known) > self._most_known:
            self._known.clear()
        new = deque(dict.fromkeys(case for case in cases if case not in self._known))
        self._solved_so_far += len(new)
        if len(new) < FLOWS_WORTH_SHARING or self._solved_so_far < FLOWS_BEFORE_SHARING:
            self._work_off(new, self._solver)
        else:
            thread, solver = self._second
            job = thread.submit(self._work_off, new, solver)
            self._work_off(new, self._solver)
            job.result()
        return [self._known[case] for case in cases]

    def flows(self, solved: Sequence[Solved]) -> Flows:
        """The rest of the work, which costs far less for many at once, at whatever positions."""
        settled, volts = self._settled, np.array([each.volts for each in solved])
        by_node = np.ascontiguousarray(volts.T)
        loss_mw, head_p_mw, head_q_mvar = np.array([each.powers for each in solved]).T / 1e3
        shares = _sizes(settled.branches.rows, by_node)
        if changed := self._solver.meters.changed:
            shares[:, changed] = np.abs([each.shares for each in solved])
        return Flows(
            _sizes(settled.voltage_rows, by_node),
            settled.branches.loadings(shares),
            loss_mw,
            head_p_mw,
            head_q_mvar,
            unbalance=self._unbalance.worst(volts),
            der_v_squared=_sizes(self._der_rows, by_node) ** 2 @ self._shares,
            readings=[each.readings for each in solved],
        )

    @cached_property
    def _second(self) -> tuple[ThreadPoolExecutor, Solver]:
        """OpenDSS solves without Python's lock, so a thread is enough to use another core."""
        return ThreadPoolExecutor(1, "opendss"), Solver(*self._subject)

    def _work_off(self, waiting: deque[Case], solver: Solver) -> None:
        while True:
            try:
                case = waiting.popleft()
            except IndexError:
                return
            self._known[case] = solver.solve(case)


def _sizes(rows: sparse.csr_array, by_node: Complexes) -> Floats:
    return np.asarray(np.abs(rows @ by_node).T)
