"""The server over real TLS, with ranges that are made up."""

import asyncio
import json
import ssl
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPSConnection

import pytest

from dso.csip.server import CsipSetup, serve_csip
from dso.csip.tls import server_context
from dso.store import Site, Store
from feederflex.cli.main import main
from feederflex_base import InputError
from feederflex_base.sockets import listen
from tests.csip_clients import Client, eventually, lfdis, limits_w, xml

LENGTH_S = 10**7
"""No interval ends during a test."""


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    assert main(["certificates", str(folder), "--der", "1,2,3"]) == 0
    return folder


@contextmanager
def serving(pki, state, source, check=lambda: None, **options):
    listener, loop = listen("the server", "127.0.0.1", 0), asyncio.new_event_loop()
    context = server_context(pki / "server.pem", pki / "server.key", pki / "ca.pem")
    setup = CsipSetup(source, source.sites, LENGTH_S, check)

    def run():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)
        loop.close()

    with Store(state) as store:
        task = loop.create_task(serve_csip(setup, store, context, lambda: listener, **options))
        (thread := threading.Thread(target=run)).start()
        try:
            yield [Client(pki, listener.getsockname()[1], number) for number in (1, 2, 3)]
        finally:
            loop.call_soon_threadsafe(task.cancel)
            thread.join()


@pytest.fixture
def source(pki, made_up):
    """The third certificate is not listed."""
    return made_up(tuple(Site(lfdi=lfdi, bus=lfdi[:4]) for lfdi in lfdis(pki)[:2]))


@pytest.fixture
def clients(pki, tmp_path, source):
    with serving(pki, tmp_path, source) as clients:
        yield clients


def lines(state, kind):
    files = sorted(state.glob(f"reports/*/{kind}.jsonl"))
    return [json.loads(line) for path in files for line in path.read_text().splitlines()]


def mirror(client, *types, role="03", lfdi=None):
    """Each reading type is the XML between its qualifier and its unit."""
    meters = "".join(
        f"<MirrorMeterReading><mRID>0{number}</mRID><ReadingType>{stated}</ReadingType>"
        "</MirrorMeterReading>"
        for number, stated in enumerate(types)
    )
    content = (
        f"<mRID>AB</mRID><description>a &amp; b</description><roleFlags>{role}</roleFlags>"
        "<serviceCategoryKind>0</serviceCategoryKind><status>1</status>"
        f"<deviceLFDI>{lfdi or client.lfdi}</deviceLFDI>{meters}"
    )
    return client.ask("POST", "/mup", xml("MirrorUsagePoint", content))


def power(flow=1, multiplier=0, qualifier=2, phase=0, uom=38):
    return (
        f"<dataQualifier>{qualifier}</dataQualifier><flowDirection>{flow}</flowDirection>"
        f"<phase>{phase}</phase><powerOfTenMultiplier>{multiplier}</powerOfTenMultiplier>"
        f"<uom>{uom}</uom>"
    )


def readings(*values, start_s=None, duration_s=60):
    period = f"<duration>{duration_s}</duration><start>{start_s or int(time.time())}</start>"
    meters = (
        f"<MirrorMeterReading><mRID>0{number}</mRID><Reading><timePeriod>{period}</timePeriod>"
        f"<value>{value}</value></Reading></MirrorMeterReading>"
        for number, value in enumerate(values)
    )
    return xml("MirrorMeterReadingList", "".join(meters))


def response(lfdi, subject, status=1):
    content = f"<endDeviceLFDI>{lfdi}</endDeviceLFDI><status>{status}</status>"
    return xml("DERControlResponse", f"{content}<subject>{subject}</subject>")


def crawl(client):
    """The status of each address that the links lead to."""
    found, waiting = {}, ["/dcap"]
    while waiting:
        if (href := waiting.pop()) not in found:
            found[href], _, root = client.ask("GET", f"{href}?l=99")
            waiting += [] if root is None else root.xpath("//@href")
    return found


