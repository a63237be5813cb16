"""Mirror usage points, their readings, and whether a site has kept to its limits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from pydantic import BaseModel, Field

from dso.csip.limits import Limits
from dso.csip.parsing import BAD_FORMAT, LIMIT_REACHED, Refused, hexadecimal, number, text

MOST_READING_TYPES = 128

_AT_THE_CONNECTION = 0b10
"""The role flag isPremisesAggregationPoint."""
_WATTS = 38
_REVERSE = 19
"""Positive is export. With every other flow direction, positive is import."""
_AVERAGE, _DEVIATIONS = 2, (29, 30)
_ALL_PHASES = 0, 224
_BYTE, _SECONDS = range(2**8), range(2**32)


class ReadingType(BaseModel, frozen=True):
    """In the codes of IEEE 2030.5."""

    uom: int
    multiplier: int
    qualifier: int
    flow_direction: int
    phase: int
    interval_s: int


class UsagePoint(BaseModel, frozen=True):
    role_flags: str
    service: int
    status: int
    description: str | None
    types: dict[str, ReadingType] = Field(default_factory=dict)
    """By the mRID of the meter reading."""

    @property
    def is_the_sites(self) -> bool:
        return bool(int(self.role_flags, 16) & _AT_THE_CONNECTION)


class Reading(NamedTuple):
    mrid: str
    type: ReadingType
    start_s: int
    duration_s: int
    value: float
    """In its unit, after the multiplier."""


class NetPower(NamedTuple):
    start_s: int
    duration_s: int
    is_average: bool
    export_w: float
    """Negative for import."""

    def limit_passed_w(self, spans: Sequence[tuple[int, Limits]]) -> float | None:
        """Where limits change within its period, only what none of them can explain counts."""
        if not spans:
            return None
        limits_w = [each.export_w if self.export_w > 0 else each.import_w for _, each in spans]
        limit_w: float = max(limits_w)
        if self.is_average:
            seconds = [span[0] for span in spans]
            limit_w = sum(s * w for s, w in zip(seconds, limits_w, strict=True)) / sum(seconds)
        return limit_w if abs(self.export_w) > limit_w else None


def read_usage_point(root: Element, before: UsagePoint | None) -> UsagePoint:
    """Without its readings. It keeps the reading types that it had."""
    return UsagePoint(
        role_flags=hexadecimal(root, "roleFlags", 4),
        service=number(root, "serviceCategoryKind", within=_BYTE),
        status=number(root, "status", within=_BYTE),
        description=None if root.find("description") is None else text(root, "description")[:32],
        types=before.types if before else {},
    )


def read_meters(root: Element, point: UsagePoint, now_s: int) -> tuple[UsagePoint, list[Reading]]:
    """The readings anywhere in this document, and the usage point with any new reading types."""
    types, readings = dict(point.types), list[Reading]()
    for meter in root.iter("MirrorMeterReading"):
        name = hexadecimal(meter, "mRID")
        if (stated := meter.find("ReadingType")) is not None:
            types[name] = _reading_type(stated)
        if name not in types:
            raise Refused(f"the meter reading {name} has no ReadingType yet", BAD_FORMAT)
        readings += _readings(meter, name, types[name], now_s)
    if len(types) > MOST_READING_TYPES:
        raise Refused(f"a usage point has {MOST_READING_TYPES} readings at most", LIMIT_REACHED)
    return point.model_copy(update={"types": types}), readings


def net_powers(point: UsagePoint, readings: Sequence[Reading]) -> Iterator[NetPower]:
    """What these say of the active power at the connection point. Limits bound nothing else."""
    if not point.is_the_sites:
        return
    phases = {kind.phase for kind in point.types.values() if _is_power(kind)}
    parts: dict[tuple[int, int, int], list[tuple[int, float]]] = defaultdict(list)
    for _, kind, start_s, duration_s, value in readings:
        if not _is_power(kind):
            continue
        export_w = value if kind.flow_direction == _REVERSE else -value
        if kind.phase in _ALL_PHASES or len(phases) == 1:
            yield NetPower(start_s, duration_s, kind.qualifier == _AVERAGE, export_w)
        # The extremes of different phases need not come at the same time.
        elif phases.isdisjoint(_ALL_PHASES) and (kind.qualifier == _AVERAGE or not duration_s):
            parts[start_s, duration_s, kind.qualifier].append((kind.phase, export_w))
    for (start_s, duration_s, qualifier), found in parts.items():
        if {phase for phase, _ in found} == phases:
            yield NetPower(start_s, duration_s, qualifier == _AVERAGE, sum(w for _, w in found))


def _is_power(kind: ReadingType) -> bool:
    return kind.uom == _WATTS and kind.qualifier not in _DEVIATIONS


def _reading_type(stated: Element) -> ReadingType:
    return ReadingType(
        uom=number(stated, "uom", 0, within=_BYTE),
        multiplier=number(stated, "powerOfTenMultiplier", 0, within=range(-9, 10)),
        qualifier=number(stated, "dataQualifier", 0, within=_BYTE),
        flow_direction=number(stated, "flowDirection", 0, within=_BYTE),
        phase=number(stated, "phase", 0, within=_BYTE),
        interval_s=number(stated, "intervalLength", 0, within=_SECONDS),
    )


def _readings(meter: Element, name: str, kind: ReadingType, now_s: int) -> Iterator[Reading]:
    def reading(element: Element, start_s: int, duration_s: int) -> Iterator[Reading]:
        if element.find("value") is not None:
            value, scale = number(element, "value"), 10 ** abs(kind.multiplier)
            scaled = value * scale if kind.multiplier >= 0 else value / scale
            start_s, duration_s = _period(element, start_s, duration_s)
            if start_s not in _SECONDS:
                raise Refused("intervalLength takes a reading out of all time")
            yield Reading(name, kind, start_s, duration_s, scaled)

    for group in meter.findall("MirrorReadingSet"):
        members = group.findall("Reading")
        start_s, duration_s = _period(group, None, None)
        step_s = kind.interval_s or duration_s // max(len(members), 1)
        for place, member in enumerate(members):
            yield from reading(member, start_s + place * step_s, step_s)
    for single in meter.findall("Reading"):
        updated_s = number(meter, "lastUpdateTime", now_s, within=_SECONDS)
        yield from reading(single, updated_s - kind.interval_s, kind.interval_s)


def _period(element: Element, start_s: int | None, duration_s: int | None) -> tuple[int, int]:
    return (
        number(element, "timePeriod/start", start_s, within=_SECONDS),
        number(element, "timePeriod/duration", duration_s, within=_SECONDS),
    )
