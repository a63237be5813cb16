"""A quick start and end, for a process that is the command's own. Python callers keep theirs."""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

ALLOCATIONS_PER_COLLECTION = 50_000
"""Python's 700 stop imports and large fleets again and again, to walk objects that are alive."""

DEFERRED = "pandapower", "pandapower.plotting", "pandapower.estimation", "matplotlib.pyplot"
"""Two thirds of `import pandapower` go into plots and statistics, which no load flow uses. So we
import its names from their own modules, as in `from pandapower.run import runpp`."""


def tune_process() -> None:
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)  # Nor need it walk them for the system to take the memory back.
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in DEFERRED else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _OnFirstUse(name, spec.loader.path)
            return spec
        return None


class _OnFirstUse(SourceFileLoader):
    """Runs a module, or a package's __init__, when a name in it is missed.

    The standard `LazyLoader` would run it as soon as one of the package's modules is imported.
    """

    def exec_module(self, module: ModuleType) -> None:
        def load(name: str) -> Any:
            del vars(module)["__getattr__"]
            SourceFileLoader.exec_module(self, module)
            return getattr(module, name)

        vars(module)["__getattr__"] = load
