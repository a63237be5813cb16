"""A first guess at the box, from the lossless model. It costs a few sums along the tree."""

import numpy as np

from grid_model.distflow import Flow
from grid_model.feeder import Feeder
from grid_model.tree import Floats, Indices

UPDATES = 60
LEAST_V_ROOM = 0.004
LEAST_RATING_SHARE = 0.02
LARGEST_DROP = 0.25
"""Of Σ |z| · p along a path. Well past this a feeder collapses, whatever its limits say."""


def first_sizes(
    feeder: Feeder, base: Flow, nodes: Indices, q_per_p: float, cap: Floats, weights: Floats
) -> Floats:
    """The sizes of the lower ends, then of the upper ones, near the best for the log objective."""
    tree, ratings = feeder.tree, feeder.ratings
    impedance = np.hypot(feeder.r, feeder.x)
    rise = 2 * np.maximum(np.abs(feeder.r + q_per_p * feeder.x), impedance / 20)
    per_mw = np.array([[rise], [impedance]])
    v_room = np.maximum([base.v - feeder.v_min, feeder.v_max - base.v], LEAST_V_ROOM)
    path_room = np.array([v_room, np.full_like(v_room, LARGEST_DROP)])
    rating = np.full(tree.size, np.inf)
    np.minimum.at(rating, ratings.node, np.sqrt(ratings.l_max / (1 + q_per_p**2)))
    flow_room = np.maximum([rating + base.P, rating - base.P], LEAST_RATING_SHARE * rating)

    # Each limit's price is multiplied by how full it is, which settles at the optimum.
    cap, weights = cap.reshape(2, -1), weights.reshape(2, -1)
    path_price, flow_price = np.ones_like(path_room), np.ones_like(flow_room)
    for _ in range(UPDATES):
        by_branch = (per_mw * tree.subtree_sum(path_price / path_room)).sum(axis=0)
        price = tree.path_sum(by_branch + flow_price / flow_room)[:, nodes]
        sizes = np.minimum(cap, weights / np.maximum(price, 1e-12))
        flow = tree.subtree_sum(np.array([tree.by_node(nodes, end) for end in sizes]))
        path_fullness, flow_fullness = tree.path_sum(per_mw * flow) / path_room, flow / flow_room
        path_price = np.maximum(path_price * path_fullness, 1e-12)
        flow_price = np.maximum(flow_price * flow_fullness, 1e-12)
    return np.asarray(sizes.ravel())
