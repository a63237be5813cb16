"""A call in a fresh process, so that its peak memory is its own and no cache is warm."""

import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MEGABYTE = 1e6


@dataclass(frozen=True)
class Measured(Generic[Result]):
    result: Result
    wall_s: float
    """Of the call alone: the function's module is imported, and its arguments are read, before."""
    cpu_s: float
    peak_mb: float
    """Of the whole process."""


def isolated(
    function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Measured[Result]:
    """The function, its arguments and its result have to pickle."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        call: Callable[[], Result] = partial(function, *args, **kwargs)
        return pool.submit(partial(measured, call)).result()


def measured(
    function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Measured[Result]:
    """The same in this process."""
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    result = function(*args, **kwargs)
    wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
    return Measured(result, wall_s, cpu_s, peak_mb() or _inherited_peak_mb())


def peak_mb(pid: int | str = "self") -> float | None:
    """The most that a living process has had resident. Only Linux tells."""
    try:
        match = re.search(r"^VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text(), re.M)
    except OSError:
        return None
    return int(match[1]) * 1024 / MEGABYTE if match else None


def _inherited_peak_mb() -> float:
    """This figure can start from the parent's."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / MEGABYTE
