"""Tell an OpenDSS script from any other file."""

import re
from pathlib import Path

_SCRIPT = re.compile(
    rb"^[ \t\xef\xbb\xbf\xfe\xff]*"
    rb"(?:new[ \t]+\"?(?:object=)?\w+\.\S|(?:redirect|compile)[ \t]+\S.*\.(?:dss|txt))",
    re.I | re.M,
)
_OTHER_SUFFIXES = ".csv", ".tsv", ".xlsx", ".json", ".m", ".mat", ".py"


def is_opendss_file(path: Path) -> bool:
    """Whether the file's ending, or the start of its content, is plainly OpenDSS's."""
    if (suffix := path.suffix.lower()) == ".dss":
        return True
    if suffix in _OTHER_SUFFIXES:
        return False
    try:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with path.open("rb") as file:
            head = file.read(200_000)
    except OSError:
        return False
    return bool(_SCRIPT.search(head.replace(b"\0", b"")))  # UTF-16 has zeros between the letters.
