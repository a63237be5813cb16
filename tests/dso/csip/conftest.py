from dataclasses import dataclass, field

import pytest

from dso.capacities import Capacities, NodeRange
from dso.store import Inputs, Site
from feederflex_base import InputError


@dataclass
class MadeUp:
    """A source of ranges that need no proof. Each bus may import `mw` and export twice that."""

    sites: tuple[Site, ...]
    mw: float = 0.005
    basis: str = "one feeder"
    bad_starts_s: set = field(default_factory=set)

    def compute(self, from_s, since_s, store):
        if from_s in self.bad_starts_s:
            raise InputError("the forecast is bad.")
        buses = dict.fromkeys(site.bus for site in self.sites)
        nodes = tuple(NodeRange(bus, -self.mw, 2 * self.mw) for bus in buses)
        inputs = Inputs(settings={}, files={}, basis=self.basis, sites=self.sites)
        return Capacities(nodes, "certified", certified=True), inputs


@pytest.fixture
def made_up():
    return MadeUp
