"""What the figures were measured on."""

import platform
import re
from importlib import metadata
from pathlib import Path

import psutil

_LIBRARIES = "feederflex", "pandapower", "power-grid-model", "casadi", "numba", "helics"


def describe_machine() -> str:
    memory_gib = psutil.virtual_memory().total / 2**30
    return (
        f"{_processor()}, {psutil.cpu_count()} cores, {memory_gib:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}; {', '.join(map(_version, _LIBRARIES))}."
    )


def _processor() -> str:
    path = Path("/proc/cpuinfo")
    match = re.search(r"^model name\s*: (.+)$", path.read_text() if path.exists() else "", re.M)
    return match[1] if match else platform.processor() or platform.machine()


def _version(library: str) -> str:
    try:
        return f"{library} {metadata.version(library)}"
    except metadata.PackageNotFoundError:
        return f"no {library}"
