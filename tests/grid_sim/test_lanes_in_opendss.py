"""Controls in the judge, against OpenDSS's own time mode at steps of one second."""

import numpy as np
import pytest

from feederflex_base import InputError
from grid_model.limits import Limits
from grid_model.network import Switching, load_network
from grid_sim.judge import Dispatch, Judge, Lanes, judge_sequence
from tests.dss_feeders import opendss, saved
from tests.regulated import FEEDER, REGULATOR, PlainOpenDss

START_S, STEP_S, STEPS = 3600, 6, 70
BANK = "New Capacitor.c bus1=end kv=12.47 kvar=600"
SWITCH = "New CapControl.c capacitor=c element=Line.main delay=7 delayoff=4 deadtime=25"
BY_VOLTAGE = f"{SWITCH} terminal=2 type=voltage"
BY_KVAR = f"{SWITCH} type=kvar on=400 off=-300"
REVERSE = "revthreshold=200 revdelay=20 revvreg=121 revband=3 revr=1 revx=2"
CASES = {
    "compensated": f"{REGULATOR} r=3 x=6 ptphase=2",
    "highest phase": f"{REGULATOR} r=3 x=6 ptphase=max delay=9 tapdelay=5",
    "lowest phase, by impedance": f"{REGULATOR} ldc_z=6 ptphase=min",
    "no delay between steps": f"{REGULATOR} r=3 x=6 tapdelay=0",
    "limits": f"Transformer.reg.wdg=2 mintap=0.98 maxtap=1.02 numtaps=4\n{REGULATOR} r=5 x=9",
    "tap on the other winding": f"{REGULATOR} r=3 x=6 tapwinding=1",
    "remote bus and limit": f"{REGULATOR} bus=end.2 vreg=116 vlimit=125",
    "delta": f"Transformer.reg.conns=[wye delta]\n{REGULATOR} ptratio=104 r=3 x=6\n"
    "New Transformer.earth buses=[out x] conns=[wye delta] kvs=[12.47 12.47] kvas=[5000 5000]",
    "autotransformer": "Disable Line.head\nNew AutoTrans.up buses=[high in] conns=[s w] xhx=3 "
    "kvs=[24.94 12.47] kvas=[9000 9000]\nVsource.source.bus1=high basekv=24.94\n"
    f"Set VoltageBases=[24.94 12.47]\nCalcVoltageBases\n{REGULATOR} transformer=up",
    "reversible": f"{REGULATOR} r=3 x=6 reversible=yes {REVERSE}",
    "neutral in reverse": f"{REGULATOR} r=3 x=6 reversible=yes revneutral=yes {REVERSE}",
    "cogeneration": f"{REGULATOR} r=3 x=6 cogen=yes {REVERSE}",
    "voltage": f"{BANK}\n{BY_VOLTAGE} ptratio=60 on=116 off=121 ptphase=avg",
    "delta bank": f"{BANK} conn=delta\n{BY_VOLTAGE} ptratio=104 on=116 off=121 ptphase=3",
    "steps by kvar": f"{BANK} numsteps=3\n{BY_KVAR}",
    "override": f"{BANK}\n{BY_KVAR} voltoverride=yes vmin=116 vmax=121 vbus=end ptphase=2",
    "current": f"{BANK}\n{SWITCH} terminal=2 type=current ctratio=2 on=50 off=35 ctphase=2",
    "top current": f"{BANK}\n{SWITCH} terminal=2 type=current ctratio=2 on=50 off=35 ctphase=max",
    "power factor": f"{BANK} numsteps=2\n{SWITCH} type=pf on=0.9 off=-0.98",
    "power factor, type last": f"{BANK}\n{SWITCH} on=0.6 off=-0.6 type=pf",
    "time": f"{BANK}\n{SWITCH} type=time on=1.02 off=1.07",
    "both": f"{REGULATOR} r=3 x=6\n{BANK}\n{BY_VOLTAGE} ptratio=60 on=120 off=124",
}


