"""A lock on an open file, which ends with its process, however that ends."""

import sys


def lock(descriptor: int) -> None:
    """Raises BlockingIOError or PermissionError if another process holds it."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
