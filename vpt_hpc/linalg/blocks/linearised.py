"""A preconditioner in single precision, made exactly linear for GMRES."""

import numpy as np
from scipy.linalg import solve_triangular

from ...parallel import Team
from ..operator import Action

_IN_THE_SPAN = 1e-11


class Linearised:
    """A map that rounds, and is yet linear on the span of the last `capacity` vectors it took.

    GMRES ends by applying it to a sum of its Krylov vectors, and here gets the same sum of their
    images. That is flexible GMRES, with the images kept in single precision at no loss. The
    coefficients come from short random sketches of the vectors.
    """

    def __init__(self, team: Team, action: Action, rows: int, capacity: int) -> None:
        self._team, self._action, width = team, action, 2 * capacity + 61
        self._weights = np.random.default_rng(team.rank).standard_normal(rows // width + 1)
        self._sketches, self._triangle = np.zeros((capacity, width)), np.zeros((capacity, capacity))
        self._images: list[np.ndarray] = []
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def _sketch(self, vector: np.ndarray) -> np.ndarray:
        width = self._sketches.shape[1]
        whole, rest = np.split(vector, [len(vector) // width * width])
        found = self._weights[:-1] @ whole.reshape(-1, width)
        found[: len(rest)] += self._weights[-1] * rest
        return self._team.sum(found)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        given = sketch = self._sketch(vector)
        # SciPy takes the solution's image once for its residual, and then it is asked for again.
        if self._latest and self._team.broadcast(np.array_equal(given, self._latest[0])):
            return self._latest[1]
        known, self._latest = self._sketches[: (count := len(self._images))], None
        overlaps, size = np.zeros(count), np.linalg.norm(sketch)
        for _ in range(2):
            overlaps += (step := known @ sketch)
            sketch = sketch - step @ known
        if not self._team.broadcast(np.linalg.norm(sketch) > _IN_THE_SPAN * size) and count:
            factors = solve_triangular(self._triangle[:count, :count], overlaps, check_finite=False)
            total = np.zeros(len(vector))
            for factor in self._team.broadcast(factors)[::-1]:
                total += np.multiply(self._images.pop(), factor, dtype=float)
            self._latest = given, total
            return total
        image = self._action(vector)
        if count == len(self._sketches) or not size > 0:
            self._images.clear()
        else:
            self._triangle[: count + 1, count] = *overlaps, np.linalg.norm(sketch)
            self._sketches[count] = sketch / self._triangle[count, count]
            self._images.append(image)
        return image
