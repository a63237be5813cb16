"""Ranges at the connection point. Each is judged by pandapower or OpenDSS alone."""

import copy
import csv
import json
from itertools import pairwise, product

import numpy as np
import pandapower as pp
import pytest

from feederflex import GridSettings, InputError, Study, load_scenario
from feederflex.scenario.setups.dso import dso_setup
from tests.acting_opendss import REGULATOR, Acting, assert_holds, small_feeder
from tests.dss_feeders import opendss

TOLERANCE = 1e-6
SITES = "a,b,c"
OWN_MW = {"a": -0.3, "b": 0.15, "c": 0.0}


def street(meshed=False, z_percent=0):
    """source ── a ── b ── c ── d.  a draws, b feeds in, c has nothing, and d is no site."""
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, 11, name=name) for name in ("source", *"abcd")]
    pp.create_ext_grid(net, buses[0])
    for ends in [*pairwise(buses), *[(buses[0], buses[3])] * meshed]:
        pp.create_line_from_parameters(net, *ends, 2, 0.6, 0.3, 0, 0.15)
    pp.create_load(net, 1, 0.5, 0.2, scaling=0.5, const_z_p_percent=z_percent, name="shop")
    pp.create_storage(net, 1, 0.05, 1)
    pp.create_load(net, 2, 0.1, 0.05, name="house")
    pp.create_sgen(net, 2, 0.25, -0.02, name="roof")
    pp.create_load(net, 4, 0.2, 0.1, name="farm")
    return net


def envelopes(net, interval=0, **settings):
    settings = GridSettings(**{"at": "connection", "der": SITES} | settings)
    return Study(settings, net).capacities(interval)


def excess_at(net, dispatch, v_min=0.95):
    """With each site's own active power replaced."""
    net = copy.deepcopy(net)
    buses = [int(net.bus.index[net.bus.name == name][0]) for name in dispatch]
    for table in net.load, net.sgen, net.storage, net.gen:
        table.loc[table.bus.isin(buses), "p_mw"] = 0.0
    pp.create_sgens(net, buses, list(dispatch.values()))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    v = net.res_bus.vm_pu
    return max(v_min - v.min(), v.max() - 1.05, net.res_line.loading_percent.max() / 100 - 1)


def corners(nodes):
    for ends in product(*((node.p_min_mw, node.p_max_mw) for node in nodes)):
        yield dict(zip((node.bus for node in nodes), ends, strict=True))


@pytest.fixture
def feeder(tmp_path):
    pp.to_json(street(), path := tmp_path / "street.json")
    return path


@pytest.mark.parametrize("meshed", [False, True])
def test_envelopes_hold_each_sites_own_power_and_reach_the_limits(meshed):
    net = street(meshed)
    found = envelopes(net)
    assert (found.certified, found.at) == (True, "connection")
    for node in found.nodes:
        assert node.p_min_mw < min(0, OWN_MW[node.bus]) <= max(0, OWN_MW[node.bus]) < node.p_max_mw
    assert -0.01 < max(excess_at(net, corner) for corner in corners(found.nodes)) <= TOLERANCE


def test_equal_shares_are_of_the_room_beyond_the_forecast():
    nodes = envelopes(street(), objective="equal").nodes
    imports = [min(0, OWN_MW[node.bus]) - node.p_min_mw for node in nodes]
    exports = [node.p_max_mw - max(0, OWN_MW[node.bus]) for node in nodes]
    assert imports == pytest.approx([imports[0]] * 3, abs=2e-6)
    assert exports == pytest.approx([exports[0]] * 3, abs=2e-6)
    assert min(imports + exports) > 0.1


def only_the_floor(tmp_path):
    (path := tmp_path / "sites.csv").write_text("bus,rating_kw\na,0\nb,0\nc,20\n")
    return str(path)


def ends(capacities):
    return [end for node in capacities.nodes for end in (node.p_min_mw, node.p_max_mw)]


def test_a_rating_bounds_the_range_but_never_cuts_off_the_forecast(tmp_path):
    found = envelopes(street(), der=only_the_floor(tmp_path))
    assert ends(found) == [-0.3, 0, 0, 0.15, -0.02, 0.02]


