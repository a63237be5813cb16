"""The short cuts of the search on large feeders, forced on small ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from dso.capacities import box_of
from dso.formulation import Effort
from dso.interval import Interval
from dso.methods import compute_capacities
from dso.proof.enclosure import tight_rise, voltage_rise
from dso.proof.prover import TreeProver
from dso.search.allocation import allocate_most
from dso.slopes import Slopes
from grid_model.distflow.flow import solve_flow
from tests.reference_feeders import corner_excess, random_problem


def problem_and_box(seed, scheme):
    problem = random_problem(seed, "log", scheme)
    return problem, box_of(problem.nodes, compute_capacities(problem).nodes)


@pytest.mark.parametrize("seed", range(2))
def test_limits_that_were_put_off_still_hold(seed, monkeypatch):
    problem = random_problem(seed, "log", "upf")
    plain = compute_capacities(problem)
    monkeypatch.setattr(TreeProver, "leaders", lambda _, chosen, whole=False: chosen & False)
    found = compute_capacities(problem)
    assert max(corner_excess(problem, found, end) for end in ("p_min_mw", "p_max_mw")) <= 0
    assert (found.p_min_mw, found.p_max_mw) == pytest.approx(
        (plain.p_min_mw, plain.p_max_mw), rel=0.02
    )


def test_only_a_box_inside_with_the_same_rule_and_feeder_inherits_bounds():
    problem, box = problem_and_box(0, "upf")
    wider = TreeProver(problem.feeder, box)
    every = np.ones(len(wider.targets), dtype=bool)
    wider.refine(every, lambda worst, _: worst + 1e-6, 1e-6 * every, Effort(8, 0))

    def inherits(other, feeder=problem.feeder):
        prover = TreeProver(feeder, other)
        before = prover.bound.copy()
        prover.inherit(wider)
        return bool(np.any(prover.bound < before))

    assert inherits(replace(box, p=box.p.times(0.9999)))
    assert not inherits(replace(box, p=Interval(box.p.lo, box.p.hi + 1e-6)))
    assert not inherits(replace(box, p=Interval(box.p.lo - 1e-6, box.p.hi)))
    assert not inherits(replace(box, q_per_p=box.q_per_p + 1e-3))
    assert not inherits(box, replace(problem.feeder, r=1.001 * problem.feeder.r))


@pytest.mark.parametrize("scheme", ["lag", "lead"])
def test_the_tight_rise_holds_every_flow(scheme):
    problem, box = problem_and_box(1, scheme)
    feeder, tree, rng = problem.feeder, problem.feeder.tree, np.random.default_rng(0)
    box = replace(box, q_per_p=box.q_per_p * np.where(np.arange(len(box.nodes)) == 1, 0.5, 1))
    prover = TreeProver(feeder, box)
    region, known = prover.region, prover.enclosure
    rise = tight_rise(region, known.flow, known.v, known.l)
    assert scheme == "lead" or np.any(rise.width < voltage_rise(region, known.flow, known.l).width)
    for _ in range(50):
        p = box.p.lo + rng.integers(0, 2, len(box.nodes)) * box.p.width
        v = solve_flow(feeder, *(tree.by_node(box.nodes, s) for s in (p, box.q_per_p * p))).v
        real = np.where(tree.is_root, 0, v - v[tree.parent])
        assert rise.nearest(real) == pytest.approx(real, abs=1e-10)


def test_many_ends_come_near_the_total_of_a_linear_program():
    rng, count = np.random.default_rng(0), 600
    rows = np.kron(np.eye(count // 10), np.ones(10)) * rng.uniform(1, 5, count)
    cap, weights = np.full(count, 0.2), rng.uniform(0.5, 2, count)
    best = -linprog(-weights, rows, np.ones(len(rows)), bounds=(0, 0.2)).fun
    sizes = allocate_most(Slopes.of(rows, np.arange(count // 2)), cap, weights, 1e-4)
    assert (rows @ sizes).max() <= 1 + 1e-9
    assert weights @ sizes > 0.97 * best
