"""One reader a format. Each gives a pandapower net or an OpenDSS model, and none runs code.

pandapower and OpenDSS are slow to import, so each loads only for a network that needs it.
"""

import locale
import re
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

from feederflex_base import InputError
from feederflex_base.errors import did_you_mean
from feederflex_base.text import read_bytes
from grid_model.opendss.recognition import is_opendss_file
from grid_model.readers.bundled import bundled_names, read_bundled
from grid_model.readers.reading import ACCEPTED, Reading, Source

if TYPE_CHECKING:
    from grid_model.opendss.loading import DssModel

_VOLTAGE_SUFFIX = re.compile(r"(.+)@\s*(\d+(?:\.\d*)?|\.\d+)\s*(k?)V", re.IGNORECASE)


def read_network(source: str | Path | Any) -> "Source | DssModel":
    if not isinstance(source, str | Path):
        return Source(None, partial(_read_net, source))
    text = str(source)
    prefix, _, name = text.partition(":")
    if prefix == "opendss" and name:
        return _read_opendss(Path(name).expanduser())
    if isinstance(source, str) and prefix in ("pandapower", "simbench") and name:
        return Source(("library", text), partial(_read_from_library, prefix, name))
    if isinstance(source, str) and text in bundled_names():
        return read_bundled(text)
    path, vn_kv = split_voltage(text)
    if not path.suffix and len(path.parts) <= 1 and not path.is_file():
        raise InputError(
            f"there is no network {text!r}.{did_you_mean(text, bundled_names())} Name a file, "
            f"opendss:FILE, pandapower:NAME, simbench:CODE or one of {', '.join(bundled_names())}."
        )
    if is_opendss_file(path):
        if vn_kv is not None:
            raise InputError(f"{path} states its own voltages. Leave off @{vn_kv:g}kV.")
        return _read_opendss(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it. {ACCEPTED}")
    # None of these formats names another file. The path counts, since messages hold it.
    data = read_bytes(path)
    key = "file", str(path), vn_kv, sha256(data).hexdigest(), locale.getencoding()
    return Source(key, partial(_read_file, path, data, vn_kv))


def opendss_files(source: str) -> tuple[Path, ...]:
    """All that an OpenDSS model consists of, and nothing for any other network."""
    path = Path(source.removeprefix("opendss:")).expanduser()
    is_model = source.startswith("opendss:") or is_opendss_file(path)
    if not (is_model and path.is_file()):
        return ()
    from grid_model.opendss.loading import model_files

    return model_files(path)


def _read_opendss(path: Path) -> "DssModel":
    from grid_model.opendss.loading import load_model

    return load_model(path)


def _read_file(path: Path, data: bytes, vn_kv: float | None) -> Reading:
    from grid_model.readers.files import read_file

    return read_file(path, data, vn_kv)


def _read_net(net: Any) -> Reading:
    import pandapower as pp

    from grid_model.readers.pandapower_tables import net_from_entries

    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"a network is a name, a path or a pandapower net, not {type(net)}.")
    name = str(net.get("name") or "the pandapower net")
    return Reading(net_from_entries(net, name), name)


def _read_from_library(library: str, name: str) -> Reading:
    from grid_model.readers.libraries import pandapower_network, simbench_network
    from grid_model.readers.pandapower_tables import net_from_entries

    net = pandapower_network(name) if library == "pandapower" else simbench_network(name)
    return Reading(net_from_entries(net, f"{library}:{name}"), f"{library}:{name}")


def split_voltage(text: str) -> tuple[Path, float | None]:
    """Split "feeder.csv@4.8kV" into the path and the voltage in kV."""
    if not (match := _VOLTAGE_SUFFIX.fullmatch(text)):
        return Path(text).expanduser(), None
    if not (vn_kv := float(match[2]) / (1 if match[3] else 1000)):
        raise InputError(f"{text}: the nominal voltage must be above zero.")
    return Path(match[1]).expanduser(), vn_kv