@pytest.mark.slow
def test_the_span_has_the_margin_every_row_and_every_voltage(tmp_path):
    der, profile = only_the_floor(tmp_path), tmp_path / "day.csv"
    profile.write_text("time_s,load,sgen\n0,1,1\n450,2,0\n900,0,1\n")
    found = envelopes(street(), der=der, load_margin=0.2)
    assert ends(found)[:4] == pytest.approx([-0.35, 0, 0, 0.17], abs=1e-9)
    found = envelopes(street(), der=der, profile=str(profile))
    assert ends(found)[:4] == pytest.approx([-0.55, 0, -0.2, 0.15], abs=1e-9)
    found = envelopes(street(), 1, der=der, profile=str(profile))
    assert ends(found)[:4] == pytest.approx([-0.05, 0, 0, 0.25], abs=1e-9)
    found = envelopes(street(z_percent=100), der=der)
    assert ends(found)[0] == pytest.approx(-0.25 * 1.05**2 - 0.05, abs=1e-6)


@pytest.mark.slow
def test_under_a_profile_the_other_loads_and_all_reactive_power_follow_it(tmp_path):
    (profile := tmp_path / "day.csv").write_text("time_s,load\n0,1\n900,1.8\n")
    nodes, net = envelopes(street(), 1, profile=str(profile)).nodes, street()
    net.load[["p_mw", "q_mvar"]] *= 1.8
    assert -0.01 < max(excess_at(net, corner) for corner in corners(nodes)) <= TOLERANCE


@pytest.mark.slow
def test_a_load_on_a_fused_bus_is_not_the_sites_own(tmp_path):
    net = street()
    pp.create_switch(net, 3, twin := pp.create_bus(net, 11, name="twin"), "b")
    pp.create_load(net, twin, 0.3)
    assert ends(envelopes(net, der=only_the_floor(tmp_path)))[4:] == [-0.02, 0.02]
    worst = max(excess_at(net, corner) for corner in corners(envelopes(net).nodes))
    assert -0.01 < worst <= TOLERANCE


@pytest.mark.slow
def test_a_motor_keeps_its_reactive_power_and_a_generator_its_voltage(tmp_path):
    net, plain = street(), street()
    pp.create_motor(net, 3, 0.08, 0.8)
    pp.create_load(plain, 3, 0.08, 0.06)
    for each in net, plain:
        pp.create_gen(each, 2, 0.1, vm_pu=0.995, min_q_mvar=-5, max_q_mvar=5)
    found = envelopes(net, der=only_the_floor(tmp_path))
    assert ends(found)[2:] == pytest.approx([0, 0.25, -0.08, 0.02], abs=1e-9)
    assert max(excess_at(plain, corner) for corner in corners(found.nodes)) <= TOLERANCE


def test_a_feeder_that_needs_its_sites_own_power_gets_no_envelopes():
    net = street()
    net.load.loc[2, "p_mw"], net.sgen.loc[0, "p_mw"] = 1.2, 1.0
    assert Study(GridSettings(der=SITES), net).capacities().certified
    for no_worse in False, True:
        with pytest.raises(InputError, match=r"(?s)between zero and its own forecast.*--v-min 0"):
            envelopes(net, no_worse=no_worse)


@pytest.mark.slow
def test_no_worse_holds_todays_value_and_not_that_of_the_sites_at_zero(cli, tmp_path):
    net = street()
    net.sgen.loc[0, "p_mw"], net.load.loc[2, "p_mw"] = 0.0, 1.0
    pp.runpp(today := copy.deepcopy(net), numba=False, tolerance_mva=1e-10)
    lowest = today.res_bus.vm_pu.min()
    assert lowest < 0.95
    nodes = envelopes(net, no_worse=True).nodes
    assert [node.p_min_mw for node in nodes] == pytest.approx([-0.3, -0.1, 0], abs=1e-4)
    assert min(node.p_max_mw for node in nodes) > 0.1
    assert max(excess_at(net, corner, lowest) for corner in corners(nodes)) <= TOLERANCE

    pp.to_json(net, path := tmp_path / "low.json")
    (limits := tmp_path / "limits.csv").write_text("bus,import_kw,export_kw\na,300,0\nb,100,0\n")
    assert cli("verify", path, limits, "--no-worse").code == 0
    limits.write_text("bus,import_kw,export_kw\na,300,0\nb,150,0\n")
    found = cli("verify", path, limits, "--no-worse", "--json").json
    assert found["excess"] == pytest.approx(excess_at(net, found["dispatch"], lowest), abs=1e-7)


