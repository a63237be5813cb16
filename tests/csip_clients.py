"""Clients of a CSIP-AUS server. Every document that they get is checked against the schemas."""

import csv
import ssl
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from http.client import HTTPSConnection
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from lxml import etree

from tests.support import started

SPACES = 'xmlns="urn:ieee:std:2030.5:ns" xmlns:csipaus="https://csipaus.org/ns"'


@cache
def schema():
    """The one that py20305 ships."""
    package = Path(find_spec("py20305").origin).parent
    return etree.XMLSchema(etree.parse(package / "schemas" / "csipaus-core.xsd"))


def xml(tag, content):
    return f"<{tag} {SPACES}>{content}</{tag}>"


def lfdis(folder):
    with (folder / "sites.csv").open() as file:
        return [row["lfdi"] for row in csv.DictReader(file)]


class Answer(NamedTuple):
    status: int
    location: str | None
    root: object
    """Without namespaces."""


class Served(NamedTuple):
    mrid: str
    start_s: int
    end_s: int
    import_w: int
    export_w: int
    is_cancelled: bool


@dataclass
class Client:
    """Site `number` of a folder that `feederflex certificates` has filled."""

    folder: Path
    port: int
    number: int = 1

    def __post_init__(self):
        self.context = ssl.create_default_context(cafile=self.folder / "ca.pem")
        self.context.maximum_version = ssl.TLSVersion.TLSv1_2
        self.context.set_ciphers("ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0")
        stem = self.folder / f"site-{self.number}"
        self.context.load_cert_chain(stem.with_suffix(".pem"), stem.with_suffix(".key"))
        self.lfdi = lfdis(self.folder)[self.number - 1]

    def ask(self, method, path, body=None, **headers):
        connection = HTTPSConnection("127.0.0.1", self.port, timeout=30, context=self.context)
        with closing(connection):
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            content, root = response.read(), None
        if content:
            assert response.getheader("Content-Type") == "application/sep+xml"
            root = etree.fromstring(content)
            schema().assertValid(root)
            for element in root.iter():
                element.tag = etree.QName(element).localname
        return Answer(response.status, response.getheader("Location"), root)

    def get(self, path):
        answer = self.ask("GET", path)
        assert answer.status == 200, path
        return answer.root

    def follow(self, *links):
        """From /dcap, through the first link of each of these names."""
        root = self.get("/dcap")
        for link in links:
            root = self.get(root.find(f".//{link}Link").get("href") + "?l=255")
        return root

    def of_the_program(self, link):
        return self.follow("EndDeviceList", "FunctionSetAssignmentsList", "DERProgramList", link)

    def controls(self):
        return [
            Served(
                control.findtext("mRID"),
                start_s := int(control.findtext("interval/start")),
                start_s + int(control.findtext("interval/duration")),
                *limits_w(control),
                control.findtext("EventStatus/currentStatus") == "2",
            )
            for control in self.of_the_program("DERControlList")
        ]


def limits_w(control):
    """Import, then export."""
    powers = (control.find(f"DERControlBase/opMod{way}LimW") for way in ("Imp", "Exp"))
    return tuple(int(p.findtext("value")) * 10 ** int(p.findtext("multiplier")) for p in powers)


def server_flags(folder, sites=None):
    return [
        *("--sites", sites or folder / "sites.csv", "--client-ca-file", folder / "ca.pem"),
        *("--cert-file", folder / "server.pem", "--key-file", folder / "server.key"),
    ]


@contextmanager
def command_serving(folder, state, *flags):
    """`feederflex csip` as a process, which has a `port`."""
    with started("csip", *server_flags(folder), "--port", 0, "--state", state, *flags) as process:
        url = process.stdout.readline()
        assert url.startswith("https://127.0.0.1:"), process.stderr.read()
        process.port = urlsplit(url).port
        yield process


def eventually(condition, limit_s=60):
    deadline = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result