def test_every_link_leads_to_a_valid_document_and_for_no_other_client(clients):
    own, other, stranger = clients
    home = f"/edev/{own.lfdi}"
    watts = "<multiplier>0</multiplier><value>5000</value>"
    point = "<csipaus:connectionPointId>41020000002</csipaus:connectionPointId>"
    stated = {
        "cp": xml("csipaus:ConnectionPoint", point),
        "der/1/ders": xml("DERStatus", "<readingTime>5</readingTime>"),
        "der/1/derg": xml(
            "DERSettings",
            f"<setGradW>1</setGradW><setMaxW>{watts}</setMaxW><updatedTime>5</updatedTime>",
        ),
        "der/1/dercap": xml(
            "DERCapability",
            f"<modesSupported>00</modesSupported><rtgMaxW>{watts}</rtgMaxW><type>4</type>"
            "<csipaus:doeModesSupported>03</csipaus:doeModesSupported>",
        ),
    }
    for path, document in stated.items():
        assert other.ask("PUT", f"{home}/{path}", document).status == 403
        assert own.ask("GET", f"{home}/{path}").status == 404
        assert own.ask("PUT", f"{home}/{path}", document).status == (201 if path == "cp" else 204)
    usage_point = mirror(own, power()).location

    found = crawl(own)
    assert set(found.values()) == {200}
    assert len(found) == 24
    for href in found:
        assert stranger.ask("GET", href) == (403, None, None)
        if own.lfdi in href:
            assert other.ask("GET", href) == (403, None, None)
    assert own.lfdi not in "".join(crawl(other))
    assert mirror(other, power(), lfdi=own.lfdi).status == 403
    for method in "POST", "DELETE":
        assert other.ask(method, usage_point, readings(1)).status == 403
        guess = usage_point.replace(own.lfdi, other.lfdi)
        assert other.ask(method, guess, readings(1)).status == 404
    assert own.ask("DELETE", usage_point).status == 204
    assert own.ask("GET", usage_point).status == 404


def test_controls_follow_each_other_and_come_in_pages(clients):
    client = clients[0]
    controls = client.controls()
    assert controls[0].start_s <= time.time() < controls[0].end_s
    assert [each.start_s for each in controls[1:]] == [each.end_s for each in controls[:-1]]
    assert [each[3:] for each in controls] == [(5000, 10_000, False)] * 5
    assert limits_w(client.of_the_program("DefaultDERControl")) == (0, 0)

    href = client.of_the_program("DERControlList").get("href")
    pages = {"": [0], "?s=1&l=2": [1, 2], "?s=4&l=9": [4], "?s=5": [], "?l=0": []}
    for query, places in (pages | {f"?a={controls[2].start_s}&l=9": [3, 4]}).items():
        page = client.get(href + query)
        assert page.xpath("*/mRID/text()") == [controls[place].mrid for place in places]
        assert page.get("results") == str(len(places))
    assert client.ask("GET", f"{href}?s=-1").status == 400


def test_no_handshake_without_a_certificate_of_the_authority(clients, pki, tmp_path):
    foreign = tmp_path / "foreign"
    assert main(["certificates", str(foreign), "--der", "1"]) == 0
    for files in None, (foreign / "site-1.pem", foreign / "site-1.key"):
        context = ssl.create_default_context(cafile=pki / "ca.pem")
        if files:
            context.load_cert_chain(*files)
        connection = HTTPSConnection("127.0.0.1", clients[0].port, timeout=30, context=context)
        with pytest.raises((ssl.SSLError, ConnectionError)):
            connection.request("GET", "/dcap")
            connection.getresponse()
        connection.close()


def test_stored_controls_and_usage_points_are_served_while_a_proof_runs(pki, tmp_path, source):
    with serving(pki, tmp_path, source) as (client, *_):
        controls, href = client.controls(), mirror(client, power()).location
    with ExitStack() as stack:
        stack.callback((proved := threading.Event()).set)
        client, *_ = stack.enter_context(serving(pki, tmp_path, source, check=proved.wait))
        assert client.controls() == controls
        assert client.ask("POST", href, readings(1)).status == 201


def test_cancellations_are_served_where_nothing_new_can_be_proved(pki, tmp_path, source, caplog):
    def check():
        raise InputError("the feeder is overloaded.")

    with serving(pki, tmp_path, source) as (client, *_):
        controls = client.controls()
    source.basis = "another feeder"
    with serving(pki, tmp_path, source, check) as (client, *_):
        eventually(lambda: "overloaded" in caplog.text)
        assert client.controls() == [each._replace(is_cancelled=True) for each in controls]


def test_a_hold_serves_only_the_default_and_outlasts_a_restart(pki, tmp_path, source):
    for hold in True, False:
        with serving(pki, tmp_path, source, hold=hold) as (client, *_):
            assert client.controls() == []
            assert limits_w(client.of_the_program("DefaultDERControl")) == (0, 0)


