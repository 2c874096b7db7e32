"""Choosing and dividing points. `places` has one row a point, inside the unit cube."""

import numpy as np

_MAX_CANDIDATES = 4000


def spread(places: np.ndarray, count: int) -> np.ndarray:
    """Indices of up to `count` points, each the farthest from those before it."""
    if len(places) <= count:
        return np.arange(len(places))
    candidates = np.arange(len(places))
    if len(places) > (limit := max(_MAX_CANDIDATES, 4 * count)):
        sample = np.random.default_rng(0).choice(len(places), limit, replace=False)
        candidates = np.union1d(sample, corners(places))
    columns = np.ascontiguousarray(places[candidates].T)
    distances = np.square(columns - columns.mean(axis=1, keepdims=True)).sum(axis=0) + 1e9
    chosen = []
    for _ in range(count):
        chosen.append(distances.argmax())
        np.minimum(distances, np.square(columns - columns[:, chosen[-1:]]).sum(axis=0), out=distances)
    return np.unique(candidates[chosen])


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
