"""The command-line flags that fill in `GridSettings`. A flag that is not given stays None."""

import argparse
import logging
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feederflex.scenario.grid_settings import GridSettings

_OF_SCHEMES = {
    "power_factor": ("--power-factor", ("lag", "lead", "qcon")),
    "qvp_offset_mvar": ("--qvp-offset", ("qvp",)),
    "qvp_slope_mvar": ("--qvp-slope", ("qvp",)),
    "qcon_rating_mva": ("--qcon-rating", ("qcon",)),
}

log = logging.getLogger(__name__)


def add_network_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network",
        metavar="NETWORK",
        help="a bundled name such as ieee37, a file, opendss:FILE, TABLE.csv@11kV, "
        "pandapower:NAME or simbench:CODE",
    )


def add_at_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--at",
        choices=["der", "connection"],
        help="whose power a range bounds: the DER's, on top of the load (default), or the net "
        "power of the whole site, as an import and an export limit do",
    )


def add_limit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("switches and taps").add_argument
    for flag in "open", "close":
        add(
            f"--{flag}",
            action="extend",
            type=names,
            metavar="NAME,NAME",
            help=f"{flag} these lines or switches for this study",
        )
    add(
        "--taps",
        choices=["acting", "fixed"],
        help="whether regulators and switched capacitors act (default), or stay where they settle",
    )

    add = parser.add_argument_group("limits").add_argument
    add(
        "--v-min",
        dest="v_min_pu",
        type=float,
        metavar="PU",
        help="lowest voltage (default: the network's own, else 0.95)",
    )
    add(
        "--v-max",
        dest="v_max_pu",
        type=float,
        metavar="PU",
        help="highest voltage (default: the network's own, else 1.05)",
    )
    add(
        "--no-thermal",
        dest="thermal",
        action="store_false",
        default=None,
        help="ignore the ratings of lines and transformers",
    )
    add(
        "--no-worse",
        action="store_true",
        default=None,
        help="hold a limit that is already violated at today's value",
    )
    add(
        "--load-margin",
        type=float,
        metavar="SHARE",
        help="hold for every load within this share of its forecast, such as 0.1",
    )

    add = parser.add_argument_group("reactive power").add_argument
    add("--reactive", choices=["upf", "lag", "lead", "qvp", "qcon"], help="scheme (default: upf)")
    add(
        "--power-factor",
        type=float,
        metavar="PF",
        help="of lag and lead, and the lowest of qcon (default: 0.95)",
    )
    add(
        "--qvp-offset",
        dest="qvp_offset_mvar",
        type=float,
        metavar="MVAR",
        help="qvp sets q = offset + slope * V^2 (default: 0)",
    )
    add("--qvp-slope", dest="qvp_slope_mvar", type=float, metavar="MVAR", help="default: -0.073")
    add(
        "--qcon-rating",
        dest="qcon_rating_mva",
        type=float,
        metavar="MVA",
        help="each inverter's rating under qcon (default: 2)",
    )


def add_capacity_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ranges").add_argument
    add(
        "--der",
        metavar="B,B",
        help="DER buses, `loads`, `leaves`, or a table of buses with ratings and weights",
    )
    add(
        "--objective",
        choices=["linear", "log", "equal"],
        help="the largest total, a fair share for each node (default), or equal shares",
    )
    add(
        "--method",
        choices=["certified", "cia", "paper", "nlp", "socp"],
        help="certified (default) and cia end in a proved box; the others get the proof's verdict",
    )
    add(
        "--c3",
        action="store_true",
        default=None,
        help="with --method paper: add the existence condition C3",
    )
    add_profile_flags(parser)


def add_profile_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("loads over time").add_argument
    add(
        "--profile",
        metavar="FILE",
        help="loads over time: a table, or `simbench` or `opendss[:daily|yearly|duty]` for the "
        "network's own",
    )
    add(
        "--profile-start",
        dest="profile_start_s",
        type=float,
        metavar="SECONDS",
        help="where in the profile to start (default: 0)",
    )
    add(
        "--profile-step",
        dest="profile_step_s",
        type=float,
        metavar="SECONDS",
        help="time between rows, for a profile without times",
    )
    add(
        "--interval",
        dest="interval_s",
        type=float,
        metavar="SECONDS",
        help="how long each range is valid (default: 900)",
    )


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def given_grid_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The fields of `GridSettings` that the user set on the command line."""
    from feederflex.scenario.grid_settings import GridSettings

    values = {name: getattr(args, name, None) for name in GridSettings.model_fields}
    return {name: value for name, value in values.items() if value is not None}


def given_grid(args: argparse.Namespace) -> "GridSettings":
    from feederflex.scenario.grid_settings import GridSettings
    from feederflex.scenario.validation import validated

    given = given_grid_flags(args)
    settings = validated(GridSettings, given, "the command line")
    for name, (flag, schemes) in _OF_SCHEMES.items():
        if name in given and settings.reactive not in schemes:
            log.warning("%s has no effect without --reactive %s.", flag, " or ".join(schemes))
    return settings
