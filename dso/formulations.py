"""Which equations a model has."""

from dso.formulation import Formulation
from grid_model.distflow.feeder import Feeder
from grid_model.model import Model
from grid_model.ports.circuit import PortModel


def formulate(feeder: Model) -> Formulation:
    """Each proof is imported when a model needs it."""
    if isinstance(feeder, Feeder):
        from dso.proof.formulation import TreeFormulation

        return TreeFormulation(feeder)
    from dso.port_proof.formulation import PortFormulation

    assert isinstance(feeder, PortModel)
    return PortFormulation(feeder)
