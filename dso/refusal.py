"""Why a feeder gets no range, and what would help."""

import numpy as np

from dso.formulation import ROUNDING
from dso.targets import Targets
from feederflex_base import InputError
from feederflex_base.arrays import Floats
from grid_model.limits import TOLERANCE
from grid_model.model import Model

NO_ROOM = -2 * ROUNDING
"""A target above this cannot be proved."""
WORST_LISTED = 5


class AlreadyViolatedError(InputError):
    """The feeder violates a limit before any DER acts."""


def violated_by_itself(
    feeder: Model, values: Floats, can_hold: bool = True, at_sites: bool = False
) -> AlreadyViolatedError:
    targets, violated = Targets.of(feeder), values > NO_ROOM
    reading, voltage = targets.reading(values, feeder), violated & ~targets.is_current
    low, high = (reading[voltage & (targets.sign == sign)] for sign in (-1, 1))
    flags = [f"--v-min {np.floor(100 * low.min() - 0.1) / 100:.2f}"] if len(low) else []
    flags += [f"--v-max {np.ceil(100 * high.max() + 0.1) / 100:.2f}"] if len(high) else []
    flags += ["--no-thermal"] if (violated & targets.is_current).any() else []
    does = "violates" if targets.excess(values, feeder).max() > TOLERANCE else "sits on"
    when = " at some of the loads to be covered" if feeder.spread.any() else ""
    mend = "Add --no-worse to hold these limits at today's values and get the range that helps, or"
    if not can_hold:
        mend = "--no-worse holds a limit only while the controls stand still. Or"
    state = "before any DER acts"
    if at_sites:
        state = "with each site between zero and its own forecast, which its range has to hold"
        mend = "--no-worse holds only what today's loads violate, while no control moves, and a "
        mend += "load that follows the voltage counts at its most. Name fewer sites, or"
    return AlreadyViolatedError(
        f"the feeder {does} its limits {state}{when}:\n"
        f"{_worst_elements(feeder, values)}\n"
        + (f"{feeder.advice}\n" if feeder.advice else "")
        + f"{mend} set other limits: {' '.join(flags)}."
    )


def violated_by_curves(feeder: Model, values: Floats, advice: str) -> AlreadyViolatedError:
    return AlreadyViolatedError(
        "the DERs' volt-VAr curves alone take the feeder past its limits:\n"
        f"{_worst_elements(feeder, values)}\nThey act at all times, also with no dispatch. {advice}"
    )


def too_steep(advice: str) -> InputError:
    return InputError(
        "the volt-VAr curves are too steep for this feeder, or ask too much of it: their loop "
        f"cannot be shown to settle. {advice}"
    )


def _worst_elements(feeder: Model, values: Floats) -> str:
    targets, violated = Targets.of(feeder), np.flatnonzero(values > NO_ROOM)
    reading, excess = targets.reading(values, feeder), targets.excess(values, feeder)
    limit = targets.reading(np.zeros(len(targets)), feeder)
    lines: dict[str, str] = {}
    for index in violated[np.argsort(-excess[violated], kind="stable")]:
        found = (
            f"{100 * reading[index]:.1f} % of its rating"
            if targets.is_current[index]
            else f"{reading[index]:.4f} pu, limit {limit[index]:.4g}"
        )
        lines.setdefault(targets.name(index, feeder), found)
    listed = [f"  {name}: {found}" for name, found in list(lines.items())[:WORST_LISTED]]
    if len(lines) > WORST_LISTED:
        listed.append(f"  and {len(lines) - WORST_LISTED} more")
    return "\n".join(listed)
