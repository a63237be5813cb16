"""What is done with each word of OpenDSS's language. Only what is listed here reaches the engine.

The words themselves come from the engine, in its order, which decides what an abbreviation means.
"""

from contextlib import suppress
from functools import cache
from typing import Any

from grid_model.opendss.engine import new_context
from grid_model.opendss.library import engine_error


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


COMMANDS_ON_AN_ELEMENT = _words("enable disable open close")
COMMANDS_THAT_NEED_METERS = _words("allocateloads reduce remove reconductor")
COMMANDS_RUN = COMMANDS_THAT_NEED_METERS | _words(
    """calcvoltagebases setkvbase setloadandgenkv makebuslist reprocessbuses makeposseq buildy init
    reset next updatestorage cleanup finishtimestep"""
)
SOLVING_STEPS = _words(
    "_initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow"
)
COMMANDS_MISSED = _words("doscmd capacity distribute rephase obfuscate alignfile cvrtloadshapes")
"""Left out with a note, since the model may rest on them. The rest only report, plot or save."""

OPTIONS_SET = _words(
    """hour sec time year stepsize h number mode random frequency basefrequency
    defaultbasefrequency tolerance maxiterations miniterations maxcontroliter algorithm controlmode
    loadmodel loadmult genmult %growth defaultdaily defaultyearly loadshapeclass pricesignal
    pricecurve normvminpu normvmaxpu emergvminpu emergvmaxpu %normal seasonrating seasonsignal
    voltagebases cktmodel earthmodel longlinecorrection neglectloady allowduplicates zonelock
    allocationfactors cfactors numallociterations keeplist keepload reduceoption zmag"""
)
STEPS_OF_TIME_SERIES = {"daily": 24, "yearly": 8760, "dutycycle": 100, "peakday": 24, "time": 1}
MODES = ("snapshot", *STEPS_OF_TIME_SERIES)
"""Solves in any other mode study faults, harmonics or dynamics, and some of those write files."""

OBSERVERS = _words("monitor fmonitor")
METERS = _words("energymeter sensor")
DATA_CLASSES = _words(
    """linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata cndata
    tsdata linespacing linegeometry xfmrcode dynamicexp"""
)
"""These are no part of the circuit, and defining one twice is usual."""
CLASSES_WITH_MEMORY = _words(
    "regcontrol capcontrol swtcontrol storage generator relay recloser fuse invcontrol expcontrol"
)
"""A time series leaves these in another state than it found them in."""
PLAIN_CLASSES = _words(
    """line linecode linespacing wiredata cndata tsdata load transformer xfmrcode capacitor reactor
    fuse recloser swtcontrol"""
)
"""No property of these writes a file or loads a library, so their long lists pass unparsed."""

FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
PROPERTIES_DROPPED = _words("debugtrace memorymapping userdata shaftdata dynadata")
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
ACTIONS_RUN = {
    "loadshape": ("normalize",),
    "tshape": (),
    "priceshape": (),
    "energymeter": ("allocate", "reduce"),
}
"""The other actions of these classes save files. The engine goes by the first letter."""
RENAMED_PROPERTIES = {
    ("pvsystem", "pctpmpp"): "%pmpp",
    ("pvsystem", "kvarlimit"): "kvarmax",
    ("storage", "kvarlimit"): "kvarmax",
}
"""As OpenDSS named them before its version 9."""


@cache
def commands() -> tuple[str, ...]:
    executive = _engine().Executive
    names = (executive.Command(i + 1).lower() for i in range(executive.NumCommands))
    return (*names, "gis")  # Only EPRI's program for Windows has maps.


@cache
def options() -> tuple[str, ...]:
    executive = _engine().Executive
    names = (executive.Option(i + 1).lower() for i in range(executive.NumOptions))
    return (*names, "giscolor", "gisthickness")


@cache
def classes() -> frozenset[str]:
    return frozenset(name.lower() for name in _engine().Classes) | OBSERVERS


@cache
def properties(kind: str) -> tuple[str, ...]:
    engine = _engine()
    with suppress(engine_error()):  # A control complains that it has nothing to control.
        engine.Text.Command = f"new {kind}.sample"
    return tuple(name.lower() for name in engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames)


@cache
def _engine() -> Any:
    engine = new_context()
    engine.Text.Command = "new circuit.sample"
    return engine
