"""How steps, intervals and the wall clock relate. Every role uses this one definition."""

import time
from functools import lru_cache
from math import floor

from pydantic import BaseModel, ConfigDict, Field


class Timing(BaseModel):
    """Run time starts at 0. A step belongs to the interval in which it starts."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    steps: int = Field(ge=1, le=10**9)
    step_s: float = Field(gt=0)
    interval_s: float = Field(gt=0)
    speed: float | None = Field(default=None, gt=0)
    """Run seconds in a second of the wall clock. None is lock step."""
    window_steps: int = Field(default=1, ge=1, le=100_000)
    """In lock step, how far commands may run ahead of the steps that are judged."""
    start_unix_s: float | None = None
    """In real time, when step 0 starts. None until every role is there."""

    def time_s(self, step: int) -> float:
        return _time_s(step, self.step_s)

    def interval_of(self, step: int) -> int:
        return int(self.time_s(step) // self.interval_s)

    def span_s(self, interval: int) -> tuple[float, float]:
        return interval * self.interval_s, (interval + 1) * self.interval_s

    def interval_end(self, step: int) -> int:
        """The first step that is past the interval of `step`, or past the run."""
        return _interval_end(step, self.steps, self.step_s, self.interval_s)

    def steps_within(self, span_s: float) -> int:
        """How many steps, and at least one, something lasts that is held for `span_s`."""
        return max(1, int(round(span_s / self.step_s, 9)))

    def clock_steps(self) -> float:
        """Where the wall clock stands, in steps. Negative before the start and in lock step."""
        if self.speed is None or self.start_unix_s is None:
            return -1.0
        return (time.time() - self.start_unix_s) * self.speed / self.step_s

    def current_step(self) -> int:
        return floor(self.clock_steps())

    def wall_s_until(self, step: float) -> float:
        """Seconds of the wall clock until `step` starts; negative once it has."""
        return (step - self.clock_steps()) * self.step_s / (self.speed or 1.0)


# Every message of a step asks these two the same, and rounding to decimals is slow.
@lru_cache(maxsize=64)
def _time_s(step: int, step_s: float) -> float:
    return round(step * step_s, 9)


@lru_cache(maxsize=64)
def _interval_end(step: int, steps: int, step_s: float, interval_s: float) -> int:
    later = _time_s(step, step_s) // interval_s + 1
    end = max(step + 1, int(later * interval_s / step_s) - 1)
    while end < steps and _time_s(end, step_s) // interval_s < later:
        end += 1
    return min(end, steps)
