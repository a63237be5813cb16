"""Scenarios as TOML."""

import re
import tomllib
from collections.abc import Iterator
from hashlib import file_digest
from pathlib import Path
from typing import Any

import tomli_w

from feederflex.scenario.grid_settings import GridSettings
from feederflex.scenario.settings import FORMAT_VERSION, Lane, Scenario
from feederflex.scenario.validation import validated
from feederflex_base import InputError
from feederflex_base.plugins import split_file
from feederflex_base.text import TABLE_SUFFIXES, read_text

_NOT_A_FILE = re.compile(r"(pandapower|simbench):.+|ieee\d+(-3ph)?")
_OPENDSS = "opendss:"


def load_scenario(path: str | Path) -> Scenario:
    """Paths in the file are relative to its folder. In the result they are absolute."""
    path = Path(path).expanduser()
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty. `feederflex init` writes a scenario to start from.")
    return anchored(parse_scenario(text, str(path)), path.absolute().parent)


def parse_scenario(text: str, source: str) -> Scenario:
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        if "\xa0" in text:
            # Text pasted from a web page has spaces that do not break, which TOML does not know.
            return parse_scenario(text.replace("\xa0", " "), source)
        raise InputError(
            f"{source}: this is not valid TOML: {error}. Text needs straight quotes, a Windows "
            "path single ones, and a number a decimal point."
        ) from None
    version = values.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{source}: format_version {version} is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade feederflex."
        )
    return validated(Scenario, values, source)


def scenario_text(scenario: Scenario) -> str:
    """With every default written out, so that it means the same under a later release."""
    try:
        return tomli_w.dumps(scenario.model_dump(exclude_none=True))
    except TypeError as error:
        raise InputError(f"a strategy's parameters have to fit in TOML: {error}.") from None


def anchored(scenario: Scenario, folder: Path) -> Scenario:
    """The same scenario, with each path that is relative to `folder` made absolute."""
    values = scenario.model_dump()
    for table, key in _paths(values, folder):
        prefix = _OPENDSS if key == "network" and table[key].startswith(_OPENDSS) else ""
        table[key] = prefix + str(folder / Path(table[key].removeprefix(prefix)).expanduser())
    values["strategy"] = [_anchored_lane(lane, folder) for lane in scenario.strategy]
    for device in values["device"]:
        device["kind"] = _anchored_class(device["kind"], folder)
    return Scenario.model_validate(values)


def input_files(scenario: Scenario) -> list[Path]:
    """The files that an anchored scenario reads."""
    from grid_model.readers import opendss_files  # Not every role may wait for grid_model.

    texts = [table[key] for table, key in _paths(scenario.model_dump(), Path())]
    texts += map(str, opendss_files(scenario.grid.network))
    specs = [lane.spec for lane in scenario.strategy] + [each.kind for each in scenario.device]
    texts += [found[0] for spec in specs if (found := split_file(spec))]
    # A network's path can end in its voltage, as in feeder.csv@4.8kV.
    paths = (Path(path) for text in texts for path in (text, text.rpartition("@")[0]))
    return list(dict.fromkeys(path for path in paths if _is_file(path)))


def file_digests(settings: GridSettings, *, with_profile: bool = False) -> dict[str, str]:
    """The SHA-256 of each file of the network and its DERs, by path."""
    digests = {}
    grid = settings if with_profile else settings.model_copy(update={"profile": None})
    for path in input_files(Scenario(grid=grid)):
        with path.open("rb") as file:
            digests[str(path)] = file_digest(file, "sha256").hexdigest()
    return digests


def _paths(values: dict[str, Any], folder: Path) -> Iterator[tuple[dict[str, Any], str]]:
    """The tables and keys that hold a file's path, and not a name or a list of buses."""
    grid = values["grid"]
    network, der = grid["network"], grid["der"]
    is_path = network.startswith(_OPENDSS) or Path(network).suffix or _is_file(folder / network)
    if is_path and not _NOT_A_FILE.fullmatch(network):
        yield grid, "network"
    if isinstance(der, str) and (
        der.lower().endswith(TABLE_SUFFIXES) or ("/" in der and _is_file(folder / der))
    ):
        yield grid, "der"
    if grid["profile"] and not re.fullmatch(r"simbench|opendss(:\w+)?", grid["profile"]):
        yield grid, "profile"
    for signal in (values["signal"], *(each["signal"] for each in values["aggregator"])):
        if signal and signal["file"] is not None:
            yield signal, "file"


def _anchored_lane(lane: Lane, folder: Path) -> Lane:
    if split_file(lane.spec):
        return lane.model_copy(update={"use": _anchored_class(lane.spec, folder)})
    return lane


def _anchored_class(spec: str, folder: Path) -> str:
    found = split_file(spec)
    return f"{folder / Path(found[0]).expanduser()}{found[1]}" if found else spec


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a long list of buses is too long for a file's name
        return False
