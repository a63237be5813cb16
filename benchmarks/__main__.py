"""`python -m benchmarks [PART ...]` prints each part's figures as Markdown.

A part is a module of this package with a function `run(toy: bool) -> Iterator[Table]`.
"""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from benchmarks.machine import describe_machine

PARTS = {
    "commands": "whole commands against the import of the libraries that they need",
    "capacities": "certified ranges against the paper's method and IPOPT",
    "three_phase": "certified ranges on OpenDSS models, in load flows of OpenDSS",
    "replay": "a day of signal over MQTT against a bare pandapower loop",
    "opendss_day": "a day of signal on three phases against a bare OpenDSS loop",
    "realtime": "1,000 and 10,000 agents on a 2 s signal",
    "cosimulators": "MQTT against HELICS, on the same agents and load flow",
    "scaling": "agents sharded over processes, and several feeders on one broker",
    "batch": "many feeders on one and two workers",
    "csip": "1,000 CSIP-AUS clients that poll once a minute",
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Measure feederflex beside its baselines. Keep the machine idle meanwhile.",
        epilog="parts:\n" + "\n".join(f"  {name:14}{what}" for name, what in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--toy", action="store_true", help="tiny sizes, only to see that it runs")
    args = parser.parse_args(argv)
    for name in args.parts:
        if name not in PARTS:
            parser.error(f"there is no part {name!r}. Choose from {', '.join(PARTS)}.")

    # The product and every baseline get one thread for linear algebra.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(describe_machine(), end="\n\n", flush=True)
    for name in args.parts or PARTS:
        started = time.monotonic()
        for table in import_module(f"benchmarks.{name}").run(args.toy):
            print(table.markdown(), end="\n\n", flush=True)
        print(f"{name} took {time.monotonic() - started:.0f} s", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
