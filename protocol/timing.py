"""How steps, intervals and the wall clock relate. Every role uses this one definition."""

from functools import lru_cache
from typing import Self

from pydantic import BaseModel, ConfigDict, Field

ENDLESS = 10**12
"""The steps of a live run."""


class Timing(BaseModel):
    """Run time starts at 0. A step belongs to the interval in which it starts."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    steps: int = Field(ge=1, le=ENDLESS)
    step_s: float = Field(gt=0)
    interval_s: float = Field(gt=0)
    speed: float | None = Field(default=None, gt=0)
    """Run seconds in a second of the wall clock. None is lock step."""
    window_steps: int = Field(default=1, ge=1, le=100_000)
    """In lock step, how far commands may run ahead of the steps that are judged."""
    start_unix_s: float | None = None
    """In real time, when step 0 starts. None until every role is there."""

    @classmethod
    def live(cls, step_s: float, interval_s: float) -> Self:
        """Run time is Unix time, so a step and an interval have one number for every process."""
        return cls(steps=ENDLESS, step_s=step_s, interval_s=interval_s, speed=1.0, start_unix_s=0.0)

    def time_s(self, step: int) -> float:
        return _time_s(step, self.step_s)

    def interval_of(self, step: int) -> int:
        return int(_time_s(step, self.step_s) // self.interval_s)

    def span_s(self, interval: int) -> tuple[float, float]:
        return interval * self.interval_s, (interval + 1) * self.interval_s

    def interval_end(self, step: int) -> int:
        """The first step that is past the interval of `step`, or past the run."""
        return _interval_end(step, self.steps, self.step_s, self.interval_s)

    def steps_within(self, span_s: float) -> int:
        """How many steps, and at least one, something lasts that is held for `span_s`."""
        return max(1, int(round(span_s / self.step_s, 9)))

    def steps_in(self, wall_s: float) -> float:
        """How many steps pass in so many seconds of the wall clock."""
        return wall_s * (self.speed or 1.0) / self.step_s


# Every message of a step asks these two the same, and rounding to decimals is slow.
@lru_cache(maxsize=64)
def _time_s(step: int, step_s: float) -> float:
    time_s = step * step_s
    return round(time_s, 9 if time_s < 1e9 else 6)  # a float holds no more of a Unix time


@lru_cache(maxsize=64)
def _interval_end(step: int, steps: int, step_s: float, interval_s: float) -> int:
    later = _time_s(step, step_s) // interval_s + 1
    end = max(step + 1, int(later * interval_s / step_s) - 1)
    while end < steps and _time_s(end, step_s) // interval_s < later:
        end += 1
    return min(end, steps)
