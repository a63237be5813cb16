"""One file of the cache. Whatever goes wrong with it, it merely counts as absent."""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from feederflex_base.locks import lock

LARGEST_BYTES = 1_000_000_000
"""Of all entries together. Those that were used longest ago give way."""
LONGEST_WAIT_S = 60.0

_LEAST_BYTES = 50_000
"""No entry counts as less, which bounds their number too."""
_OWN_NAME = re.compile(r"[0-9a-f]{64}\.(entry|lock|[0-9a-f]{16})")
_CHECKSUM_BYTES = 32


class Entry:
    """The file holds a SHA-256 of the key and the content, and then the content."""

    def __init__(self, folder: Path, key: str) -> None:
        self._folder, self._key, self._path = folder, key, folder / f"{key}.entry"

    def read(self) -> memoryview | None:
        try:
            stored = memoryview(self._path.read_bytes())
        except OSError:
            return None
        content = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] != self._checksum(content):
            return None
        with suppress(OSError):
            os.utime(self._path)
        return content

    def write(self, content: bytes) -> None:
        """Each writer fills a file of its own, so that the last one's stands, and whole."""
        draft = self._path.with_suffix(f".{os.urandom(8).hex()}")
        with suppress(OSError):
            self._make_folder()
            try:
                with draft.open("xb") as file:
                    file.writelines([self._checksum(content), content])
                draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)
            self._make_room()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """One process at a time. This only saves work, so it goes ahead where it cannot lock."""
        with ExitStack() as stack:
            if sys.platform != "win32":
                with suppress(OSError):
                    self._make_folder()
                    file = stack.enter_context(self._path.with_suffix(".lock").open("ab"))
                    deadline = time.monotonic() + LONGEST_WAIT_S
                    while time.monotonic() < deadline:
                        with suppress(BlockingIOError):
                            lock(file.fileno())
                            break
                        time.sleep(0.05)
            yield

    def _checksum(self, content: bytes | memoryview) -> bytes:
        checksum = sha256(self._key.encode())
        checksum.update(content)
        return checksum.digest()

    def _make_folder(self) -> None:
        self._folder.mkdir(0o700, parents=True, exist_ok=True)

    def _make_room(self) -> None:
        files = []
        for file in os.scandir(self._folder):
            if _OWN_NAME.fullmatch(file.name):  # The user may have named a folder with others.
                with suppress(OSError):
                    status = file.stat()
                    files.append((status.st_mtime_ns, status.st_size, file.name))
        total = 0
        for _, size, name in sorted(files, reverse=True):
            if (total := total + max(size, _LEAST_BYTES)) > LARGEST_BYTES:
                with suppress(OSError):
                    (self._folder / name).unlink()
