"""What is served for a time never changes, whatever happens to the server."""

import json
import random
import shutil
import time
from fractions import Fraction

import pytest

from dso.capacities import NodeRange
from dso.csip.limits import active_power, site_limits
from dso.csip.schedule import Schedule
from dso.store import Site, Store

A, B, C = (Site(lfdi=letter * 40, bus=bus) for letter, bus in ("A1", "B2", "C3"))
START_S, LENGTH_S = 1_800_000_000, 900


class Clock:
    def __init__(self):
        self.wall_s, self.steady_s = START_S + 10.0, 0.0

    def wait(self, intervals):
        self.wall_s += intervals * LENGTH_S
        self.steady_s += intervals * LENGTH_S


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "time", lambda: clock.wall_s)
    monkeypatch.setattr(time, "monotonic", lambda: clock.steady_s)
    return clock


@pytest.fixture
def start(tmp_path, made_up):
    def start(*sites, length_s=LENGTH_S, **changes):
        schedule = Schedule(Store(tmp_path), made_up(sites, **changes), sites, length_s)
        schedule.extend()
        return schedule

    return start


def exports(schedule, site):
    """By interval, counted from the first. None stands for a cancelled control."""
    return {
        (each.start_s - START_S) / LENGTH_S: None if each.cancelled_s else each.limits.export_w
        for each in schedule.controls(site, schedule.now_s())
    }


@pytest.mark.parametrize(
    ("watts", "sent"),
    [(0, (0, 0)), (32767, (32767, 0)), (32769, (3276, 1)), (1_999_999, (19999, 2))],
)
def test_watts_are_rounded_toward_zero(watts, sent):
    assert active_power(watts) == sent


def test_a_bus_is_shared_by_weight_and_what_a_rating_leaves_goes_to_the_others():
    sites = [
        Site(lfdi="A" * 40, bus="1", weight=2),
        Site(lfdi="B" * 40, bus="1"),
        Site(lfdi="C" * 40, bus="1", export_mw=0.001),
    ]
    limits = site_limits([NodeRange("1", -0.004, 0.010)], sites)
    assert [limits[site.lfdi] for site in sites] == [(2000, 6000), (1000, 3000), (1000, 1000)]


def test_the_sites_of_a_bus_never_get_more_than_its_range():
    rng = random.Random(1)
    for _ in range(300):
        node = NodeRange("1", -(10 ** rng.uniform(-7, 3)), 10 ** rng.uniform(-7, 3))
        weights = [10 ** rng.uniform(-3, 3) for _ in range(rng.randint(1, 9))]
        sites = [Site(lfdi=f"{n:040}", bus="1", weight=w) for n, w in enumerate(weights)]
        shares = zip(*site_limits([node], sites).values(), strict=True)
        for shares_w, end_mw in zip(shares, (-node.p_min_mw, node.p_max_mw), strict=True):
            assert min(shares_w) >= 0
            assert 0.999 * end_mw * 1e6 - 1 <= sum(shares_w) <= Fraction(str(end_mw)) * 10**6


def test_controls_roll_on_and_a_restart_repeats_those_that_are_out(start, clock):
    first = start(A)
    assert exports(first, A) == dict.fromkeys(range(5), 10_000)
    clock.wait(2)
    before = first.controls(A, clock.wall_s)
    second = start(A, mw=0.002)
    assert second.controls(A, clock.wall_s)[:3] == before
    assert exports(second, A) == {2: 10_000, 3: 10_000, 4: 10_000, 5: 4000, 6: 4000}


def test_an_interval_without_a_box_gets_no_control_until_it_has_one(start, caplog):
    bad = {START_S + 2 * LENGTH_S}
    schedule = start(A, bad_starts_s=bad)
    schedule.extend()
    assert list(exports(schedule, A)) == [0, 1, 3, 4]
    assert caplog.text.count("keep to the default: the forecast is bad.") == 1
    bad.clear()
    schedule.extend()
    assert list(exports(schedule, A)) == [0, 1, 2, 3, 4]


def test_a_box_that_cannot_be_noted_as_served_is_not(start, tmp_path, clock):
    schedule = start(A)
    (tmp_path / ".memory.json.part").mkdir()
    clock.wait(1)
    schedule.extend()
    assert list(exports(schedule, A)) == [1, 2, 3, 4]


