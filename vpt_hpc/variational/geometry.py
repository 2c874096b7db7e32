"""Choosing and dividing points. `parameters` has one row a point, inside the unit cube."""

import numpy as np
from scipy.spatial import KDTree

_MAX_CANDIDATES = 1500


def spread(parameters: np.ndarray, count: int, taken: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Indices of up to `count` points, each the farthest from `taken` and those before it.

    Distances are stretched near the faces of the box `around` them, so that the points gather
    there like Chebyshev nodes. Evenly spaced ones would determine the edges poorly.
    """
    if len(parameters) <= count or not count:
        return np.arange(min(count, len(parameters)))
    candidates = np.arange(len(parameters))
    if len(parameters) > (limit := max(_MAX_CANDIDATES, 4 * count)):
        sample = np.random.default_rng(len(taken)).choice(len(parameters), limit, replace=False)
        candidates = np.union1d(sample, corners(parameters))
    low, high = box(around)
    extent = high - low

    def stretched(given: np.ndarray) -> np.ndarray:
        relative = np.clip(2 * (given - low) / np.where(extent > 0, extent, 1) - 1, -1, 1)
        return extent * np.arcsin(0.95 * relative)

    where = stretched(parameters[candidates])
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


def apart(parameters: np.ndarray, count: int, taken: np.ndarray) -> np.ndarray:
    """Indices of the first `count` points that are no nearer to each other than to `taken`."""
    if count == 1 or not len(taken):
        return np.arange(min(1, len(parameters)))
    parameters = parameters[: 20 * count]
    clearances = KDTree(taken).query(parameters)[0]
    is_free = np.ones(len(parameters), bool)
    chosen: list[int] = []
    while is_free.any() and len(chosen) < count:
        chosen.append(int(is_free.argmax()))
        is_free &= distances(parameters, parameters[chosen[-1]]) > clearances
    return np.array(chosen, int)


def corners(parameters: np.ndarray) -> np.ndarray:
    """Indices of the extreme points along the cube's diagonals, eight at the most."""
    dimensions = parameters.shape[1]
    signs = np.array(list(np.ndindex((2,) * min(dimensions, 3))), int) * 2 - 1
    return np.unique((parameters @ signs[:, np.arange(dimensions) % 3].T).argmax(axis=0))


def divide(parameters: np.ndarray, parts: int) -> list[np.ndarray]:
    """Indices of `parts` compact regions with equal shares of the points."""
    if parts == 1 or len(parameters) < 2:
        return [np.arange(len(parameters))] + [np.arange(0)] * (parts - 1)
    ranking = np.argsort(parameters[:, sides(parameters).argmax()], kind="stable")
    first = parts // 2
    halves = map(np.sort, np.split(ranking, [-(-len(parameters) * first // parts)]))
    return [
        half[region]
        for half, count in zip(halves, (first, parts - first), strict=True)
        for region in divide(parameters[half], count)
    ]


def box(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest corner. NumPy reduces short rows slowly, hence the copy."""
    columns = np.ascontiguousarray(parameters.T)
    return columns.min(axis=1), columns.max(axis=1)


def sides(parameters: np.ndarray) -> np.ndarray:
    return -np.subtract(*box(parameters))


def distances(parameters: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.linalg.norm(parameters - centre, axis=1)


def distances_to_box(parameters: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """How far each point is from the bounding box of `inside`."""
    return distances(parameters, np.clip(parameters, *box(inside)))


def middle(parameters: np.ndarray) -> int:
    """The index of the point nearest to the mean."""
    return int(distances(parameters, parameters.mean(axis=0)).argmin())