def test_responses_to_a_sites_own_controls_are_stored(clients, tmp_path, caplog):
    own, other, _ = clients
    href, subject = own.of_the_program("DERControlList")[0].get("replyTo"), own.controls()[0].mrid
    assert own.ask("POST", href, response(own.lfdi, other.controls()[0].mrid)).status == 400
    assert "restart with --hold" in caplog.text
    assert own.ask("POST", href, response(other.lfdi, subject)).status == 403
    assert own.ask("POST", href, response(own.lfdi, subject, 15)).status == 400
    assert own.ask("POST", href, response(own.lfdi.lower(), subject.lower(), 2)).status == 201
    (line,) = lines(tmp_path, "responses")
    assert (line["lfdi"], line["control"], line["status"]) == (own.lfdi, subject, 2)


def test_bad_xml_is_refused_and_nothing_of_it_is_stored(clients, tmp_path):
    client, secret = clients[0], tmp_path / "secret"
    secret.write_text("5")
    href = f"/edev/{client.lfdi}/der/1/ders"
    with_entity = xml("DERStatus", "<readingTime>&a;</readingTime>")
    for body, status in {
        '<!DOCTYPE a [<!ENTITY a "5">]>' + with_entity: 400,
        f'<!DOCTYPE a [<!ENTITY a SYSTEM "{secret.as_uri()}">]>' + with_entity: 400,
        '<?xml version="1.0" encoding="nonsense"?><a/>': 400,
        "": 400,
        "<DERStatus><readingTime>5</readingTime></DERStatus>": 400,
        xml("DERStatus", ""): 400,
        xml("DERSettings", "<readingTime>5</readingTime>"): 400,
        xml("DERStatus", "<readingTime>5</readingTime>" + "<a>" * 5000 + "</a>" * 5000): 400,
        xml("DERStatus", "<readingTime>5</readingTime>" + " " * 2**16): 413,
    }.items():
        assert client.ask("PUT", href, body).status == status, body[:80]
    assert client.ask("GET", href).status == 404


def test_a_reading_outside_the_limits_is_reported(clients, tmp_path, caplog):
    """The site may import 5 kW and export 10 kW."""
    client, last_end_s = clients[0], clients[0].controls()[-1].end_s
    phases = [power(phase=code) for code in (128, 64, 32)]
    cases = [
        ([power()], [5000], None),
        ([power()], [5001], ("import", 5001, 5000)),
        ([power()], [-10_000], None),
        ([power(flow=0)], [-10_001], ("export", 10_001, 10_000)),
        ([power(flow=19)], [9000], None),
        ([power(flow=19, qualifier=8)], [11_000], ("export", 11_000, 10_000)),
        ([power(multiplier=3)], [6], ("import", 6000, 5000)),
        ([power(multiplier=-1)], [50_000], None),
        ([power(uom=63)], [99_999], None),
        (phases, [2000, 2000, 2000], ("import", 6000, 5000)),
        (phases, [9000, -3000, -3000], None),
        (phases, [9000], None),
    ]
    for types, values, breach in cases:
        before = lines(tmp_path, "breaches")
        href = mirror(client, *types).location
        assert client.ask("POST", href, readings(*values)).status == 201
        new = lines(tmp_path, "breaches")[len(before) :]
        assert [(b["direction"], b["w"], b["limit_w"]) for b in new] == [breach] * bool(breach)
        client.ask("DELETE", href)
    assert len(lines(tmp_path, "readings")) == sum(len(values) for _, values, _ in cases)
    assert "an import of 5001 W" in caplog.text

    before = lines(tmp_path, "breaches")
    href = mirror(client, power(), role="49").location  # a device, behind the connection point
    assert client.ask("POST", href, readings(99_999)).status == 201
    mirror(client, power())
    assert client.ask("POST", href, readings(99_999, start_s=last_end_s)).status == 201
    assert client.ask("POST", href, readings(1, 1)).status == 400
    assert lines(tmp_path, "breaches") == before


def test_a_period_across_a_change_of_limits_is_judged_by_both(pki, tmp_path, source):
    change_s = (int(time.time()) // LENGTH_S + 1) * LENGTH_S
    source.bad_starts_s.add(change_s)  # from 5 kW to the default
    with serving(pki, tmp_path, source) as (client, *_):
        eventually(lambda: len(client.controls()) == 4)
        href = mirror(client, power(), power(qualifier=8)).location
        for average_w, largest_w in (1250, 5000), (1251, 5001):
            client.ask("POST", href, readings(average_w, largest_w, start_s=change_s - 15))
    found = [(line["w"], line["limit_w"]) for line in lines(tmp_path, "breaches")]
    assert found == [(1251, 1250), (5001, 5000)]


def test_a_disk_that_fails_turns_reports_away_but_not_polls(clients, tmp_path):
    client = clients[0]
    href = mirror(client, power()).location
    (tmp_path / "reports").write_text("in the way")
    assert client.ask("POST", href, readings(1)).status == 503
    assert len(client.controls()) == 5
