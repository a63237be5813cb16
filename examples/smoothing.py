"""A strategy of your own: feederflex run --strategy examples/smoothing.py"""

from aggregator import Step, Strategy


class Smoothing(Strategy):
    """Spares the devices: follows the signal through a low-pass filter, and keeps a reserve."""

    def __init__(self, time_constant_s: float = 10.0, reserve: float = 0.1) -> None:
        self.time_constant_s = time_constant_s
        self.usable = 1 - reserve
        self.p_mw = 0.0

    def command(self, step: Step) -> float:
        low_mw, high_mw = self.usable * step.p_min_mw, self.usable * step.p_max_mw
        wanted_mw = min(max(step.p_ref_mw, low_mw), high_mw)
        self.p_mw += (wanted_mw - self.p_mw) * step.step_s / (self.time_constant_s + step.step_s)
        return self.p_mw
