"""What a DER at every load of a large feeder calls on."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from dso.interval import Interval
from dso.port_proof.region import Region
from feederflex import GridSettings, Study
from grid_model.ports.factors import Factors, elimination_order
from tests import support
from tests.dso.port_proof.plain_opendss import Pair, Plain
from tests.dso.port_proof.seeds import seeds
from tests.dso.port_proof.test_against_opendss import AGREEMENT, Case


@pytest.mark.parametrize("transposed", [False, True])
def test_blocks_solve_as_a_dense_solver_does(transposed):
    rng, size = np.random.default_rng(0), 330
    joined = np.eye(size)
    joined[np.arange(1, size), rng.integers(np.arange(1, size))] = 1
    joined[tuple(rng.integers(size, size=(2, 20)))] = 1
    matrix = sparse.csc_array((joined + joined.T) * rng.normal(size=(size, size)))
    order = elimination_order(matrix)
    solve = Factors(sparse.csc_array(matrix[order][:, order]), order)
    for columns in rng.normal(size=(size, 3)), rng.normal(size=(size, 120)), np.eye(size)[:, :30]:
        expected = np.linalg.solve(matrix.toarray().T if transposed else matrix.toarray(), columns)
        for given in columns, sparse.csr_array(columns):
            assert abs(solve(given, transposed) - expected).max() < 1e-9 * abs(expected).max()


def test_a_sampled_price_bounds_a_cut_closely():
    rng, count = np.random.default_rng(0), 600
    half, normal, rows = rng.random(count), rng.normal(size=count), rng.normal(size=(count, 5))
    level = 0.7 * abs(normal) @ half
    bounds = Region(Interval(-half, half), normal, level).highest(np.arange(count), rows)
    for row, bound in zip(rows.T, bounds, strict=True):
        highest = -linprog(-row, [-normal], [-level], bounds=np.c_[-half, half]).fun
        assert highest - 1e-6 <= bound <= 1.05 * highest


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_a_box_holds_in_opendss_with_no_der_tracked(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("dso.port_proof.cell.TRACKED_WORK", 0)
    for name in "FEW_PORTS", "CHEAP_GAINS", "CHEAP_RATES":
        monkeypatch.setattr(f"dso.port_proof.system.{name}", 0)
    case = Case(seed, tmp_path)
    assert case.box.certified
    assert case.excess(case.sampled(case.box, 100)) <= AGREEMENT
    assert case.excess(case.sampled(case.scaled(2, 2), 10)) > 0


@pytest.mark.slow
def test_the_8500_node_feeder_with_a_der_at_every_load(tmp_path):
    master = support.public_file("ieee/8500-Node/Master.dss")
    limits = {"v_min_pu": 0.9, "v_max_pu": 1.06, "thermal": False}
    study = Study(GridSettings(network=str(master), der="loads", taps="fixed", **limits))
    box = study.capacities()
    assert box.certified

    plain = Plain(f'Set DataPath="{tmp_path}"\nRedirect "{master}"', 1e-8)
    assert len(box.nodes) == plain.circuit.Loads.Count
    buses = {
        bus.Name: [Pair(bus.Name, n, 0, 1e3 * bus.kVBase) for n in bus.Nodes]
        for bus in plain.circuit.Buses
    }
    watched = {pair: pair for pairs in buses.values() for pair in pairs}
    plain.connect([buses[node.bus] for node in box.nodes], watched)

    def excess(p_mw):
        return plain.excess(plain.read(box.nodes, p_mw), 0.9, 1.06).max()

    # A service's name ends in its phase.
    lo, hi = np.array([(node.p_min_mw, node.p_max_mw) for node in box.nodes]).T
    phase = np.array(["abc".index(node.bus[-1]) for node in box.nodes])
    for is_up in product((False, True), repeat=3):
        assert excess(np.where(np.array(is_up)[phase], hi, lo)) <= 0

    # A box that is 3 % larger fails, so this one is near a limit.
    ends = zip(box.nodes, 1.03 * lo, 1.03 * hi, strict=True)
    nodes = tuple(replace(node, p_min_mw=low, p_max_mw=high) for node, low, high in ends)
    found = study.verify(replace(box, nodes=nodes))
    p_mw = np.array([found.dispatch[node.bus] for node in nodes])
    assert excess(p_mw / 1.03) <= 0 < excess(p_mw)
