"""Seeded loss, delay, duplicates and outages, injected where a role receives."""

from random import Random

from pydantic import BaseModel, ConfigDict, Field

from protocol.parts import Role


class Outage(BaseModel):
    """A role loses its connection for a span of run time."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    role: Role
    name: str | None = None
    """One aggregator or host. By default, all of that role."""
    start_s: float = Field(ge=0)
    duration_s: float = Field(gt=0)

    def strikes(self, role: Role, name: str) -> bool:
        return role == self.role and (self.name is None or f"{name}.".startswith(f"{self.name}."))


class Faults(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    seed: int = 0
    loss: float = Field(default=0.0, ge=0, lt=1)
    """The share of messages that a receiver does not get."""
    duplicates: float = Field(default=0.0, ge=0, le=1)
    delay_s: float = Field(default=0.0, ge=0)
    jitter_s: float = Field(default=0.0, ge=0)
    """A further delay, drawn evenly up to this, which also reorders messages."""
    outages: tuple[Outage, ...] = ()


class Disturbance:
    """One receiver's faults. The nth message on a topic has the same fate in every run."""

    def __init__(self, faults: Faults, receiver: str) -> None:
        self._faults = faults
        self._receiver = receiver
        self._draws: dict[str, Random] = {}
        self.calm = not (faults.loss or faults.duplicates or faults.delay_s or faults.jitter_s)

    def delays_s(self, topic: str) -> list[float]:
        """The delay, in run time, of each copy that arrives: none if the message is lost."""
        faults = self._faults
        if topic not in self._draws:
            self._draws[topic] = Random(f"{faults.seed} {self._receiver} {topic}")
        draw = self._draws[topic].random
        copies = 0 if draw() < faults.loss else 1 + (draw() < faults.duplicates)
        return [faults.delay_s + faults.jitter_s * draw() for _ in range(copies)]
