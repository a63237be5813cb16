"""Networks that pandapower and SimBench ship, by name."""

import inspect
import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandapower as pp

from feederflex_base import InputError
from feederflex_base.errors import did_you_mean
from grid_model.cache import remembered


def pandapower_network(name: str) -> Any:
    builders = _pandapower_builders()
    # "cigre_network_lv" and "cigre_lv" both mean create_cigre_network_lv.
    by_short_name = {_short(full): builder for full, builder in builders.items()}
    builder = builders.get(name) or by_short_name.get(_short(name))
    if builder is None:
        raise InputError(
            f"pandapower has no network {name!r}.{did_you_mean(name, builders)} Name a function of "
            "pandapower.networks that needs no arguments, as in pandapower:case33bw."
        )
    with warnings.catch_warnings(), _seeded():
        warnings.simplefilter("ignore")
        net = builder()
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"pandapower:{name} is not a network. Try pandapower:case33bw.")
    return net


def simbench_network(code: str) -> dict[str, Any]:
    """Its tables and profiles. SimBench reads all of its grids to give one, which takes long."""
    return remembered(("simbench", code), partial(_simbench_entries, code), wait=True)


def _simbench_entries(code: str) -> dict[str, Any]:
    try:
        import simbench
    except ImportError:
        raise InputError(
            f"simbench:{code} needs the package simbench: pip install 'feederflex[simbench]'."
        ) from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(
            f"SimBench has no grid {code!r}.{did_you_mean(code, codes)} "
            "A code looks like 1-MV-rural--0-sw."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net(code)
    return {key: value for key, value in net.items() if not key.startswith(("res_", "_"))}


@contextmanager
def _seeded() -> Iterator[None]:
    """Kerber's grids draw their cables at random, and every role has to see the same grid."""
    state = random.getstate()
    random.seed(0)
    try:
        yield
    finally:
        random.setstate(state)


def _pandapower_builders() -> dict[str, Any]:
    return {
        name: function
        for name, function in inspect.getmembers(pp.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith("_")
        and _needs_no_arguments(function)
    }


def _needs_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def _short(name: str) -> str:
    return name.lower().removeprefix("create_").replace("_network", "")
