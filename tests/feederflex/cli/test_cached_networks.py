"""A network that was read before gives the same, and needs no heavy library."""

import logging
import subprocess
import sys

import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

from feederflex import GridSettings, Study
from feederflex_base import NO_CACHE
from grid_model.limits import Limits
from grid_model.network import load_network, pandapower_preparation
from grid_model.reducers import reduce_network
from tests.meshes import ring
from tests.networks import add_transformer, street
from tests.user_files import saved

TABLE = """bus,parent,r_ohm,x_ohm,p_kw,q_kvar,vn_kv
a,head,1,1,{},10,11
b,a,1,2,200,20
"""
TELL_IMPORTS = """
import sys
from feederflex.cli.main import main
code = main(sys.argv[1:])
heavy = {"pandapower", "pandas", "cvxpy", "matplotlib", "simbench", "scipy.optimize"}
sys.exit(code or " ".join(heavy & set(sys.modules)) or 0)
"""


def with_generator():
    net = ring()
    pp.create_gen(net, 1, 0.5, vm_pu=1.0, min_q_mvar=-0.2, max_q_mvar=0.2)
    return net


def with_dependent_load():
    net = street()
    pp.create_load(net, 2, 0.3, const_z_p_percent=60, const_z_q_percent=60)
    return net


def with_regulator():
    net = street()
    net.ext_grid.bus = high = pp.create_bus(net, 110.0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -4, "tap_max": 4}
    add_transformer(net, high, 0, tap_step_percent=1.0, tap_changer_type="Ratio", **taps)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    return net


@pytest.fixture
def readings(monkeypatch):
    """An entry for each time that a net was really read."""
    found, prepare = [], pandapower_preparation.prepare
    monkeypatch.setattr(
        pandapower_preparation, "prepare", lambda *given: found.append(1) or prepare(*given)
    )
    return found


@pytest.mark.parametrize(
    "build",
    [
        with_dependent_load,
        ring,
        pytest.param(with_generator, marks=pytest.mark.slow),
        pytest.param(with_regulator, marks=pytest.mark.slow),
    ],
)
def test_each_kind_of_model_gives_the_same_bytes(cli, own_cache, readings, tmp_path, build):
    pp.to_json(build(), path := str(tmp_path / "net.json"))
    command = "capacity", path, "--der", "loads", "--load-margin", 0.1, "--json"
    cold, warm = cli(*command), cli(*command)
    assert cold.code == 0, cold.err
    assert (warm, len(readings)) == (cold, 1)


def test_a_changed_file_or_setting_is_not_served_from_the_cache(
    cli, own_cache, tmp_path, monkeypatch
):
    def capacity(load_kw, *flags):
        path = saved(tmp_path, TABLE.format(load_kw))
        return cli("capacity", path, "--der", "a", "--json", *flags).out

    cases = (100,), (900,), (100, "--v-max", 1.03), (100, "--open", "a-b")
    cached = [capacity(*case) for case in cases]
    monkeypatch.setenv(NO_CACHE, "1")
    assert cached == [capacity(*case) for case in cases]
    assert len(set(filter(None, cached))) == len(cases)


def test_a_readers_warning_comes_once_each_time(own_cache, readings, tmp_path, caplog):
    path = saved(tmp_path, TABLE.format(100))
    with caplog.at_level(logging.ERROR):
        load_network(path)
    heard = []
    for _ in "cold", "warm":
        caplog.clear()
        network = load_network(path)
        assert len(readings) == 2
        assert len(network.net.bus) == 3
        heard.append(caplog.record_tuples)
    assert heard[0] == heard[1]
    assert sum("has 6 cells" in message for *_, message in heard[1]) == 1


def test_a_study_keeps_the_file_as_it_was_at_its_start(own_cache, tmp_path):
    settings = GridSettings(network=str(saved(tmp_path, TABLE.format(100))), der="b")
    cold = Study(settings).capacities()
    study = Study(settings)
    saved(tmp_path, TABLE.format(900))
    assert study.capacities().nodes == cold.nodes
    assert study.network.net.load.p_mw.sum() == pytest.approx(0.3)


@pytest.mark.parametrize("through_a_copy", [False, True])
def test_a_net_that_was_changed_in_place_is_modelled_anew(own_cache, tmp_path, through_a_copy):
    def load_mw(factor=None):
        network = load_network(saved(tmp_path, TABLE.format(100)))
        if factor:
            (network.with_taps(fixed=True) if through_a_copy else network).net.load.p_mw *= factor
        return -reduce_network(network, Limits()).feeder().injection.real.sum()

    assert [load_mw(2), load_mw(), load_mw(3)] == pytest.approx([0.6, 0.3, 0.9])


@pytest.mark.parametrize(
    "arguments",
    [
        ["ieee123"],
        pytest.param(["ieee13-3ph", "--taps", "fixed", "--no-worse"], marks=pytest.mark.slow),
        pytest.param(["pandapower:case33bw", "--der", "leaves"], marks=pytest.mark.slow),
        pytest.param(["simbench:1-MV-rural--0-sw", "--der", "12"], marks=pytest.mark.slow),
    ],
)
def test_a_later_process_imports_no_heavy_library(cli, arguments):
    first = cli("capacity", *arguments, "--json")
    command = [sys.executable, "-P", "-c", TELL_IMPORTS, "capacity", *arguments, "--json"]
    later = subprocess.run(command, capture_output=True, text=True)
    assert (later.returncode, later.stdout) == (0, first.out), later.stderr


@pytest.mark.slow
def test_simbench_is_read_once_with_its_profiles(cli, own_cache, monkeypatch):
    grid = "simbench:1-LV-rural1--0-sw", "--der", "leaves", "--v-min", 0.9, "--v-max", 1.1
    command = "capacity", *grid, "--profile", "simbench", "--duration", 1800, "--json"
    cold = cli(*command)
    assert cold.code == 0, cold.err
    monkeypatch.setitem(sys.modules, "simbench", None)
    assert cli(*command) == cold
    assert cli("inspect", grid[0], "--taps", "fixed").code == 0
