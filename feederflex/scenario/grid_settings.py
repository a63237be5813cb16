"""The settings that describe a feeder and its ranges. Scenarios and flags both fill them in."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class GridSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    network: str = "ieee37"
    der: str | list[str | int] | None = None
    """Buses, "loads", "leaves" or the path of a table. A bundled feeder has a default."""
    at: Literal["der", "connection"] = "der"
    """Whose power a range bounds: the DER's, on top of the load, or the whole site's."""
    open: list[str] = Field(default_factory=list)
    """Lines and switches to open for this study."""
    close: list[str] = Field(default_factory=list)
    taps: Literal["acting", "fixed"] = "acting"
    """Whether regulators and switched capacitors follow their controls, or stay where they are."""
    profile: str | None = None
    """The path of a table of loads over time, or "simbench" or "opendss" for the network's own."""
    profile_start_s: float = Field(default=0.0, ge=0)
    profile_step_s: float | None = Field(default=None, gt=0)
    """The time between the rows of a profile that states none."""
    interval_s: float = Field(default=900.0, gt=0)

    v_min_pu: float | None = Field(default=None, gt=0, lt=2)
    v_max_pu: float | None = Field(default=None, gt=0, lt=2)
    thermal: bool = True
    no_worse: bool = False
    load_margin: float = Field(default=0.0, ge=0, le=1)

    reactive: Literal["upf", "lag", "lead", "qvp", "qcon"] = "upf"
    power_factor: float = Field(default=0.95, gt=0, le=1)
    qvp_offset_mvar: float = 0.0
    qvp_slope_mvar: float = Field(default=-0.073, le=0)
    qcon_rating_mva: float = Field(default=2.0, gt=0)

    objective: Literal["linear", "log", "equal"] = "log"
    method: Literal["certified", "cia", "paper", "nlp", "socp"] = "certified"
    c3: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.v_min_pu and self.v_max_pu and self.v_min_pu >= self.v_max_pu:
            raise ValueError(
                f"the lower voltage limit, {self.v_min_pu} pu, is not below the upper one, "
                f"{self.v_max_pu} pu. Swap or correct them."
            )
        if self.at == "connection" and self.reactive in ("lag", "lead", "qcon"):
            raise ValueError(
                f"under --reactive {self.reactive}, q follows the DER's own power, which a range "
                "at the connection point does not tell. Leave out one of --reactive and --at."
            )
        if self.c3 and self.method != "paper":
            raise ValueError("condition C3 belongs to the paper's method. Add --method paper.")
        return self
