"""The port model of a pandapower net."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from grid_model.ports.circuit import Circuit, PortModel, Sparse


@dataclass(frozen=True, kw_only=True)
class BalancedModel(PortModel):
    """V, the voltages and `injection` all begin with an entry for each row of the case."""

    node_of_bus: Mapping[int, int]
    pooled: Circuit | None = None
    """With the loads' shares as a plain `runpp` has them, where that differs from their own."""

    def readings(self) -> tuple["BalancedModel", ...]:
        own = replace(self, pooled=None)
        return (self,) if self.pooled is None else (own, replace(own, circuit=self.pooled))

    def node_of(self, bus_index: int) -> int:
        return self.node_of_bus[bus_index]

    def is_source(self, node: int) -> bool:
        return bool(self.circuit.parents[node] < 0)


@dataclass(frozen=True)
class NodePorts:
    """`Circuit.der_ports` where each node is one port. Unlike a function, it can be cached."""

    size: int

    def __call__(self, node: int) -> Sparse:
        return sparse.csr_array((np.ones(1), ([0], [node])), shape=(1, self.size))