@pytest.mark.parametrize("name", ["limits.json", "limits.csv"])
def test_a_file_says_which_kind_it_holds(cli, feeder, tmp_path, name):
    out = tmp_path / name
    assert cli("capacity", feeder, "--der", SITES, "--at", "connection", "--out", out).code == 0
    if name.endswith("json"):
        content = json.loads(out.read_text())
        assert (content["format_version"], content["at"]) == (2, "connection")
    else:
        assert {row["at"] for row in csv.DictReader(out.open())} == {"connection"}
    found = cli("verify", feeder, out, "--json").json
    assert (found["verdict"], found["at"]) == ("certified", "connection")
    refused = cli("verify", feeder, out, "--at", "der")
    assert refused.code == 2
    assert "bound each site's net power" in refused.err


@pytest.mark.parametrize(
    "older",
    [
        '{"format_version": 1, "nodes": [{"bus": "a", "p_min_mw": -0.1, "p_max_mw": 0.1}]}',
        "bus,p_min_mw,p_max_mw,p_min_limit,certified\na,-0.1,0.1,nameplate,True\n",
    ],
)
def test_an_older_file_keeps_its_meaning(cli, feeder, tmp_path, older):
    (path := tmp_path / ("older.json" if older.startswith("{") else "older.csv")).write_text(older)
    assert cli("verify", feeder, path, "--json").json == {"verdict": "certified"}
    assert "bound the DERs' own power" in cli("verify", feeder, path, "--at", "connection").err


@pytest.mark.parametrize(
    "table",
    [
        "bus,import_limit_kw,export_limit_kw\na,2600,100\n",
        "Bus;Export limit (MW);Import limit (MW)\na;0,1;2,6\n",
        "bus,opModImpLimW,opModExpLimW\na,2600000,100000\n",
        "bus,p_min_mw,p_max_mw,at\na,-2.6,0.1,Connection\n",
    ],
)
def test_import_and_export_limits_are_of_the_whole_site(cli, feeder, tmp_path, table):
    (path := tmp_path / "limits.csv").write_text(table)
    assert excess_at(street(), {"a": -2.6}) < 0 < excess_at(street(), {"a": -2.9})
    assert cli("verify", feeder, path).code == 0
    path.write_text(table.replace("2600", "2900").replace("2,6", "2,9").replace("2.6", "2.9"))
    found = cli("verify", feeder, path, "--json").json
    assert (found["verdict"], found["dispatch"]) == ("violated", {"a": pytest.approx(-2.9)})
    assert found["excess"] == pytest.approx(excess_at(street(), {"a": -2.9}), abs=1e-7)
    assert "extra_load" not in found


@pytest.mark.parametrize(
    "content",
    [
        {"format_version": 1, "nodes": [{"bus": "a", "import_kw": 300, "export_kw": 0}]},
        {"format_version": 2, "nodes": [{"bus": "a", "p_min_kw": -300, "p_max_kw": 0}]},
        [{"at": "connection", "nodes": [{"bus": "a", "p_min_kw": -300, "p_max_kw": 0}]}],
    ],
)
def test_an_edited_file_of_envelopes_is_not_taken_for_ranges_of_ders(
    cli, feeder, tmp_path, content
):
    (path := tmp_path / "limits.json").write_text(json.dumps(content))
    assert cli("verify", feeder, path, "--json").json["at"] == "connection"


def test_verify_tells_of_a_limit_below_the_sites_own_load(cli, feeder, tmp_path):
    (path := tmp_path / "limits.csv").write_text("bus,import_kw,export_kw\na,100,0\nc,5,5\n")
    outcome = cli("verify", feeder, path)
    assert outcome.code == 0
    assert "the range at a does not hold both zero and the site's own forecast" in outcome.err


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("bus,import_kw,export_kw\na,-5,5\n", "without a sign"),
        ("bus,export_kw\na,5\n", "no column import_limit_kw"),
        ("bus,import_kva,export_kva\na,5,5\n", "both of active power"),
        ("bus,p_min_kw,p_max_kw,export_kw,at\na,0,5,9000,connection\n", "may disagree"),
        ("bus,import_kw,export_kw\na,,5\n", "import_limit is empty"),
        ("bus,import,export\na,5,5\n", "does not state its unit"),
        ("bus,import_kw,export_kw,q_per_p\na,5,5,0.3\n", "Leave out q_per_p"),
        ("bus,p_min_kw,p_max_kw,at\na,0,5,der\nb,0,5,connection\n", "write der throughout"),
        ("bus,p_min_kw,p_max_kw,at\na,0,5,meter\n", "write der throughout"),
    ],
)
def test_a_doubtful_table_is_refused(cli, feeder, tmp_path, table, message):
    (path := tmp_path / "limits.csv").write_text(table)
    outcome = cli("verify", feeder, path)
    assert outcome.code == 2
    assert message in outcome.err


