"""The judge on three phases, against OpenDSS with DERs that the test writes itself."""

from threading import Barrier

import numpy as np
import pytest

from feederflex_base import InputError
from grid_model.limits import Limits
from grid_model.network import load_network
from grid_model.reducers import reduce_network
from grid_sim.engines import opendss_engine
from grid_sim.engines.opendss_solver import Solver
from grid_sim.judge import Dispatch, Judge
from tests.dss_feeders import loaded, opendss, saved, script, voltages_pu, volts

TEXT = script("Edit Line.main normamps=180\nSet loadmult=0.9 genmult=0.5 year=2")
DERS = "a", "B", "a.1.3"
ANY_VOLTAGE = "vminpu=0 vlowpu=0 vmaxpu=9"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return loaded(tmp_path_factory.mktemp("judged"), TEXT)


@pytest.fixture(scope="module")
def judge(network):
    return Judge(network, Limits(), [network.find_bus(name) for name in DERS])


def dispatch(p_mw, q_mvar=(0, 0, 0), slope=None):
    return Dispatch(0.0, np.array(p_mw, float), np.array(q_mvar, float), slope)


def by_hand(p_mw, q_mvar, slopes=(0, 0, 0)):
    places = "a kv=12.47", f"b.2 phases=1 kv={12.47 / 3**0.5}", "a.1.3 phases=1 kv=12.47"
    lines = []
    for k, (place, p, q, slope) in enumerate(zip(places, p_mw, q_mvar, slopes, strict=True)):
        power = f"kw={-p * 1e3} kvar={-q * 1e3}"
        lines.append(f"New Load.der{k} bus1={place} {power} {ANY_VOLTAGE}")
        lines.append(f"New Load.slope{k} bus1={place} kw=0 kvar={-slope * 1e3} model=2")
    # The multiplier and a year of 2.5 % growth would apply to these loads too.
    scaled = "Load.a.kw=830.25 kvar=276.75\nLoad.b.kw=184.5 kvar=46.125\nSet year=0 loadmult=1"
    return opendss(TEXT, scaled, *lines)


def test_a_verdict_is_that_of_opendss_with_constant_powers(judge):
    p_mw, q_mvar = (1.5, -1.2, 2.0), (-0.3, 0.1, 0.2)
    (verdict,), engine = judge.judge([dispatch(p_mw, q_mvar)]), by_hand(p_mw, q_mvar)
    expected, circuit = voltages_pu(engine), engine.ActiveCircuit
    assert judge.engine == "OpenDSS"
    assert dict(zip(judge.elements.bus_labels, verdict.voltages_pu, strict=True)) == pytest.approx(
        expected, abs=1e-8
    )
    assert verdict.loss_mw == pytest.approx(circuit.Losses[0] / 1e6, abs=1e-7)
    head = verdict.head_p_mw, verdict.head_q_mvar
    assert head == pytest.approx(-circuit.TotalPower / 1e3, abs=1e-6)
    circuit.SetActiveElement("Line.main")
    amps = circuit.ActiveCktElement.CurrentsMagAng[::2].reshape(2, 3).max(axis=0)
    assert verdict.loadings[:3] == pytest.approx(amps / 180, abs=1e-7)
    assert np.isnan(verdict.loadings[3])
    assert (verdict.admissible, verdict.worst) == (False, f"line main, phase {amps.argmax() + 1}")
    circuit.SetActiveBus("a")
    _, positive, negative = circuit.ActiveBus.SeqVoltages
    assert verdict.unbalance == pytest.approx(negative / positive, abs=1e-8)


def test_the_model_and_the_judge_give_a_limit_the_same_name(network, judge):
    model = reduce_network(network, Limits()).feeder()
    (verdict,) = judge.judge([dispatch((0, -0.3, 0), (0, -0.5, 0))])
    assert verdict.worst == "voltage at b.2" == f"voltage at {model.names[-1]}"
    assert set(model.ratings.names) == set(np.array(judge.elements.branch_labels)[:3])


def test_a_volt_var_slope_acts_on_each_ports_own_voltage(judge):
    slopes = np.array([-10.0, -2.0, -5.0])
    (verdict,) = judge.judge([dispatch((1, 0.3, 0), -slopes, slopes)])
    engine = by_hand((1, 0.3, 0), -slopes, slopes)
    assert verdict.voltages_pu == pytest.approx(list(voltages_pu(engine).values()), abs=1e-8)
    across = abs(volts(engine)["a.1"] - volts(engine)["a.3"]) / 12470
    assert verdict.q_mvar[2] == pytest.approx(5 - 5 * across**2, abs=1e-6)