def judged(folder, text, **limits):
    network = load_network(saved(folder, FEEDER + text))
    return Judge(network, Limits(**limits), [network.find_bus("end")])


def dispatches(seed=0):
    """Each level holds for a while, which is often shorter than a delay."""
    random = np.random.default_rng(seed)
    levels = random.uniform([-1.5, -1], [3.5, 1.5], (STEPS, 2))
    powers = levels.repeat(random.integers(1, 9, STEPS), axis=0)[:STEPS]
    return [Dispatch(START_S + k * STEP_S, pq[:1], pq[1:]) for k, pq in enumerate(powers)]


def plain(text):
    return PlainOpenDss(opendss(FEEDER + text), [[(f"end.{k}.0", 7.2) for k in (1, 2, 3)]])


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case != "both")) for case in CASES]
)
def test_each_step_meets_the_positions_that_opendss_has_then(case, tmp_path):
    # This one's travel would outlast the usual delay, and bring on OpenDSS's double steps.
    text = CASES[case] + " delay=24" * (case == "compensated")
    judge, tool = judged(tmp_path, text), plain(text)
    tool.start_clock(START_S)
    steps, seen = Lanes(judge, 1).judge(dispatches()), []
    for dispatch, verdict, operations in steps:
        seen.append(tuple(tool.position(control.name) for control in judge.controls))
        assert dispatch.positions == seen[-1], dispatch.time_s
        voltages_pu = tool.arrive(dispatch.p_mw, dispatch.q_mvar)
        by_name = dict(zip(tool.circuit.AllNodeNames, voltages_pu, strict=True))
        ours = dict(zip(judge.elements.bus_labels, verdict.voltages_pu, strict=True))
        assert ours["end.2"] == pytest.approx(by_name["end.2"], abs=1e-7)
        tool.circuit.SetActiveElement("Transformer.reg")
        amps = np.abs(tool.circuit.ActiveCktElement.Currents.view(complex))[[0, 4]].max()
        loading = verdict.loadings[judge.elements.branch_labels.index("transformer reg, phase 1")]
        assert loading == pytest.approx(amps / (6000 / 12.47 / 3**0.5), abs=1e-6)
        assert (np.array(operations) >= np.abs(np.diff(seen, axis=0)).sum(axis=0)).all()
        for _ in range(STEP_S):
            tool.solution.Solve()
    assert min(steps[-1].operations) >= 2


def test_inverse_time_shortens_the_delay_as_in_opendss(tmp_path):
    text = f"{REGULATOR} r=3 x=6 delay=60 inversetime=yes"
    judge, tool = judged(tmp_path, text), plain(text)
    steps = [Dispatch(second, np.array([2.5]), np.zeros(1)) for second in range(40)]
    ours = [step.dispatch.positions[0] for step in Lanes(judge, 1).judge(steps)]
    tool.start_clock(0)
    tool.dispatch([2.5], [0])
    theirs = [tool.solution.Solve() or tool.position("RegControl.reg") for _ in steps]
    assert ours == theirs
    assert ours[0] > ours[-1]


def test_a_reversal_in_mid_travel_brings_no_double_step_as_it_does_in_opendss(tmp_path):
    judge, tool = judged(tmp_path, CASES["compensated"]), plain(CASES["compensated"])
    powers = [-1.0] * 18 + [5.0] * 30
    steps = [Dispatch(second, np.array([p_mw]), np.zeros(1)) for second, p_mw in enumerate(powers)]
    ours = [step.dispatch.positions[0] for step in Lanes(judge, 1).judge(steps)]
    tool.start_clock(0)
    theirs = []
    for step in steps:
        theirs.append(tool.position("RegControl.reg"))
        tool.dispatch(step.p_mw, step.q_mvar)
        tool.solution.Solve()
    assert (np.abs(np.diff(ours)).max(), np.abs(np.diff(theirs)).max()) == (1, 2)
    assert ours[:34] == theirs[:34]


