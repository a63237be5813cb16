"""Who the DER nodes belong to: the scenario's names for buses, checked against the network."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import fsum, isfinite
from typing import TypeVar

from der_agent.devices import tables_of
from feederflex.scenario.settings import Scenario
from feederflex.scenario.study import Study
from feederflex_base import InputError
from feederflex_base.errors import did_you_mean
from grid_model.der_node import DerNode
from protocol.coordination.assignments import shard_of
from protocol.parts import LARGEST, Node, Span

Owner = TypeVar("Owner")


class Nodes:
    def __init__(self, scenario: Scenario, study: Study) -> None:
        study.require_ranges_of_ders()
        self._scenario, self._study = scenario, study
        self._labels = dict.fromkeys(der.bus for der in study.ders)
        self._label_at = {der.bus_index: der.bus for der in study.ders}

    def label_of(self, name: str | int) -> str:
        """What messages and results call the DER node that a user means by `name`."""
        if name in self._labels:
            return str(name)
        bus_index = self._study.network.find_bus(name)
        if bus_index not in self._label_at:
            hint = did_you_mean(str(name), self._labels)
            raise InputError(f"bus {name} is no DER node.{hint} Add it to grid.der.")
        return self._label_at[bus_index]

    def describe(self, feeder_buses: Sequence[int] = ()) -> list[Node]:
        """`feeder_buses` are the network's indices, in the order of the feeder's description."""
        scenario = self._scenario
        aggregator_of = self._deal("aggregator", {a.name: a.nodes for a in scenario.aggregator})
        costs = scenario.agents.costs
        cost_key_of = self._deal("agents.costs", {bus: [bus] for bus in costs}, all_nodes=False)
        named = {k: device.nodes for k, device in enumerate(scenario.device) if device.nodes}
        self._deal("device", named, all_nodes=False)
        aliases = defaultdict(list)
        for name in (name for names in named.values() for name in names):
            aliases[self.label_of(name)].append(str(name))
        position = {bus: k for k, bus in enumerate(feeder_buses)}

        nodes = {}
        for name in scenario.signals:
            fleet = [der for der in self._study.ders if aggregator_of[der.bus] == name]
            if not fleet:
                raise InputError(f"aggregator {name!r} is left without a node. Give it nodes.")
            own = [costs[cost_key_of[d.bus]] if d.bus in cost_key_of else None for d in fleet]
            shares = [_shares([abs(getattr(d, end)) for d in fleet]) for end in Span.model_fields]
            for der, cost, rank, down, up in zip(fleet, own, _ranks(own), *shares, strict=True):
                shown_at = self._study.network.shown_at(der.bus_index)
                nodes[der.bus] = Node(
                    bus=der.bus,
                    aggregator=name,
                    feeder_bus=position[shown_at] if position else 0,
                    aliases=[alias for alias in aliases[der.bus] if alias != der.bus],
                    rating=_rating(der),
                    import_share=down,
                    export_share=up,
                    cost_per_mwh=cost,
                    merit_rank=rank,
                )
        tables_of(list(nodes.values()), scenario.device)  # a host sees only its own nodes
        return [nodes[bus] for bus in self._labels]

    def owners(self) -> dict[str, Sequence[str]] | None:
        """Each host's nodes, where the scenario settles that."""
        agents = self._scenario.agents
        if isinstance(agents.hosts, int):
            buses, names = list(self._labels), enumerate(agents.host_names, start=1)
            return {name: shard_of(buses, part, agents.hosts) for part, name in names}
        if not agents.hosts:
            return None
        owners: dict[str, list[str]] = {name: [] for name in agents.hosts}
        for bus, host in self._deal("agents.hosts", agents.hosts).items():
            owners[host].append(bus)
        return dict(owners)

    def _deal(
        self,
        place: str,
        wanted: Mapping[Owner, Iterable[str | int] | None],
        all_nodes: bool = True,
    ) -> dict[str, Owner]:
        """Each node's one owner. An owner without a list takes the rest."""
        owner_of: dict[str, Owner] = {}
        for owner, names in wanted.items():
            for name in names or ():
                try:
                    label = self.label_of(name)
                except InputError as error:
                    raise InputError(f"the scenario's {place}: {error}") from None
                if label in owner_of:
                    raise InputError(f"the scenario's {place}: node {name} is named twice.")
                owner_of[label] = owner
        rest = [owner for owner, names in wanted.items() if names is None]
        for label in self._labels if all_nodes else ():
            if label not in owner_of and not rest:
                raise InputError(f"the scenario's {place}: nobody has DER node {label}. Add it.")
            if label not in owner_of:
                owner_of[label] = rest[0]
        return owner_of


def _rating(der: DerNode) -> Span:
    return Span(p_min_mw=max(der.p_min_mw, -LARGEST), p_max_mw=min(der.p_max_mw, LARGEST))


def _shares(ratings_mw: Sequence[float]) -> list[float]:
    """An unrated node counts as the mean of the rated ones; with none, all count the same."""
    rated = [rating for rating in ratings_mw if isfinite(rating) and rating > 0]
    usual_mw = fsum(rated) / len(rated) if rated else 1.0
    weights = [rating if isfinite(rating) else usual_mw for rating in ratings_mw]
    total = fsum(weights)
    return [weight / total if total else 0.0 for weight in weights]


def _ranks(costs: Sequence[float | None]) -> list[int]:
    """Equal costs share a rank. Nodes without a cost come last, in the order of the DER nodes."""
    keys = [(True, float(k)) if cost is None else (False, cost) for k, cost in enumerate(costs)]
    rank_of = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return [rank_of[key] for key in keys]
