"""Small messages for the tests of the roles' cores. Two nodes, a and b, share one aggregator."""

from protocol.messages import Assignment, Capacities, Command, Ranges, Setpoints
from protocol.parts import Claim, Node
from protocol.timing import Timing

LANE = "lane"
NODES = [
    Node(bus="a", aggregator="x", import_share=0.5, export_share=0.5, merit_rank=1),
    Node(bus="b", aggregator="x", import_share=0.5, export_share=0.5, aliases=["7"]),
]
ASSIGNMENT = Assignment(host="h", claim=Claim(), nodes=NODES)
# Ten steps an interval
LOCK_STEP = Timing(steps=100, step_s=2, interval_s=20, window_steps=8)
REAL_TIME = Timing(steps=100, step_s=2, interval_s=20, speed=1)


def _interval(a, b, interval, curve):
    ends = "p_min_mw", "p_max_mw"
    return {
        "interval": interval,
        "slot": interval % 4,
        "valid_from_s": 20 * interval,
        "valid_until_s": 20 * (interval + 1),
        "scheme": "upf",
        "certified": True,
        "nodes": [
            {"bus": bus, **dict(zip(ends, span, strict=True)), **curve}
            for bus, span in {"a": a, "b": b}.items()
        ],
        "totals": {"x": {end: a[k] + b[k] for k, end in enumerate(ends)}},
    }


def ranges(a=(-1, 3), b=(-3, 1), interval=0, **curve):
    return Ranges(host="h", **_interval(a, b, interval, curve))


def capacities(a=(-1, 3), b=(-3, 1), interval=0):
    return Capacities(method="certified", **_interval(a, b, interval, {}))


def command(step, *values, judged=0):
    lanes = {LANE: {"rule": "proportional", "values": values}}
    return Command(aggregator="x", first_step=step, judged=judged, p_ref_mw=values, lanes=lanes)


def setpoints(step, p_mw, until=100, bus="a"):
    return Setpoints(
        host="h",
        first_step=step,
        end_step=step + 1,
        valid_until_step=until,
        buses=[bus],
        lanes={LANE: {"p_mw": [[p_mw]], "q_mvar": [[0]], "q_slope_mvar": [0]}},
    )
