"""Vectors for many points, spread over the ranks so that none holds them all."""

import numpy as np

from ..parallel import Team
from .driver import MESSAGE_BYTES

States = dict[int, np.ndarray]
"""For the points of this rank's group, this rank's rows."""


def redistributed(
    states: States, size: int, wanted: np.ndarray, rows: range, world: Team
) -> States:
    """Some rows of the `wanted` vectors, from whichever ranks hold them."""
    found: States = {}
    points = np.unique(world.concatenate(np.array(list(states), int)))
    is_wanted = set(wanted.tolist())
    step = max(1, MESSAGE_BYTES // (32 * size))
    for start in range(0, len(points), step):
        some = points[start : start + step].tolist()
        parts = world.gather({point: states[point] for point in some if point in states})
        for point in is_wanted.intersection(some):
            whole = np.concatenate([part[point] for part in parts if point in part])
            found[point] = whole[rows.start : rows.stop].copy()
    return found
