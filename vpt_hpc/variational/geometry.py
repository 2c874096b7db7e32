"""Choosing and dividing points. `places` has one row a point, inside the unit cube."""

import numpy as np
from scipy.spatial import KDTree

_MAX_CANDIDATES = 1500


def spread(places: np.ndarray, count: int, taken: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Indices of up to `count` points, each the farthest from `taken` and those before it.

    Distances are stretched near the faces of the box `around` them, so that the points crowd
    there like Chebyshev nodes. Evenly spaced ones would determine the edges poorly.
    """
    if len(places) <= count or not count:
        return np.arange(min(count, len(places)))
    candidates = np.arange(len(places))
    if len(places) > (limit := max(_MAX_CANDIDATES, 4 * count)):
        sample = np.random.default_rng(len(taken)).choice(len(places), limit, replace=False)
        candidates = np.union1d(sample, corners(places))
    low, extent = around.min(axis=0), np.ptp(around, axis=0)

    def stretched(given: np.ndarray) -> np.ndarray:
        relative = np.clip(2 * (given - low) / np.where(extent > 0, extent, 1) - 1, -1, 1)
        return extent * np.arcsin(0.95 * relative)

    where = stretched(places[candidates])
    if len(taken):
        distances = KDTree(stretched(taken)).query(where)[0] ** 2
    else:
        distances = np.square(where).sum(axis=1) + 1e3
    columns, chosen = np.ascontiguousarray(where.T), []
    for _ in range(count):
        chosen.append(distances.argmax())
        to_latest = np.square(columns - columns[:, chosen[-1:]]).sum(axis=0)
        np.minimum(distances, to_latest, out=distances)
    return np.unique(candidates[chosen])


def apart(places: np.ndarray, count: int, taken: np.ndarray) -> np.ndarray:
    """Indices of the first `count` points that are no nearer to each other than to `taken`."""
    if count == 1 or not len(taken):
        return np.arange(min(1, len(places)))
    places = places[: 20 * count]
    clearances = KDTree(taken).query(places)[0]
    is_free = np.ones(len(places), bool)
    chosen: list[int] = []
    while is_free.any() and len(chosen) < count:
        chosen.append(int(is_free.argmax()))
        is_free &= distances(places, places[chosen[-1]]) > clearances
    return np.array(chosen, int)


def corners(places: np.ndarray) -> np.ndarray:
    """Indices of the extreme points along the cube's diagonals, eight at the most."""
    dimensions = places.shape[1]
    signs = np.array(list(np.ndindex((2,) * min(dimensions, 3))), int) * 2 - 1
    return np.unique((places @ signs[:, np.arange(dimensions) % 3].T).argmax(axis=0))


def divide(places: np.ndarray, parts: int) -> list[np.ndarray]:
    """Indices of `parts` compact regions with equal shares of the points."""
    if parts == 1 or len(places) < 2:
        return [np.arange(len(places))] + [np.arange(0)] * (parts - 1)
    ranking = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    first = parts // 2
    halves = map(np.sort, np.split(ranking, [-(-len(places) * first // parts)]))
    return [
        half[region]
        for half, count in zip(halves, (first, parts - first), strict=True)
        for region in divide(places[half], count)
    ]


def distances(places: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.linalg.norm(places - centre, axis=1)


def distances_to_box(places: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """How far each place is from the bounding box of `inside`."""
    return np.linalg.norm(places - np.clip(places, inside.min(axis=0), inside.max(axis=0)), axis=1)


def middle(places: np.ndarray) -> int:
    """The index of the point nearest to the mean."""
    return int(distances(places, places.mean(axis=0)).argmin())