def test_results_are_the_same_in_any_batches_and_beside_any_lane(tmp_path):
    judge = judged(tmp_path, CASES["both"], no_worse=True)
    first, second = dispatches(1)[:30], dispatches(2)[:30]
    mixed = [dispatch for pair in zip(first, second, strict=True) for dispatch in pair]

    def figures(steps):
        return [
            (d.positions, v.voltages_pu.tobytes(), v.loadings.tobytes(), n) for d, v, n in steps
        ]

    whole, lanes = figures(Lanes(judge, 2).judge(mixed)), Lanes(judge, 2)
    assert figures(s for k in range(0, 60, 2) for s in lanes.judge(mixed[k : k + 2])) == whole
    assert figures(Lanes(judged(tmp_path, CASES["both"]), 1).judge(second)) == whole[1::2]
    assert whole[-1][0] != whole[-2][0]


@pytest.mark.parametrize("case", ["delta", "limits", "tap on the other winding"])
def test_a_tap_gives_the_same_bits_from_wherever_it_comes(case, tmp_path):
    network = load_network(saved(tmp_path, FEEDER + CASES[case]))
    (control,), buses = network.controls, [network.find_bus("end")]

    def figures(judge, position):
        (verdict,) = judge.judge([Dispatch(0.0, np.ones(1), np.ones(1), positions=(position,))])
        return verdict.voltages_pu.tobytes(), verdict.loadings.tobytes(), verdict.readings

    travelled, seen = Judge(network, Limits(), buses), set()
    for position in 0.0, 1.0, control.highest, control.highest + 1, -1.0, control.lowest:
        ours = figures(travelled, position)
        assert ours == figures(Judge(network, Limits(), buses), position)
        seen.add(ours[0])
    assert len(seen) == 6


def test_a_sequence_shows_what_no_single_dispatch_does(tmp_path):
    judge = judged(tmp_path, CASES["compensated"], v_min_pu=0.9, v_max_pu=1.09)
    imports, exports = (Dispatch(0, np.array([p_mw]), np.zeros(1)) for p_mw in (-2.0, 3.0))
    assert all(verdict.admissible for verdict in judge.judge([imports, exports]))
    before, after = judge_sequence(judge, [imports, exports])
    assert after.dispatch.positions > before.dispatch.positions
    assert after.verdict.worst.startswith("voltage at end")
    assert not after.verdict.admissible


def test_no_worse_does_not_excuse_a_tap_that_the_ders_have_moved(tmp_path):
    judge = judged(tmp_path, CASES["compensated"], v_max_pu=1.02, no_worse=True)
    powers = [0.0] + [-1.0] * 10 + [0.0]
    steps = [Dispatch(10 * k, np.array([p_mw]), np.zeros(1)) for k, p_mw in enumerate(powers)]
    first, *_, last = (step.verdict for step in Lanes(judge, 1).judge(steps))
    assert first.admissible
    assert first.v_max_pu > 1.02
    assert not last.admissible


def test_controls_that_the_file_switches_off_stand_still_with_a_note(tmp_path):
    network = load_network(saved(tmp_path, f"{FEEDER}{REGULATOR}\nSet ControlMode=Off"))
    assert network.controls == ()
    assert any("ControlMode=Off" in note for note in network.notes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{REGULATOR}\n{REGULATOR.replace('.reg ', '.twin ')}", "as another control does"),
        (f"{BANK}\n{BY_KVAR} element=Load.end", "no plain branch"),
        (f"{BANK} numsteps=3 states=[1 0 1]\n{SWITCH} type=kvar on=9000 off=-9000", "out of order"),
    ],
)
def test_a_control_without_a_rule_is_refused_unless_taps_are_fixed(text, expected, tmp_path):
    with pytest.raises(InputError, match=f"{expected}.*--taps fixed"):
        judged(tmp_path, text)
    network = load_network(saved(tmp_path, FEEDER + text), Switching(fixed_taps=True))
    assert Judge(network, Limits(), []).controls == ()
