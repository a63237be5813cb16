"""The dashboard in a browser, against real runs on a real broker."""

import json
import os
import signal
import socket
import subprocess
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.async_api import expect

from feederflex import Dashboard
from feederflex.views.dashboard.server import start_watching
from tests.browser import LANE, PHONE, Reader, chromium, panels_of, scenario_with_markup
from tests.stage import (
    FORK,
    LocalMosquitto,
    Results,
    Stage,
    free_port,
    running_broker,
    until,
    wait_until,
)
from tests.support import FEEDERFLEX

BASELINE = "grid-agnostic"


def get(url, path, method="GET", **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def says(url, text):
    return text in "".join(panels_of(get(url, "/panels")[1]).values())


def started(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*FEEDERFLEX, *map(str, arguments)], text=True, **pipes, **options)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with running_broker("embedded", tmp_path_factory.mktemp("broker")) as url:
        yield url


@pytest.mark.slow
async def test_a_page_opened_in_mid_run_has_the_history_and_advances(broker, tmp_path):
    scenario = scenario_with_markup(tmp_path, steps=90, steps_in_flight=1)
    stage = Stage(broker, tmp_path / "run", **scenario)

    async def watch(dashboard):
        start_watching(dashboard, stage.wire)
        await until(lambda: says(dashboard.url, "Waiting for a run named"), "the observer")
        # The judge publishes the step that it is held at, and no later one.
        go_on = stage.hold_at(40)
        stage.start()
        await stage.reach(40)
        async with chromium() as browser:
            try:
                reader = await Reader.open(browser, dashboard.url)
                await reader.has_drawn(40)
                await reader.sees(".verdict", "In the first 40 of 90 steps")
                await reader.sees(".certificate", "✓ Certified")
                roles = "grid simulator", "DSO", "aggregator", "agents"
                assert await reader.texts("#online li") == [f"● {role}: online" for role in roles]
            finally:
                go_on.set()
            results = await stage.finish()
            await reader.has_drawn(90)
            await reader.check_against(results.summary)
            await reader.sees("#map-1", "Step 89,")
            await reader.sees("#online", "DSO: has left")
            await reader.check_names_are_text()
            signal = await reader.curve("tracking", "P_ref")
            assert signal["y"] == pytest.approx(results.column("p_ref_mw", LANE), abs=1e-6)
            for bus, cells in list((await reader.table("nodes-1")).items())[1:]:
                rows = results.rows("dispatch.csv", LANE)[-2:]
                (last,) = (float(row["p_mw"]) for row in rows if row["bus"].endswith(bus))
                assert float(cells[2]) == pytest.approx(last, abs=1e-3)
            assert reader.complaints == []
            assert all(url.startswith(dashboard.url) for url in reader.requests)

    with Dashboard() as dashboard:
        await watch(dashboard)


def test_a_dashboard_that_starts_after_the_run_has_all_of_it(broker, tmp_path):
    stage = Stage(broker, tmp_path, grid=FORK, run={"steps": 2000})
    results = stage.play()
    with Dashboard() as dashboard:
        start_watching(dashboard, stage.wire)
        wait_until(lambda: says(dashboard.url, "Thinned to"), "the charts")
        wait_until(lambda: not says(dashboard.url, "The charts lack"), "the history")
        answer = json.loads(get(dashboard.url, "/panels")[1])
    charts = {name: panel["chart"] for name, _, panel in answer["panels"]}
    drawn = {trace["name"]: trace for trace in charts["tracking"]["data"]}[BASELINE]
    delivered = results.column("p_total_mw", BASELINE)
    assert (drawn["x"][0], drawn["x"][-1]) == (0, pytest.approx(2 * 1999 / 60))
    assert drawn["y"] == pytest.approx([delivered[round(x * 30)] for x in drawn["x"]], abs=1e-6)
    assert max(drawn["y"]) == pytest.approx(max(delivered), abs=1e-6)


def test_the_command_serves_on_loopback_and_stops_on_a_signal():
    absent = f"mqtt://127.0.0.1:{free_port()}"
    environment = os.environ | {"FEEDERFLEX_PORT": "0", "FEEDERFLEX_BROKER": absent}
    with started("dashboard", env=environment) as process:
        try:
            url = process.stdout.readline().strip()
            assert urlsplit(url).hostname == "127.0.0.1"
            assert get(url, "/healthz") == (200, "ok")
            wait_until(lambda: says(url, f"No connection to the broker at {absent}"), "the notice")
            assert get(url, "/panels", Host="elsewhere.example")[0] == 400
            assert get(url, "/panels", Host="localhost:1")[0] == 200
            assert (get(url, "/panels", "POST")[0], get(url, "/app.py")[0]) == (405, 404)
            known = ",".join(entry[1] for entry in json.loads(get(url, "/panels")[1])["panels"])
            assert "masthead" not in panels_of(get(url, f"/panels?known={known}")[1])
        finally:
            process.send_signal(signal.SIGTERM)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, errors.count("\n")) == (0, 1)


