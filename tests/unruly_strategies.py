"""Strategies that a guarded lane has to survive."""

import random
import sys

from aggregator import Strategy


class Greedy(Strategy):
    rule = "nameplate"

    def command(self, step):
        return 10 * (step.p_max_mw if step.p_ref_mw >= 0 else step.p_min_mw)


class Broken(Strategy):
    def command(self, step):
        if step.index % 5 == 0:
            raise RuntimeError("out of order")
        if step.index % 5 == 1:
            sys.exit(3)
        return [float("nan"), "a lot", 1e308][step.index % 5 - 2]


class Corners(Strategy):
    """Each node far past one of its ends, at random."""

    def __init__(self):
        self.random = random.Random(1)

    def command(self, step):
        return {node.bus: self.random.choice([-50, 50]) for node in step.nodes}
