"""The bundled signal: made up, and shaped like a fast regulation signal such as PJM's RegD."""

import random

import numpy as np

from aggregator.signals.series import Series

DEFAULT_SCALE_MW = 6.0
_SEED = 114  # Reaches both ends within the first few minutes.
_SAMPLES = 300
_STEP_S = 2.0


def synthetic_series() -> Series:
    """Ten minutes of a damped swing driven by noise, from -1 to 1.

    Python keeps `random()` the same for a seed, and the rest is + - * /, which IEEE 754 fixes.
    So every machine gets the same numbers.
    """
    noise = random.Random(_SEED)
    level = rate = 0.0
    values = []
    for _ in range(_SAMPLES):
        values.append(round(max(-1.0, min(1.0, level)), 5))
        rate += 0.07 * (noise.random() - 0.5) - 0.12 * rate - 0.008 * (level - 0.15)
        level += rate
    name = "synthetic regulation signal"
    note = "The signal is synthetic: seeded noise shaped like PJM's RegD, not a recording."
    return Series(np.array(values), _STEP_S, None, f"the {name}", name, notes=(note,))
