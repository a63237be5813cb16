"""When the fast engine is used, and when pandapower has the last word."""

import numpy as np
import pandapower as pp
import pytest

from feederflex_base import InputError
from grid_model.limits import Limits
from grid_model.network import load_network
from grid_model.profiles.profile import load_profile
from grid_sim.judge import Judge
from tests.judged_feeders import dispatch, power_for_voltage_mw, quirky_net, single_line
from tests.support import CASES


def slow(source):
    return pytest.param(source, marks=pytest.mark.slow)


@pytest.fixture
def runpp_calls(monkeypatch):
    calls, runpp = [], pp.runpp

    def counted(*arguments, **options):
        calls.append(1)
        return runpp(*arguments, **options)

    monkeypatch.setattr("grid_sim.engines.simulated_net.runpp", counted)
    return calls


def assert_engines_agree(judge, step):
    assert (judge.engine, judge.fallback_reason) == ("power-grid-model", None)
    fast, reference = judge.judge([step])[0], judge.judge_by_pandapower(step)
    assert fast is not reference
    assert fast.voltages_pu == pytest.approx(reference.voltages_pu, abs=1e-9)
    assert fast.loadings == pytest.approx(reference.loadings, abs=1e-8, nan_ok=True)
    for figure in "loss_mw", "head_p_mw", "head_q_mvar":
        assert getattr(fast, figure) == pytest.approx(getattr(reference, figure), abs=1e-7)


@pytest.mark.parametrize(
    "source",
    [
        "ieee37",
        str(CASES / "fork.json"),
        str(CASES / "two_feeders.json"),
        slow(str(CASES / "three_node.json")),
        slow("ieee13"),
        slow("ieee123"),
        slow("pandapower:case33bw"),
        slow("pandapower:create_cigre_network_lv"),
        slow("pandapower:mv_oberrhein"),
        slow("simbench:1-MVLV-urban-all-0-sw"),
    ],
    ids=lambda source: source.rpartition("/")[2],
)
def test_the_fast_engine_is_chosen_and_agrees_with_pandapower(source):
    network = load_network(source)
    buses = network.net.bus.index[network.net.bus.in_service][1:][-100:]
    p_mw, q_mvar = np.random.default_rng(0).uniform(-0.01, 0.01, (2, len(buses)))
    assert_engines_agree(Judge(network, Limits(), buses), dispatch(p_mw, q_mvar, -0.001))


@pytest.mark.slow
def test_the_engines_agree_along_a_simbench_profile():
    network = load_network("simbench:1-MV-rural--0-sw")
    judge = Judge(network, Limits(), [12, 47, 96], profile=load_profile(network, "simbench"))
    for time_s in 43_200.0, 1e7, 0.0:
        assert_engines_agree(judge, dispatch([1.0, -0.5, 2.0], time_s=time_s))


def test_a_network_that_the_fast_engine_gets_wrong_falls_back_with_the_reason(caplog):
    # An uneven T model has unequal shunts at its ends, which a branch of the fast engine lacks.
    net = quirky_net()
    net.trafo["leakage_reactance_ratio_hv"] = net.trafo["leakage_resistance_ratio_hv"] = 0.1
    network = load_network(net)
    judge = Judge(network, Limits(), [60])
    assert judge.engine == "pandapower"
    assert "differs from pandapower by" in judge.fallback_reason
    assert judge.fallback_reason in caplog.text
    assert judge.judge([dispatch(0.1)])[0].converged
    with pytest.raises(InputError, match="differs from pandapower by"):
        Judge(network, Limits(), [60], engine="power-grid-model")


def test_a_network_without_a_solution_falls_back_and_can_still_be_rescued():
    judge = Judge(single_line(50.0), Limits(), [1])
    assert judge.fallback_reason == "a load flow with no DER acting did not converge"
    idle, rescued = judge.judge([dispatch(0.0), dispatch(50.0)])
    assert (idle.converged, rescued.admissible) == (False, True)


def test_pandapower_judges_borderline_and_failed_steps_once_and_no_others(runpp_calls):
    judge = Judge(single_line(), Limits(), [1])
    runpp_calls.clear()
    clear = [dispatch(power_for_voltage_mw(1.05 + by)) for by in (-1e-4, -1e-6, 0, 2e-6)]
    assert [verdict.admissible for verdict in judge.judge(clear)] == [True, True, True, False]
    assert not runpp_calls

    borderline_mw = power_for_voltage_mw(1.05 + 1e-6)
    steps = [dispatch(p_mw, time_s=k) for k in range(200) for p_mw in (borderline_mw, -50.0)]
    verdicts = judge.judge(steps)
    assert verdicts[-2] is judge.judge_by_pandapower(steps[0])
    assert len(runpp_calls) == 2
