"""What clients report, checked and kept in the state. docs/csip.md describes the files.

reports/2026-06-01/responses.jsonl, readings.jsonl, breaches.jsonl
clients/<LFDI>.json    a client's usage points, and what it last said of itself
"""

import json
import logging
import re
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from math import inf
from pathlib import Path
from xml.etree.ElementTree import Element

from pydantic import BaseModel, Field

from dso.csip import metering
from dso.csip.metering import UsagePoint
from dso.csip.parsing import (
    BAD_FORMAT,
    LIMIT_REACHED,
    TOO_OFTEN,
    Refused,
    content,
    hexadecimal,
    number,
    text,
)
from dso.csip.schedule import Schedule
from dso.store import FORMAT_VERSION, Site, read_document, write_whole
from feederflex_base import InputError, RunError
from feederflex_base.times.anchor import utc_text

MOST_USAGE_POINTS = 16
MOST_BYTES_A_DAY = 50_000_000
"""Of one site's reports, so that no client can fill the disk that the limits need."""

_REQUIRED = {
    "DERCapability": ("modesSupported", "rtgMaxW", "type"),
    "DERSettings": ("setGradW", "setMaxW", "updatedTime"),
    "DERStatus": ("readingTime",),
}
_RESPONSES = {*range(1, 15), *range(251, 255)}
_NMI = re.compile("[0-9A-HJ-NP-Z]{10}[0-9]?")

log = logging.getLogger(__name__)


class Client(BaseModel, frozen=True):
    format_version: int = FORMAT_VERSION
    usage_points: dict[str, UsagePoint] = Field(default_factory=dict)
    """By mRID."""
    documents: dict[str, str] = Field(default_factory=dict)
    """The XML inside each, by its tag."""