@pytest.mark.parametrize("flags", [("--reactive", "lag"), ("--method", "paper")])
def test_what_needs_the_ders_own_power_is_refused(cli, flags):
    outcome = cli("capacity", "ieee37", "--at", "connection", *flags)
    assert outcome.code == 2
    assert flags[0] in outcome.err


def test_agents_get_no_envelopes(tmp_path):
    (path := tmp_path / "scenario.toml").write_text('[grid]\nat = "connection"\n')
    with pytest.raises(InputError, match="feederflex csip"):
        dso_setup(Study(load_scenario(path).grid_settings))


VILLAGE = """
New Circuit.village basekv=11 pu=1.0 bus1=source mvasc3=1e5 mvasc1=1e5
New Line.one bus1=source bus2=shop r1=2 x1=1 r0=5 x0=3 c1=0 c0=0
New Line.two bus1=shop bus2=farm r1=2 x1=1 r0=5 x0=3 c1=0 c0=0
New Load.oven bus1=shop.1 phases=1 kv=6.351 kw=150 kvar=30 vminpu=0.5 vmaxpu=1.5
New Load.pump bus1=farm.2 phases=1 kv=6.351 kw=40 kvar=20 model=2
New Load.mill bus1=farm phases=3 kv=11 kw=90 kvar=30 vminpu=0.5 vmaxpu=1.5
Set VoltageBases=[11]
CalcVoltageBases
"""


def village_excess(shop_mw, farm_mw, oven_kw):
    """The shop's DER makes up the rest of its net power, in equal parts."""
    der = "model=1 vminpu=0.5 vmaxpu=1.5 kvar=0"
    engine = opendss(
        f"""{VILLAGE}
        Edit Load.oven kw={oven_kw} kvar=30
        Edit Load.pump kw=0 kvar=20
        New Load.shop bus1=shop phases=3 kv=11 kw={-1e3 * shop_mw - oven_kw} {der}
        New Load.farm bus1=farm.2 phases=1 kv=6.351 kw={-1e3 * farm_mw} {der}"""
    )
    v = np.array(engine.ActiveCircuit.AllBusVmagPu)
    return max(0.95 - v.min(), v.max() - 1.05)


def test_on_three_phases_a_sites_load_may_sit_on_one_of_them(cli, tmp_path):
    (path := tmp_path / "village.dss").write_text(VILLAGE)
    outcome = cli("capacity", path, "--der", "shop,farm.2", "--at", "connection", "--json")
    assert "not within its phases, and so as forecast: Load.mill" in outcome.err
    shop, farm = ((node["p_min_mw"], node["p_max_mw"]) for node in outcome.json["nodes"])
    assert shop[0] < -0.15
    assert farm[0] < -0.04 * 1.05**2
    excesses = {kw: max(village_excess(*p, kw) for p in product(shop, farm)) for kw in (0, 150)}
    assert -1e-3 < max(excesses.values()) <= TOLERANCE

    # Safe if the shop's power were even, and not with its oven on.
    assert village_excess(-2.2, 0, 0) < 0 < village_excess(-2.2, 0, 150)
    (limits := tmp_path / "limits.csv").write_text(
        "bus,import_kw,export_kw\nshop,2200,0\nfarm.2,0,0"
    )
    found = cli("verify", path, limits, "--json").json
    assert found["extra_load"]["Load.oven"] == pytest.approx([0.15, 0], abs=1e-6)
    assert found["excess"] == pytest.approx(village_excess(-2.2, 0, 150), abs=1e-6)


