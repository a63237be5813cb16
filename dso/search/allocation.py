"""The best sizes under  rows @ sizes ≤ 1  and a cap on each.

Nothing rests on the accuracy here: each answer goes to the proof.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dso.slopes import Slopes
from feederflex_base.arrays import Floats

UPDATES = 30, 400, 400, 400
"""In each round."""
NO_ROOM_MW = 1e-7
LEAST_LOG_PRICE = -14.0
MANY_ENDS, LEANING_STEPS = 500, 6


def allocate_fairly(rows: Slopes, cap: Floats, weights: Floats, precision: float) -> Floats:
    """Maximise Σ weight · log size, by a price on each row.

    Conic solvers stall on this objective. At given prices each size is its weight over its cost,
    and each price is multiplied by how full its row is. With momentum that settles quickly, and
    an update costs two sparse products.
    """
    cap = _without_blocked(rows, cap, weights)
    weights = weights / max(weights.mean(), 1e-300)
    rows = rows[rows @ cap > 1]
    if not len(rows):
        return cap
    log_price = np.full(len(rows), np.log(weights.sum() / len(rows)))
    fullness = np.ones(len(rows))
    for updates in UPDATES:
        # Rows that are far from full sit a round out, which saves most of the work.
        active = (fullness > 0.95) | (log_price > np.log(0.01))
        sizes, log_price[active], settled = _update_prices(
            rows[active], cap, weights, log_price[active], precision, updates
        )
        fullness = rows @ sizes
        if settled and fullness.max() <= 1:
            break
    return np.asarray(sizes / max(1.0, fullness.max()))


def _update_prices(
    rows: Slopes, cap: Floats, weights: Floats, log_price: Floats, precision: float, updates: int
) -> tuple[Floats, Floats, bool]:
    """The sizes, the logs of the prices, and whether they have settled."""
    ahead, age, total_weight = log_price, 0, weights.sum()
    for _ in range(updates):
        price = np.exp(ahead)
        sizes = np.minimum(cap, weights / np.maximum(rows.weighted_sum(price), 1e-100))
        # Aiming just inside lets the rows be kept without scaling, so nameplates are met exactly.
        fullness = np.maximum(rows @ sizes, 1e-9) * (1 + precision)
        unused = price @ np.maximum(1 - fullness, 0)
        if fullness.max(initial=0) < 1 + precision and unused <= precision * total_weight:
            return sizes, log_price, True
        step = np.log(fullness)
        previous, log_price = log_price, np.maximum(ahead + step, LEAST_LOG_PRICE)
        move = log_price - previous
        age = age + 1 if (price * step) @ move > 0 else 0
        ahead = log_price + age / (age + 3) * np.minimum(move, 1)
    return sizes, log_price, False


def allocate_most(rows: Slopes, cap: Floats, weights: Floats, precision: float) -> Floats:
    """Maximise Σ weight · size. The variables are running totals, which keeps the rows sparse."""
    if len(cap) > MANY_ENDS:
        return _lean_towards_most(rows, cap, weights, precision)
    from scipy.optimize import linprog

    cap = _without_blocked(rows, cap, weights)
    rows, order = rows[rows @ cap > 1], rows.order
    if not len(rows):
        return cap
    unit = cap.mean()
    sizes_of = sparse.eye_array(len(cap)) - sparse.eye_array(len(cap), k=1)
    result = linprog(
        -weights[order] @ sizes_of,
        A_ub=sparse.vstack([unit * rows.steps, sizes_of, -sizes_of]),
        b_ub=np.concatenate([np.ones(len(rows)), cap[order] / unit, np.zeros(len(cap))]),
        bounds=(None, None),
    )
    sizes = cap.copy()
    if result.success:
        sizes[order] = np.clip(unit * (sizes_of @ result.x), 0, cap[order])
    fullest = (rows @ sizes).max()
    return np.asarray(sizes / fullest if fullest > 1 + 1e-6 else sizes)


def _lean_towards_most(rows: Slopes, cap: Floats, weights: Floats, precision: float) -> Floats:
    """Fair shares, weighted again and again by the sizes. Each step raises Σ weight · size.

    With many ends, a linear program jumps between far vertices that are about as good, and each
    meets limits that no cut knows of. These steps move an end only as far as it pays.
    """
    sizes = cap
    for _ in range(LEANING_STEPS):
        sizes = allocate_fairly(rows, cap, weights * np.maximum(sizes, 1e-3 * cap), precision)
    return sizes


def allocate_equally(
    rows: Slopes, cap: Floats, weights: Floats, largest_shares: Floats, precision: float
) -> Floats:
    """Give each end its weight times one share for the first half, and one for the second.

    An end that reaches its cap, or has no room at all, does not hold the others back.
    """
    cap = _without_blocked(rows, cap, weights)
    halves = np.repeat(np.eye(2), len(cap) // 2, axis=1)
    capped = cap == 0
    while True:
        per_share = halves * weights * ~capped
        left = np.maximum(1 - rows @ np.where(capped, cap, 0), 1e-12)
        lower, upper = (rows @ half / left for half in per_share)
        steps = sparse.csr_array(np.column_stack([lower, upper - lower]))
        two_columns = replace(rows, steps=steps, order=np.arange(2))
        shares = allocate_fairly(two_columns, largest_shares, per_share.sum(axis=1), precision)
        sizes = np.where(capped, cap, shares @ per_share)
        if not np.any(sizes > cap):
            return sizes
        capped |= sizes > cap


def _without_blocked(rows: Slopes, cap: Floats, weights: Floats) -> Floats:
    """The caps, with zero for each end that has no weight or that some row leaves no room."""
    blocked = rows.weighted_sum(np.ones(len(rows))) > 1 / NO_ROOM_MW
    return np.where(blocked | (weights <= 0), 0.0, cap)