def test_a_verdict_does_not_depend_on_the_steps_before(network, monkeypatch):
    monkeypatch.setattr(opendss_engine, "FLOWS_REMEMBERED", 0)
    judge = Judge(network, Limits(), [network.find_bus(name) for name in DERS])
    step = dispatch((0.4, -0.1, 0.2))
    before = [
        dispatch((0, -500, 0)),
        dispatch((1e300, 0, 0)),
        dispatch((np.nan, 0, 0)),
        dispatch((2, 1, -1), slope=np.full(3, -1.0)),
    ]
    steps = step, *(each for other in before for each in (other, step))
    first, *verdicts = (judge.judge([each])[0] for each in steps)
    assert [verdict.converged for verdict in verdicts[::2]] == [False, False, False, True]
    assert (verdicts[0].excess, verdicts[0].worst) == (np.inf, "the load flow did not converge")
    for verdict in *verdicts[1::2], judge.judge_by_pandapower(step):
        assert verdict.voltages_pu.tolist() == first.voltages_pu.tolist()


def test_two_contexts_solve_each_distinct_flow_once_and_as_one_does(network, judge, monkeypatch):
    steps = [dispatch(p_mw) for p_mw in np.random.default_rng(0).uniform(-1, 1, (40, 3))]
    expected = [judge.judge([step])[0].voltages_pu.tolist() for step in steps]
    solvers, solve, both_work = [], Solver.solve, Barrier(2, timeout=30)

    def counted(solver, case):
        if solver not in solvers:
            both_work.wait()
        solvers.append(solver)
        return solve(solver, case)

    monkeypatch.setattr(Solver, "solve", counted)
    monkeypatch.setattr(opendss_engine, "FLOWS_BEFORE_SHARING", 0)
    shared = Judge(network, Limits(), [network.find_bus(name) for name in DERS])
    verdicts = shared.judge(2 * steps) + shared.judge(steps)
    assert [verdict.voltages_pu.tolist() for verdict in verdicts] == 3 * expected
    assert (len(solvers), len(set(solvers))) == (40, 2)


def test_the_released_name_of_the_reference_means_opendss_here(network):
    assert Judge(network, Limits(), [], engine="pandapower").engine == "OpenDSS"
    with pytest.raises(InputError, match="Only OpenDSS can judge"):
        Judge(network, Limits(), [], engine="power-grid-model")


def test_controls_act_unless_taps_are_fixed_which_the_results_then_say(tmp_path):
    text = script(
        "New Capacitor.c bus1=a kv=12.47 kvar=600\n"
        "New CapControl.c capacitor=c element=Line.main type=voltage ptratio=60 on=110 off=115"
    )
    acting = load_network(saved(tmp_path, text))
    assert [control.name for control in Judge(acting, Limits(), []).controls] == ["CapControl.c"]
    fixed = loaded(tmp_path, text, fixed_taps=True)
    assert "fixed" in reduce_network(fixed, Limits()).feeder().notes[0]
    (verdict,) = Judge(fixed, Limits(), [fixed.find_bus("a")]).judge([dispatch([-9.0], [-5.0])])
    assert verdict.voltages_pu[3] * 120 < 110
    heavy = "New Load.der bus1=a kv=12.47 kw=9000 kvar=5000 vminpu=0 vlowpu=0"
    held = opendss(text, "Solve\nSet controlmode=off", heavy)
    assert held.ActiveCircuit.Capacitors.States.tolist() == [0]
    assert verdict.voltages_pu == pytest.approx(list(voltages_pu(held).values()), abs=1e-8)


def test_other_loads_leave_the_dispatch_of_a_generator_alone(tmp_path):
    peaker = "New Generator.peaker bus1=a kw=2000 dispmode=loadlevel dispvalue=0.9"
    network = loaded(tmp_path, script(f"{peaker}\nSet loadmult=0.5"))
    heavier = network.with_extra_load({network.device_index(1): 0.05 + 0j})
    (verdict,) = Judge(heavier, Limits(), []).judge([dispatch([], [])])
    expected = opendss(script(f"{peaker}\nSet loadmult=0.5\nLoad.b.kw=300 kvar=50"))
    assert verdict.voltages_pu == pytest.approx(list(voltages_pu(expected).values()), abs=1e-8)