def test_other_settings_cancel_what_is_out_and_wait_for_its_end(start, clock):
    start(A)
    clock.wait(3)
    schedule = start(A, mw=0.002, basis="another feeder", length_s=2 * LENGTH_S)
    assert exports(schedule, A) == {3: None, 4: None, 6: 4000, 8: 4000, 10: 4000}


def test_a_new_site_on_a_bus_takes_nothing_that_its_neighbour_has_been_served(start, clock):
    start(A)
    clock.wait(3)
    schedule = start(A, beside := B.model_copy(update={"bus": A.bus}))
    assert exports(schedule, A) == {3: 10_000, 4: 10_000, 5: 5000, 6: 5000, 7: 5000}
    assert exports(schedule, beside) == {5: 5000, 6: 5000, 7: 5000}
    assert schedule.has_program(beside, clock.wall_s)


def test_a_new_bus_gets_not_even_the_default_beside_boxes_that_took_it_for_a_load(start, clock):
    start(A)
    clock.wait(1)
    schedule = start(A, C)
    assert [schedule.has_program(site, clock.wall_s) for site in (A, C)] == [True, False]
    assert schedule.limits_during(C, START_S, START_S + 5 * LENGTH_S) == []
    clock.wait(4)
    assert schedule.has_program(C, clock.wall_s)


def test_a_site_that_is_gone_is_told_of(start, caplog):
    start(A, B)
    start(A)
    assert f"no longer include {B.lfdi}" in caplog.text


def test_a_site_that_moves_cancels_the_controls_of_all_for_good(start, clock):
    start(A, B)
    clock.wait(3)
    schedule = start(moved := A.model_copy(update={"bus": B.bus}), B)
    for site in moved, B:
        assert exports(schedule, site) == {3: None, 4: None, 5: 5000, 6: 5000, 7: 5000}
    assert not any(exports(start(A, B), B).values())


def test_a_customer_without_a_client_keeps_its_share(start):
    schedule = start(A, *[Site(lfdi="", bus=A.bus)] * 3)
    assert exports(schedule, A) == dict.fromkeys(range(5), 2500)
    assert list(schedule.sites) == [A.lfdi]


def test_a_rating_does_not_cut_off_the_forecast_that_a_range_holds():
    site = A.model_copy(update={"import_mw": 0.005, "export_mw": 0.005})
    assert site_limits([NodeRange("1", -0.02, 0.005)], [site]) == {A.lfdi: (20_000, 5000)}


def widen(path):
    box = json.loads(path.read_text())
    box["nodes"][0]["p_max_mw"] *= 2
    path.write_text(json.dumps(box))


@pytest.mark.parametrize("spoil", [widen, lambda path: path.unlink(), lambda p: p.write_text("{")])
def test_a_box_that_is_lost_or_changed_is_neither_served_nor_replaced(start, tmp_path, spoil):
    start(A)
    spoil(sorted(tmp_path.glob("issued/*/*.json"))[1])
    schedule = start(A, mw=0.002)
    assert exports(schedule, A) == dict.fromkeys([0, 2, 3, 4], 10_000)
    assert schedule.limits_during(A, START_S + LENGTH_S, START_S + LENGTH_S + 60) == []


def test_boxes_outlast_the_loss_of_the_memory(start, tmp_path):
    start(A)
    (tmp_path / "memory.json").unlink()
    assert exports(start(A, mw=0.002), A) == dict.fromkeys(range(5), 10_000)


def test_a_state_that_vanishes_under_the_server_is_known_to_the_next(start, tmp_path, clock):
    schedule = start(A)
    shutil.rmtree(tmp_path)
    clock.wait(1)
    schedule.extend()
    assert exports(start(A, mw=0.002), A) == {5: 10_000}


@pytest.mark.parametrize("set_by", [2, -2, -20, 300])
def test_a_clock_that_is_set_cancels_all_until_no_client_can_follow_the_old(start, clock, set_by):
    schedule = start(A)
    clock.wall_s += set_by * LENGTH_S
    for _ in range(6):  # a client on the old time has controls for five intervals
        assert (
            not any(exports(schedule, A).values())
            or min(interval for interval, watts in exports(schedule, A).items() if watts)
            == set_by + 6
        )
        clock.wait(1)
        schedule = start(A)
    assert exports(schedule, A) == dict.fromkeys(range(set_by + 6, set_by + 11), 10_000)


def test_a_clock_that_went_back_between_two_runs_does_the_same(start, clock):
    start(A)
    clock.wall_s -= 5
    assert exports(start(A), A) == dict.fromkeys(range(5))
