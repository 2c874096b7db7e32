"""The vectors of points that were solved in full."""

import numpy as np

from . import geometry


class Anchors(dict[int, np.ndarray]):
    """This rank's rows of each anchor's vectors, by point. Past `limit`, the oldest make room."""

    limit: float = np.inf

    def add(self, point: int, vectors: np.ndarray) -> None:
        self.pop(point, None)
        self[int(point)] = vectors
        while len(self) > self.limit:
            del self[next(iter(self))]

    def around(self, parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The anchors, nearest first, their distances from some points, and their summed sizes."""
        known, inside = np.array(list(self), int), parameters[points]
        gaps = geometry.distances_to_box(parameters[known], inside)
        ranking = np.lexsort([geometry.distances(parameters[known], inside.mean(axis=0)), gaps])
        sizes = np.cumsum([self[point].shape[1] for point in known[ranking]])
        return known[ranking], gaps[ranking], sizes
