"""The XML that a site is served, in the order of the IEEE 2030.5-2018 and CSIP-AUS 1.2 schemas."""

from collections.abc import Sequence
from typing import NamedTuple

from dso.csip.limits import DEFAULT, Limits, active_power
from dso.csip.schedule import Control, mrid
from dso.store import Site

SEP, CSIP = "urn:ieee:std:2030.5:ns", "https://csipaus.org/ns"
POST_RATE_S = 60
DER_REPORTS = {"dercap": "DERCapability", "derg": "DERSettings", "ders": "DERStatus"}
"""By the end of their address."""

_SCHEDULED, _ACTIVE, _CANCELLED = 0, 1, 2
_RECEIPT_AND_OUTCOME = "03"
_FROM_A_LEVEL_3_SOURCE = 4
"""The quality of a clock that NTP keeps."""


class Node(NamedTuple):
    """An element. Its text is XML already."""

    tag: str
    attributes: str
    text: str

    def __str__(self) -> str:
        return f"<{self.tag}{self.attributes}>{self.text}</{self.tag}>"

    def document(self) -> str:
        spaces = f' xmlns="{SEP}" xmlns:csipaus="{CSIP}"'
        return str(self._replace(attributes=spaces + self.attributes))


def node(tag: str, *children: object, **attributes: object) -> Node:
    """Nothing is escaped here."""
    stated = "".join(f' {name}="{value}"' for name, value in attributes.items())
    return Node(tag, stated, "".join(map(str, children)))


def fields(**values: object) -> str:
    return "".join(f"<{tag}>{value}</{tag}>" for tag, value in values.items())


def listing(tag: str, items: Sequence[Node], page: slice, **attributes: object) -> Node:
    return node(tag, *items[page], **attributes, all=len(items), results=len(items[page]))


def sfdi(lfdi: str) -> int:
    """The first 36 bits, and a digit that brings the sum of all to a multiple of ten."""
    number = int(lfdi[:9], 16)
    return number * 10 + -sum(map(int, str(number))) % 10


def home(site: Site) -> str:
    return f"/edev/{site.lfdi}"


def capability(usage_points: int) -> Node:
    return node(
        "DeviceCapability",
        node("TimeLink", href="/tm"),
        node("EndDeviceListLink", href="/edev", all=1),
        node("MirrorUsagePointListLink", href="/mup", all=usage_points),
        href="/dcap",
    )


def clock(now_s: float, poll_s: int) -> Node:
    time = fields(currentTime=int(now_s), dstEndTime=0, dstOffset=0, dstStartTime=0)
    rest = fields(quality=_FROM_A_LEVEL_3_SOURCE, tzOffset=0)
    return node("Time", time, rest, href="/tm", pollRate=poll_s)


def end_device(site: Site, since_s: int) -> Node:
    return node(
        "EndDevice",
        node("DERListLink", href=f"{home(site)}/der", all=1),
        fields(lFDI=site.lfdi, sFDI=sfdi(site.lfdi), changedTime=since_s, enabled="true"),
        node("FunctionSetAssignmentsListLink", href=f"{home(site)}/fsa", all=1),
        fields(postRate=POST_RATE_S),
        node("RegistrationLink", href=f"{home(site)}/rg"),
        node("csipaus:ConnectionPointLink", href=f"{home(site)}/cp"),
        href=home(site),
    )


def registration(site: Site, since_s: int) -> Node:
    content = fields(dateTimeRegistered=since_s, pIN=site.pin)
    return node("Registration", content, href=f"{home(site)}/rg")


def der(site: Site) -> Node:
    href = f"{home(site)}/der/1"
    links = (node(f"{tag}Link", href=f"{href}/{name}") for name, tag in DER_REPORTS.items())
    return node("DER", *links, href=href)


def assignments(site: Site, programs: int) -> Node:
    return node(
        "FunctionSetAssignments",
        node("DERProgramListLink", href=f"{home(site)}/derp", all=programs),
        node("TimeLink", href="/tm"),
        fields(mRID=mrid(site.lfdi, "assignments")),
        href=f"{home(site)}/fsa/1",
    )


def program(site: Site, controls: int) -> Node:
    href = f"{home(site)}/derp/1"
    return node(
        "DERProgram",
        fields(mRID=mrid(site.lfdi, "program"), description="Proved operating envelope"),
        node("DefaultDERControlLink", href=f"{href}/dderc"),
        node("DERControlListLink", href=f"{href}/derc", all=controls),
        fields(primacy=1),
        href=href,
    )


def default_control(site: Site) -> Node:
    name = fields(mRID=mrid(site.lfdi, "default"))
    return node("DefaultDERControl", name, _base(DEFAULT), href=f"{home(site)}/derp/1/dderc")


def control(site: Site, served: Control, now_s: float) -> Node:
    if served.cancelled_s is not None:
        status, since_s = _CANCELLED, served.cancelled_s
    elif served.start_s <= now_s:
        status, since_s = _ACTIVE, max(served.start_s, served.created_s)
    else:
        status, since_s = _SCHEDULED, served.created_s
    name = served.mrid
    return node(
        "DERControl",
        fields(
            mRID=name,
            creationTime=served.created_s,
            EventStatus=fields(
                currentStatus=status, dateTime=since_s, potentiallySuperseded="false"
            ),
            interval=fields(duration=served.end_s - served.start_s, start=served.start_s),
        ),
        _base(served.limits),
        href=f"{home(site)}/derp/1/derc/{name}",
        replyTo=f"{home(site)}/rsp",
        responseRequired=_RECEIPT_AND_OUTCOME,
    )


def error(reason_code: int) -> Node:
    return node("Error", fields(reasonCode=reason_code))


def _base(limits: Limits) -> Node:
    def power(tag: str, watts: int) -> Node:
        value, multiplier = active_power(watts)
        return node(f"csipaus:{tag}", fields(multiplier=multiplier, value=value))

    return node(
        "DERControlBase",
        power("opModImpLimW", limits.import_w),
        power("opModExpLimW", limits.export_w),
    )
