"""Local proper orthogonal decomposition, which makes the many points of a covered region cheap.

Answers at a few points of a tile, its *snapshots*, span those at the others with far fewer vectors
than the region's subspace has. A point that fails in the smaller subspace returns to the larger.
"""

from collections.abc import Callable, Generator

import numpy as np

from . import geometry
from .basis import padded
from .problem import BATCH, Problem
from .subspace import Subspace

_TILES, _ROUNDS = 4, 3
_SMALL_BASIS, _LARGE_BASIS = 40, 160
"""Below the first size a reduced solve is all overhead. Above the second, any saving counts."""
_POINTS_A_VECTOR = 8
"""With fewer points than this a basis vector, a POD of each tile costs more than it saves."""
_OVERSAMPLING, _SPARE_SNAPSHOTS = 1.25, 5
_MAX_ANSWERS = 2000
"""More points than this at once are no snapshots, and their answers are not kept."""


class LocalPod:
    """A subspace, with the coordinates of good answers that it has given.

    `worst` is the largest residual over its tolerance among the latest points attempted.
    """

    def __init__(
        self, problem: Problem, space: Subspace, pending: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._problem, self._space, self._pending = problem, space, pending
        self._answers: dict[int, np.ndarray] = {}
        self.worst = np.inf

    def extend(self, anchors: dict[int, np.ndarray]) -> None:
        """Add the vectors of some anchors, whose own answers then serve as snapshots."""
        if anchors:
            coordinates = self._space.extend(np.hstack(list(anchors.values())))
            ends = np.cumsum([vectors.shape[1] for vectors in anchors.values()])
            for point, own in zip(anchors, np.split(coordinates.T, ends[:-1]), strict=True):
                self._answers[int(point)] = own[: self._problem.sought]

    def failures(self, points: np.ndarray) -> np.ndarray:
        """Attempt the points, and return those that failed, the worst first."""
        ratios = np.zeros(len(points))
        for start in range(0, len(points), BATCH):
            batch = slice(start, start + BATCH)
            attempt = self._problem.attempt(self._space, points[batch])
            ratios[batch], good = attempt.ratios, attempt.ratios <= 1
            if len(points) <= _MAX_ANSWERS:
                answers = zip(points[batch][good].tolist(), attempt.coordinates[good], strict=True)
                self._answers.update(answers)
        self.worst = ratios.max(initial=1)
        return points[np.argsort(-ratios, kind="stable")[: np.count_nonzero(ratios > 1)]]

    def settle(self, points: np.ndarray) -> Generator[None, None, np.ndarray]:
        """Attempt points until all are done or many fail. Returns the failed, the worst first."""
        parameters, size = self._problem.parameters, self._space.size
        while not self._space.is_tall and len(points):
            has_many_points = size > _SMALL_BASIS and len(points) > _POINTS_A_VECTOR * size
            if not has_many_points and size <= _LARGE_BASIS:
                break
            parts = _TILES if has_many_points or len(points) > 2 * size else 1
            for tile in geometry.divide(parameters[points], parts):
                if len(failed := self._settle_tile(points[tile])):
                    return failed
                yield
            before, points = len(points), self._pending(points)
            if len(points) > 0.7 * before:
                break
        return self.failures(self._pending(points))

    def _settle_tile(self, tile: np.ndarray) -> np.ndarray:
        """Decompose, with new snapshots while that falls short. Returns failed ones, if many."""
        size, resolution, extra = self._space.size, self._problem.resolution, 0
        for _ in range(_ROUNDS):
            if len(points := self._pending(tile)) < size * self._problem.sought // 3:
                break
            smaller = self._decompose(tile, resolution, extra)
            if isinstance(smaller, np.ndarray):
                return smaller
            if smaller._space.size > 0.8 * size:
                break
            if len(points := self._pending(points)):
                list(smaller.settle(points))
            resolution, extra = resolution / 30, max(smaller._space.size // 2, 2 * _SPARE_SNAPSHOTS)
        return tile[:0]

    def _decompose(
        self, points: np.ndarray, resolution: float, extra: int
    ) -> "LocalPod | np.ndarray":
        """The span of the answers around some points, or the snapshots that failed if many did."""
        at, size = self._problem.parameters, self._space.size
        least = size // (4 * self._problem.sought) + _SPARE_SNAPSHOTS
        count = max(least, len(self._known_around(points)) + extra)
        while True:
            known, waiting = self._known_around(points), self._pending(points)
            wanted = max(count - len(known), 0)
            more = waiting[geometry.spread(at[waiting], wanted, at[known], at[points])]
            if len(failed := self.failures(more)) > len(more) // 10:
                return failed
            known, before = self._known_around(points), len(known)
            if not len(known):
                return failed
            own = [self._answers[point] for point in known]
            answers = np.vstack([padded(rows, len(rows), size) for rows in own])
            scaled = answers / np.maximum(np.linalg.norm(answers, axis=1, keepdims=True), 1e-300)
            found = np.linalg.svd(scaled, full_matrices=False)
            _, strengths, directions = self._space.operator.team.broadcast(found)
            rank = np.count_nonzero(strengths > resolution * strengths[0])
            is_exhausted = wanted and len(known) == before
            if _OVERSAMPLING * rank + _SPARE_SNAPSHOTS <= len(answers) or is_exhausted:
                break
            count = len(known) + max(len(known) // 3, _SPARE_SNAPSHOTS)
        rotation = directions[:rank].T
        smaller = LocalPod(self._problem, self._space.restricted(rotation), self._pending)
        for point, rows in zip(known.tolist(), own, strict=True):
            smaller._answers[point] = rows @ rotation[: rows.shape[1]]
        return smaller

    def _known_around(self, points: np.ndarray) -> np.ndarray:
        known, inside = np.array(list(self._answers), int), self._problem.parameters[points]
        gaps = geometry.distances_to_box(self._problem.parameters[known], inside)
        return known[gaps <= 0.05 * geometry.sides(inside).max()]