class Reports:
    """One thread at a time may report. Raises Refused, or RunError if the disk fails."""

    def __init__(self, folder: Path, schedule: Schedule) -> None:
        self._folder, self._schedule = folder, schedule
        self.clients = {lfdi: self._recall(lfdi) for lfdi in schedule.sites}
        self._day, self._bytes = "", Counter[str]()
        self._told_at: dict[tuple[str, str], float] = {}

    def take_document(self, site: Site, root: Element) -> None:
        for tag in _REQUIRED.get(root.tag, ()):
            text(root, tag)
        if root.tag == "csipaus:ConnectionPoint":
            # Early clients call it "id".
            names = [(c.text or "").strip() for c in root if c.tag.lower().endswith("id")]
            if len(names) != 1 or not _NMI.fullmatch(names[0]):
                raise Refused("connectionPointId is not a National Metering Identifier")
            stated = f"<csipaus:connectionPointId>{names[0]}</csipaus:connectionPointId>"
        else:
            stated = content(root)
        self._keep(site, documents=self.clients[site.lfdi].documents | {root.tag: stated})

    def take_response(self, site: Site, root: Element) -> None:
        _require_own(site, root, "endDeviceLFDI")
        subject, status = hexadecimal(root, "subject"), number(root, "status", 1)
        if status not in _RESPONSES:
            raise Refused(f"a response has no status {status}")
        if not self._schedule.was_served(site, subject):
            raise Refused(
                f"it answers the control {subject}, which is not in this state. If the state "
                "is new or from a backup, restart with --hold"
            )
        created_s = number(root, "createdDateTime", int(time.time()), within=range(2**32))
        line = {"control": subject, "status": status, "created": utc_text(created_s)}
        self._append(site, "responses", [line])

    def take_usage_point(self, site: Site, root: Element) -> str:
        """Returns its mRID."""
        _require_own(site, root, "deviceLFDI")
        name, known = hexadecimal(root, "mRID"), self.clients[site.lfdi].usage_points
        if name not in known and len(known) >= MOST_USAGE_POINTS:
            raise Refused(f"a site has {MOST_USAGE_POINTS} usage points at most", LIMIT_REACHED)
        if name not in known and root.find("MirrorMeterReading") is None:
            raise Refused("a new usage point needs a MirrorMeterReading", BAD_FORMAT)
        self._take_meters(site, name, metering.read_usage_point(root, known.get(name)), root)
        return name

    def take_readings(self, site: Site, name: str, root: Element) -> None:
        self._take_meters(site, name, self._usage_point(site, name), root)

    def drop_usage_point(self, site: Site, name: str) -> None:
        self._usage_point(site, name)
        known = self.clients[site.lfdi].usage_points
        self._keep(site, usage_points={key: known[key] for key in known if key != name})

    def tell(self, lfdi: str, topic: str, message: str, every_s: float = 300.0) -> None:
        """Warn, but not so often that one client fills the log."""
        now = time.monotonic()
        if now >= self._told_at.get((lfdi, topic), -inf) + every_s:
            self._told_at[lfdi, topic] = now
            log.warning("%s", message)

    def _usage_point(self, site: Site, name: str) -> UsagePoint:
        if (point := self.clients[site.lfdi].usage_points.get(name)) is None:
            raise Refused("the site has no such usage point", status=404)
        return point

    def _take_meters(self, site: Site, name: str, point: UsagePoint, root: Element) -> None:
        point, readings = metering.read_meters(root, point, int(time.time()))
        self._keep(site, usage_points=self.clients[site.lfdi].usage_points | {name: point})
        lines = [
            {"usage_point": name, "role_flags": point.role_flags, "reading": each.mrid}
            | {"start": utc_text(each.start_s), "duration_s": each.duration_s, "value": each.value}
            | each.type.model_dump(exclude={"multiplier", "interval_s"})
            for each in readings
        ]
        self._append(site, "readings", lines)
        points = self.clients[site.lfdi].usage_points.values()
        if readings and not any(each.is_the_sites for each in points):
            news = f"site {site.lfdi} mirrors no meter at its connection point, so none is judged."
            self.tell(site.lfdi, "meter", news, every_s=86_400)
        for power in metering.net_powers(point, readings):
            # A reading of one moment may be from either side of a change in that second.
            slack_s = 0 if power.duration_s else 1
            spans = self._schedule.limits_during(
                site, power.start_s - slack_s, power.start_s + power.duration_s + slack_s
            )
            power = power._replace(is_average=power.is_average and not slack_s)
            if (limit_w := power.limit_passed_w(spans)) is not None:
                self._report_breach(site, power, limit_w)

    def _report_breach(self, site: Site, power: metering.NetPower, limit_w: float) -> None:
        direction, start = "export" if power.export_w > 0 else "import", utc_text(power.start_s)
        self.tell(
            site.lfdi,
            direction,
            f"site {site.lfdi} at bus {site.bus} is outside its limit: an {direction} of "
            f"{abs(power.export_w):.0f} W at {start}, where {limit_w:.0f} W is allowed.",
        )
        line = {"start": start, "duration_s": power.duration_s, "direction": direction}
        self._append(site, "breaches", [line | {"w": abs(power.export_w), "limit_w": limit_w}])

    def _append(self, site: Site, kind: str, lines: Sequence[Mapping[str, object]]) -> None:
        if not lines:
            return
        received = utc_text(int(time.time()))
        if (day := received[:10]) != self._day:
            self._day, self._bytes = day, Counter()
        if self._bytes[site.lfdi] > MOST_BYTES_A_DAY:
            raise Refused("the site has reported all that it may today", TOO_OFTEN, 429)
        head = {"format_version": FORMAT_VERSION, "received": received}
        head |= {"lfdi": site.lfdi, "bus": site.bus}
        data = "".join(json.dumps({**head, **line}) + "\n" for line in lines).encode()
        path = self._folder / "reports" / day / f"{kind}.jsonl"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a+b") as file:
                file.seek(max(file.tell() - 1, 0))
                # A full disk or a crash may have cut the last line short.
                file.write(data if file.read(1) in (b"", b"\n") else b"\n" + data)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}.") from None
        self._bytes[site.lfdi] += len(data)

    def _keep(self, site: Site, **changes: object) -> None:
        before = self.clients[site.lfdi]
        if (client := before.model_copy(update=changes)) != before:
            write_whole(self._path(site.lfdi), client.model_dump_json(indent=1).encode())
            self.clients[site.lfdi] = client

    def _recall(self, lfdi: str) -> Client:
        path = self._path(lfdi)
        try:
            return read_document(Client, path) if path.exists() else Client()
        except InputError as error:  # no limit depends on it
            log.warning("%s Else its client has to post its usage points again.", error)
            return Client()

    def _path(self, lfdi: str) -> Path:
        return self._folder / "clients" / f"{lfdi}.json"


def _require_own(site: Site, root: Element, tag: str) -> None:
    if hexadecimal(root, tag, 40) != site.lfdi:
        raise Refused(f"{tag} is not that of the client's certificate", status=403)