SHOP = """
New Circuit.shop basekv=11 pu=1.0 bus1=source mvasc3=1e5 mvasc1=1e5
New Line.one bus1=source bus2=mill r1=2 x1=1 r0=5 x0=3 c1=0 c0=0
New Line.two bus1=mill bus2=shop r1=2 x1=1 r0=5 x0=3 c1=0 c0=0 normamps={amps}
New Load.mill bus1=mill.1 phases=1 kv=6.351 kw={mill_kw} kvar=0
New Load.own {own} model=2
Set VoltageBases=[11]
CalcVoltageBases
"""


def shop_at(text, net_kw):
    """Its inverter is balanced, and steered until the meter shows this net power."""
    engine = opendss(f"{text}\nNew Generator.der bus1=shop kv=11 kvar=0 vminpu=0.5 vmaxpu=1.5")
    circuit = engine.ActiveCircuit
    for _ in range(12):
        circuit.SetActiveElement("Load.own")
        drawn_kw = circuit.ActiveCktElement.TotalPowers[0]
        engine.Text.Commands(f"Edit Generator.der kw={net_kw + drawn_kw} kvar=0\nSolve")
    circuit.SetActiveElement("Line.two")
    return circuit.ActiveCktElement.CurrentsMagAng[::2].max(), circuit.AllBusVmagPu.max()


def test_a_load_that_follows_the_voltage_draws_unevenly_on_three_phases(tmp_path):
    text = SHOP.format(amps=45, mill_kw=250, own="bus1=shop kv=11 kw=600 kvar=50")
    (path := tmp_path / "shop.dss").write_text(text)
    (node,) = Study(GridSettings(network=str(path), der="shop", at="connection")).capacities().nodes
    assert 41 < max(shop_at(text, 1e3 * p)[0] for p in (node.p_min_mw, node.p_max_mw)) <= 45


def test_a_violation_is_one_that_the_sites_own_load_can_cause(cli, tmp_path):
    text = SHOP.format(amps=900, mill_kw=0, own="bus1=shop.1 phases=1 kv=6.351 kw=300 kvar=0")
    (path := tmp_path / "shop.dss").write_text(text)
    verdicts = set()
    for export_kw in range(700, 1200, 50):
        (limits := tmp_path / "limits.csv").write_text(
            f"bus,import_kw,export_kw\nshop,0,{export_kw}"
        )
        verdicts.add(verdict := cli("verify", path, limits, "--json").json["verdict"])
        assert verdict != ("certified" if shop_at(text, export_kw)[1] > 1.05 else "violated")
    assert verdicts >= {"certified", "violated"}


def test_a_load_with_a_floating_star_point_is_refused_by_name(cli, tmp_path):
    text = SHOP.format(amps=900, mill_kw=0, own="bus1=shop.1.2.3.4 kv=11 kw=300")
    (path := tmp_path / "shop.dss").write_text(text)
    assert (
        "Load.own ends on a floating" in cli("capacity", path, "--der=shop", "--at=connection").err
    )


@pytest.mark.slow
def test_envelopes_hold_while_a_regulator_acts_and_over_a_profile(cli, tmp_path):
    path = small_feeder(tmp_path, f"{REGULATOR} band=3")
    settings = {"network": str(path), "der": "mid,far", "v_min_pu": 0.93, "v_max_pu": 1.07}
    found = Study(GridSettings(at="connection", **settings)).capacities()
    assert found.nodes[0].p_min_mw < -1.2 < 0 < found.nodes[0].p_max_mw
    acting = Acting(path, ["mid", "far"])
    for name, kvar in {"mid": 500, "far": 300, "one": 40}.items():
        acting.run(f"Edit Load.{name} kw=0 kvar={kvar}")
    assert np.ptp(assert_holds(acting, found, 0.93, 1.07)) > 0

    (profile := tmp_path / "day.csv").write_text("time_s,load\n0,1\n900,0.5\n")
    flags = "--v-min", 0.93, "--v-max", 1.07, "--profile", profile
    out = tmp_path / "day.json"
    made = cli("capacity", path, "--der", "mid,far", "--at", "connection", *flags, "--out", out)
    assert made.code == 0
    first, second = (each["nodes"][0] for each in json.loads(out.read_text())["intervals"])
    assert first["p_min_mw"] <= -1.2
    assert second["p_min_mw"] <= -0.6
    assert cli("verify", path, out, *flags).code == 0
    (limits := tmp_path / "limits.csv").write_text("bus,import_kw,export_kw\nmid,9000,0\n")
    assert cli("verify", path, limits, *flags).code == 1