@pytest.mark.parametrize("command", [["dashboard", "--port"], ["run", "--dashboard-port"]])
def test_a_port_that_cannot_be_had_is_bad_input(cli, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = cli(*command, taken.getsockname()[1])
    assert (outcome.code, "Choose another address or port" in outcome.err) == (2, True)
    assert "from 0 to 65535" in cli(*command, 80500).err


def test_a_refused_login_ends_the_command(cli, tmp_path):
    with LocalMosquitto(tmp_path, "allow_anonymous false") as mosquitto:
        outcome = cli("dashboard", "--port", 0, "--broker", mosquitto.url)
    assert (outcome.code, "refused anonymous users" in outcome.err) == (2, True)


@pytest.mark.slow
async def test_page_and_observer_come_back_by_themselves(tmp_path):
    """The broker restarts, then the dashboard's server, and then a second run takes the name."""
    port, settings = free_port(), {"name": "again", "grid": FORK, "signal": {"scale_mw": 12}}

    async def watch(mosquitto):
        stage = Stage(mosquitto.url, tmp_path / "a", run={"steps": 10**5, "speed": 40}, **settings)
        async with chromium() as browser:
            with Dashboard(port) as dashboard:
                start_watching(dashboard, stage.wire)
                reader = await Reader.open(browser, dashboard.url, **PHONE)
                stage.start()
                await reader.sees("#online", "agents: online")
                await stage.reach(20)
                mosquitto.kill()
                await reader.sees("#verdict", "No connection to the broker")
                mosquitto.start()
                await reader.sees("#verdict", "Away: the broker")
                await expect(reader.page.locator("#verdict .notice")).to_have_count(1)
                assert reader.complaints == []
            await expect(reader.page.locator("#lost")).to_be_visible()
            await stage.reach(310)
            with Dashboard(port) as dashboard:
                start_watching(dashboard, stage.wire)
                await expect(reader.page.locator("#lost")).to_be_hidden()
                await reader.sees("#online", "agents: online")
                await expect(reader.page.locator("#verdict .notice")).to_have_count(1)
                signal = await reader.curve("tracking", "P_ref")
                assert signal["x"][0] == 0
                assert None not in signal["y"]
                await reader.page.get_by_text("Last 300 steps").click()
                await reader.has_drawn(300)
                assert await reader.fits_its_width()

                await stage.stop("der")
                await reader.sees("#online", "✕ agents: offline")
                await stage.stop()
                await reader.sees("#verdict", "This run ended early")
                second = Stage(mosquitto.url, tmp_path / "b", run={"steps": 70}, **settings)
                second.start()
                await reader.check_against((await second.finish()).summary)
                await reader.has_drawn(70)

    with LocalMosquitto(tmp_path) as mosquitto:
        await watch(mosquitto)


@pytest.mark.slow
async def test_run_with_a_dashboard_keeps_a_zoom_and_shows_the_end(tmp_path):
    time_axis = "area => area.layout.xaxis.range"

    async def watch(url):
        async with chromium() as browser:
            reader = await Reader.open(browser, url)
            page, voltage = reader.page, reader.page.locator("#voltage .chart")
            await page.wait_for_function("() => document.querySelector('progress')?.value > 30")
            await reader.sees("#voltage", "Voltage (pu)")
            box = await page.locator("#tracking .nsewdrag").bounding_box()
            await page.mouse.move(box["x"] + 100, box["y"] + 50)
            await page.mouse.down()
            await page.mouse.move(box["x"] + 200, box["y"] + 52, steps=4)
            await page.mouse.up()
            zoomed = await page.locator("#tracking .chart").evaluate(time_axis)
            await reader.sees(".verdict", "In 300 steps")
            await reader.check_against(Results(tmp_path).summary)
            await reader.has_drawn(300)
            assert await voltage.evaluate(time_axis) == zoomed != [0, 598]
            await page.mouse.dblclick(box["x"] + 100, box["y"] + 50)
            await page.wait_for_function(
                "() => document.querySelector('#voltage .chart').layout.xaxis.range[1] == 598"
            )

    with started("run", "--dashboard-port", 0, "--speed", 20, "--json", "--out", tmp_path) as run:
        try:
            await watch(run.stderr.readline().split()[-1])
            out, _ = run.communicate(timeout=120)
        finally:
            run.kill()
    assert (run.returncode, json.loads(out)) == (0, Results(tmp_path).summary)


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["launcher", "grid"])
def test_a_run_that_is_cut_short_still_has_its_report(tmp_path, victim):

    with started("run", "--steps", 10**8, "--steps-in-flight", 1, "--out", tmp_path) as run:
        try:
            wait_until((tmp_path / "summary.json").exists, "the first steps")
            if victim == "grid":
                next(c for c in psutil.Process(run.pid).children() if "grid" in c.cmdline()).kill()
            else:
                run.send_signal(signal.SIGINT)
            run.communicate(timeout=120)
        finally:
            run.kill()
    notice = "This run was killed" if victim == "grid" else "This run ended early: it was interr"
    assert notice in (tmp_path / "report.html").read_text(encoding="utf-8")
