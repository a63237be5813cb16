"""Loading the OpenDSS engine's shared library."""

import ctypes
import sys
from importlib import import_module
from itertools import count

_BACKEND = "dss_python_backend"


def load_library() -> None:
    """Call this before anything imports `dss`.

    The library keeps the address that the environment had when it was loaded, and reads it in each
    new thread. The C library frees that array when a variable is added, and the process crashes.
    """
    if _BACKEND not in sys.modules and sys.platform == "linux":
        _move_environment_to_lasting_memory()
    import_module(_BACKEND)


def engine_error() -> type[Exception]:
    """What the engine raises. Only those who have an OpenDSS model wait for its import."""
    load_library()
    from dss import DSSException

    return DSSException  # type: ignore[no-any-return]


def _move_environment_to_lasting_memory() -> None:
    libc = ctypes.CDLL(None)
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    if environ.value is None:
        return
    entries = ctypes.cast(environ.value, ctypes.POINTER(ctypes.c_void_p))
    size = ctypes.sizeof(ctypes.c_void_p) * next(k + 1 for k in count() if not entries[k])
    libc.malloc.restype = ctypes.c_void_p
    lasting = libc.malloc(size)  # Python would free its own memory before the process ends.
    ctypes.memmove(lasting, environ.value, size)
    environ.value = lasting
