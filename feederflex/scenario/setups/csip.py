"""The inputs of a CSIP-AUS server."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from math import fsum, isinf
from pathlib import Path

from dso.csip.server import CsipSetup
from dso.store import USUAL_PIN, Site
from feederflex.scenario.grid_settings import GridSettings
from feederflex.scenario.setups.live import StudySource
from feederflex.scenario.study import Study
from feederflex_base import InputError
from feederflex_base.errors import listed
from feederflex_base.tables import Table, read_table
from grid_model.der_node import DerNode
from grid_model.der_selection import BUS_COLUMNS, ders_of_table
from grid_model.network import Network

log = logging.getLogger(__name__)


def csip_setup(settings: GridSettings, sites_file: Path) -> CsipSetup:
    if settings.reactive != "upf":
        raise InputError(
            f"the limits would be proved for the reactive rule {settings.reactive}, which these "
            "controls cannot send to a site. Use --reactive upf."
        )
    if not settings.interval_s.is_integer():
        raise InputError(
            f"IEEE 2030.5 counts whole seconds, and the interval is {settings.interval_s:g} s. "
            "Change --interval."
        )
    if settings.der is not None:
        log.warning("the scenario's DER nodes are not used: the sites' buses take their place.")
    table = read_table(sites_file.expanduser(), expected=("lfdi", *BUS_COLUMNS))
    # Each box is stored with its sites, so the basis leaves them out and outlasts a change of them.
    study = Study(settings.model_copy(update={"at": "connection", "der": None}))
    sites, study.ders = _read_sites(study.network, table)
    source = StudySource(study, sites)
    return CsipSetup(source, sites, int(settings.interval_s), source.check)


def _read_sites(network: Network, table: Table) -> tuple[tuple[Site, ...], tuple[DerNode, ...]]:
    """The sites, and one node for each bus that has any."""
    for column in table.columns:
        if re.search("import|export|imp.?lim|exp.?lim", column, re.IGNORECASE):
            raise InputError(
                f"{table.source}: the column {column!r} would bound no limit. Give a bound on "
                "export as p_max_kw, and one on import as p_min_kw, with a minus sign."
            )
    lfdis, rows = _lfdis(table), ders_of_table(network, table, "lfdi", "pin")
    on_bus = defaultdict(list)
    for number, row in enumerate(rows):
        if problem := network.unfit_for_der(row.bus_index):
            raise InputError(f"{table.place(number)}: bus {row.bus} {problem}.")
        on_bus[row.bus_index].append(row)
    sites = tuple(
        Site(
            lfdi=lfdi,
            bus=on_bus[row.bus_index][0].bus,
            weight=row.weight,
            import_mw=None if isinf(row.p_min_mw) else abs(row.p_min_mw),
            export_mw=None if isinf(row.p_max_mw) else row.p_max_mw,
            pin=pin,
        )
        for lfdi, row, pin in zip(lfdis, rows, _pins(table), strict=True)
    )
    return sites, tuple(map(_together, on_bus.values()))


def _together(rows: Sequence[DerNode]) -> DerNode:
    return DerNode(
        rows[0].bus,
        rows[0].bus_index,
        fsum(row.p_min_mw for row in rows),
        fsum(row.p_max_mw for row in rows),
        fsum(row.weight for row in rows),
    )


def _lfdis(table: Table) -> list[str]:
    column, rows, lfdis = table.require("lfdi"), dict[str, int](), list[str]()
    for row, text in enumerate(table.texts(column)):
        lfdi = re.sub(r"^0X|[-:\s]", "", text.upper())
        lfdis.append(lfdi)
        if not text:
            continue
        if not re.fullmatch("[0-9A-F]{40}", lfdi):
            raise InputError(
                f"{table.place(row, column)}: {text[:70]!r} is not an LFDI. Write the first 40 "
                "hexadecimal digits of the SHA-256 of the site's certificate."
            )
        if lfdi in rows:
            raise InputError(
                f"{table.place(row, column)}: this LFDI is on line {table.lines[rows[lfdi]]} too. "
                "A site has one connection point, so give it one row."
            )
        rows[lfdi] = row
    if not rows:
        raise InputError(f"{table.source} lists no client. Add a row with a bus and an LFDI.")
    if lines := [str(line) for line, lfdi in zip(table.lines, lfdis, strict=True) if not lfdi]:
        log.warning(
            "%s: a row without an LFDI gets a share that nobody is served (line %s).",
            *(table.source, listed(lines, 5)),
        )
    return lfdis


def _pins(table: Table) -> list[int]:
    if (column := table.find("pin")) is None:
        return [USUAL_PIN] * len(table)
    pins = table.numbers(column, empty=USUAL_PIN).tolist()
    for row, pin in enumerate(pins):
        if not (pin.is_integer() and 0 <= pin < 10**6) or sum(map(int, str(int(pin)))) % 10:
            raise InputError(
                f"{table.place(row, column)}: a PIN has six digits whose sum is a multiple of "
                f"ten, such as {USUAL_PIN}. Correct it, or empty the cell."
            )
    return [int(pin) for pin in pins]
