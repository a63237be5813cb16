"""Read a user's text file, in whatever encoding Windows or Excel saved it."""

import codecs
import json
import locale
import logging
import re
import stat
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from feederflex_base.errors import InputError, did_you_mean
from feederflex_base.memory import check_memory

TABLE_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx", ".xls", ".json"
"""These mark a path where names could also stand. Agents need them, but not the table reader."""
MAX_FILE_BYTES = 500_000_000
HEAD_BYTES = 1_000_000

# UTF-32 stands first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACK = "a compressed archive. Unpack it, and name the file inside."
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save it as text, or unpack it.",
    b"\x1f\x8b": _UNPACK,
    b"\xfd7zXZ": _UNPACK,
    b"7z\xbc\xaf": _UNPACK,
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file. Save it as .xlsx or CSV.",
    b"%PDF-": "a PDF document. Export the data as text.",
    b"PAR1\x15": "a Parquet file. Export it as CSV.",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`.",
}

log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """Return the file's text, with "\\n" for every line end and without a byte-order mark."""
    return decode(read_bytes(path), path)


def read_json(path: Path) -> Any:
    """Return the file's JSON document. A key that stands twice in one object is an error."""
    return parse_json(read_text(path), path)


def read_bytes(path: Path, growth: Callable[[bytes], float] = lambda head: 2.0) -> bytes:
    """Return the content of a file or a pipe, within the size limit.

    From the file's head, `growth` tells how many times its size the caller will need in memory.
    """
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder. Name a file in it.")
        _check_size(path, status.st_size)
        with path.open("rb") as file:
            if not stat.S_ISREG(status.st_mode):
                data = file.read(MAX_FILE_BYTES + 1)  # A pipe has no size until it is read.
            else:
                if status.st_size > HEAD_BYTES:
                    check_memory(path, status.st_size * growth(file.read(HEAD_BYTES)))
                    file.seek(0)
                data = file.read()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.{_similar_file(path)}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    _check_size(path, len(data))
    return data


def decode(data: bytes, path: Path) -> str:
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {what}")
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(
                f"{path} is damaged or cut off: byte {error.start} is not {encoding.upper()}. "
                "Save it again as UTF-8."
            ) from None
        text = _decode_code_page(data, error.start, path)
    # Joined files hold a mark at each seam, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file: it holds zero bytes. Save it as UTF-8 text.")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str, path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{path}: the key {key!r} stands twice in one object. Remove one.")
        return result

    if not text or text.isspace():
        raise InputError(f"{path} is empty. Export it again, or name another file.")
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, character {error.colno}: not valid JSON "
            f"({error.msg}). Correct it, or export the file again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the JSON is nested too deeply, or a number is absurd.") from None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB for a file. "
            "Split it, or keep only the part that you need."
        )


def _similar_file(path: Path) -> str:
    try:
        names = [entry.name for entry in path.parent.iterdir()]
    except OSError:
        names = []
    return did_you_mean(path.name, names) or " Check the path."


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode_code_page(data: bytes, stray: int, path: Path) -> str:
    """A file does not name its code page, so show the user what became of the first odd word."""
    # Excel saves CSV in the code page of the user's Windows.
    code_page = locale.getencoding() if sys.platform == "win32" else "cp1252"
    near = data[max(0, stray - 100_000) : stray + 100_000].decode("utf-8", errors="replace")
    if near.count("\ufffd") < len(re.findall("[\xa0-\ud7ff]", near)):
        code_page = "UTF-8"  # With a damaged spot
    text = data.removeprefix(codecs.BOM_UTF8).decode(code_page, errors="replace")
    if "\0" not in text:
        line = data.count(b"\n", 0, stray)
        log.warning(
            "%s, line %d is not valid UTF-8. It is read in the encoding %s, as %r. "
            "If that is wrong, save the file as UTF-8.",
            *(path, line + 1, code_page, text.split("\n", line + 1)[line].strip()[:80]),
        )
    return text
